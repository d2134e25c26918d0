"""Least squares over what all views of a board share, and the board's pose in each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from robot_runtime.configuration.cameras.models import Floats

Residuals = Callable[
    [Floats, Floats], Floats
]  # (shared, poses) to views by corners by 2, in pixels

MOST_STEPS = 100
OUTLIER_RATIO = (
    4.0  # times the median view's RMS, and more than a pixel: a view that is not believed
)


@dataclass(frozen=True, slots=True, eq=False)
class BoardFit:
    """An adjustment's result. A pose is camera_from_board: rotation vector and translation."""

    shared: Floats
    poses: Floats
    residuals: Floats
    covariance: Floats  # of `shared`, if the residuals were independent

    @property
    def rms(self) -> float:
        """The root of the mean squared distance per corner, as OpenCV reports it."""
        return float(np.sqrt((self.view_rms**2).mean()))

    @property
    def view_rms(self) -> Floats:
        return np.asarray(np.sqrt((self.residuals**2).sum(axis=2).mean(axis=1)))

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def outlier(self) -> int | None:
        """The worst view, if it fits far worse than the others."""
        each = self.view_rms
        return (
            int(each.argmax()) if each.max() > max(1.0, OUTLIER_RATIO * np.median(each)) else None
        )

    def without(self, view: int) -> "BoardFit":
        poses, residuals = (np.delete(each, view, axis=0) for each in (self.poses, self.residuals))
        return replace(self, poses=poses, residuals=residuals)


def transformed(poses: Floats, points: Floats) -> Floats:
    """Points of any shape in the camera's frame; for several poses, view by view."""
    if poses.ndim == 1:
        return np.asarray(points @ Rotation.from_rotvec(poses[:3]).as_matrix().T + poses[3:])
    turns = Rotation.from_rotvec(poses[:, :3]).as_matrix()
    return np.asarray(points @ turns.swapaxes(1, 2) + poses[:, None, 3:])


def pose_from_rays(points: Floats, rays: Floats) -> Floats:
    """A board's pose, roughly, from the homography to its unit rays. They may point anywhere."""
    scale = np.abs(points).max()
    flat = np.column_stack([points[:, :2] / scale, np.ones(len(points))])
    crossed = np.cross(rays[:, None], np.eye(3)).swapaxes(1, 2)
    design = (crossed[..., None] * flat[:, None, None]).reshape(-1, 9)
    homography = np.linalg.eigh(design.T @ design)[1][:, 0].reshape(3, 3)
    homography *= np.sign((flat @ homography.T * rays).sum())
    left, lengths, right = np.linalg.svd(homography[:, :2], full_matrices=False)
    axes = left @ right
    turn = Rotation.from_matrix(np.column_stack([axes, np.cross(*axes.T)]))
    return np.concatenate([turn.as_rotvec(), homography[:, 2] * scale / max(lengths.mean(), 1e-9)])


def adjust(
    residuals: Residuals,
    shared: Floats,
    poses: Floats,
    prior_weights: Floats | None = None,
    robust: bool = False,
    prior_mean: Floats | None = None,
) -> BoardFit:
    """By Levenberg and Marquardt's method, with the poses eliminated view by view.

    `prior_weights`, in pixels per unit, hold each shared number to `prior_mean` or to its start.
    `robust` applies a Cauchy kernel with a scale of one pixel.
    """
    start = shared if prior_mean is None else prior_mean
    prior_information = np.zeros(len(shared)) if prior_weights is None else prior_weights**2

    def cost(shared: Floats, errors: Floats) -> float:
        squares = (errors**2).sum(axis=2)
        total = np.log1p(squares).sum() if robust else squares.sum()
        return float(total + prior_information @ (shared - start) ** 2)

    errors = residuals(shared, poses)
    damping = 1e-4
    for _ in range(MOST_STEPS):
        squares = (errors**2).sum(axis=2, keepdims=True)
        weights = 1 / np.sqrt(1 + squares) if robust else np.ones_like(squares)
        jacobian = _numerical_jacobian(residuals, shared, poses) * weights[..., None]
        jacobian = jacobian.reshape(len(poses), -1, jacobian.shape[-1])
        hessian = jacobian.swapaxes(1, 2) @ jacobian
        right_side = -np.einsum("vij,vi->vj", jacobian, (errors * weights).reshape(len(poses), -1))
        before = cost(shared, errors)
        while damping < 1e8:
            step, moves, _ = _solve(hessian, right_side, prior_information, start - shared, damping)
            trial = residuals(shared + step, poses + moves)
            if cost(shared + step, trial) < before:
                shared, poses, errors = shared + step, poses + moves, trial
                damping /= 10
                break
            damping *= 10
        if before - cost(shared, errors) < 1e-7 * before:
            break
    information = _solve(hessian, right_side, prior_information, start - shared, 0.0)[2]
    variance = (errors**2).sum() / max(errors.size - shared.size - poses.size, 1)
    return BoardFit(shared, poses, errors, variance * np.linalg.inv(information))


def _numerical_jacobian(residuals: Residuals, shared: Floats, poses: Floats) -> Floats:
    """In a view's own pose, and then in `shared`. All poses are nudged at once."""
    columns = []
    for nudge in np.diag(1e-6 * np.concatenate([np.ones(6), np.maximum(np.abs(shared), 1)])):
        more, less = (residuals(shared + s * nudge[6:], poses + s * nudge[:6]) for s in (1, -1))
        columns.append((more - less) / (2 * nudge.sum()))
    return np.stack(columns, axis=-1)


def _solve(
    hessian: Floats,
    right_side: Floats,
    prior_information: Floats,
    prior_offset: Floats,
    damping: float,
) -> tuple[Floats, Floats, Floats]:
    """The step of `shared`, those of the poses, and the information on `shared`."""
    unit = np.eye(hessian.shape[1])
    hessian = hessian * (1 + damping * unit) + 1e-12 * unit
    own, cross = np.linalg.inv(hessian[:, :6, :6]), hessian[:, 6:, :6]
    gain = cross @ own
    information = (hessian[:, 6:, 6:] - gain @ cross.swapaxes(1, 2)).sum(axis=0) + np.diag(
        prior_information
    )
    reduced_side = (right_side[:, 6:] - np.einsum("vij,vj->vi", gain, right_side[:, :6])).sum(
        axis=0
    )
    step = np.linalg.solve(information, reduced_side + prior_information * prior_offset)
    moves = np.einsum("vij,vj->vi", own, right_side[:, :6] - step @ cross)
    return np.asarray(step, np.float64), moves, information
