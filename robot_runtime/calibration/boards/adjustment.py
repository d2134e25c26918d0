"""Least squares over what all views of a board share, and the board's pose in each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from robot_runtime.configuration.cameras.models import Floats

Misses = Callable[[Floats, Floats], Floats]  # (shared, poses) to views by corners by 2, in pixels

MOST_STEPS = 100
STRAY = 4.0  # times the median view's RMS, and more than a pixel: a view that is not believed


@dataclass(frozen=True, slots=True, eq=False)
class Adjusted:
    """A pose is a rotation vector and then a shift: camera_from_board."""

    shared: Floats
    poses: Floats
    misses: Floats
    covariance: Floats  # of `shared`, if the misses were independent

    @property
    def rms(self) -> float:
        """The root of the mean squared distance per corner, as OpenCV reports it."""
        return float(np.sqrt((self.view_rms**2).mean()))

    @property
    def view_rms(self) -> Floats:
        return np.asarray(np.sqrt((self.misses**2).sum(axis=2).mean(axis=1)))

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def stray(self) -> int | None:
        """The worst view, if it fits far worse than the others."""
        each = self.view_rms
        return int(each.argmax()) if each.max() > max(1.0, STRAY * np.median(each)) else None

    def without(self, view: int) -> "Adjusted":
        poses, misses = (np.delete(each, view, axis=0) for each in (self.poses, self.misses))
        return replace(self, poses=poses, misses=misses)


def placed(poses: Floats, points: Floats) -> Floats:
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
    misses: Misses,
    shared: Floats,
    poses: Floats,
    pull: Floats | None = None,
    robust: bool = False,
    home: Floats | None = None,
) -> Adjusted:
    """By Levenberg and Marquardt's method, with the poses eliminated view by view.

    `pull` holds each shared number to `home`, or its start, in pixels for each of its units.
    `robust` lets corners that are over a pixel off count for less.
    """
    start = shared if home is None else home
    stiffness = np.zeros(len(shared)) if pull is None else pull**2

    def cost(shared: Floats, off: Floats) -> float:
        squares = (off**2).sum(axis=2)
        total = np.log1p(squares).sum() if robust else squares.sum()
        return float(total + stiffness @ (shared - start) ** 2)

    off, damping = misses(shared, poses), 1e-4
    for _ in range(MOST_STEPS):
        weights = 1 / np.sqrt(1 + robust * (off**2).sum(axis=2, keepdims=True))
        slopes = _slopes(misses, shared, poses) * weights[..., None]
        slopes = slopes.reshape(len(poses), -1, slopes.shape[-1])
        normal = slopes.swapaxes(1, 2) @ slopes
        downhill = -np.einsum("vij,vi->vj", slopes, (off * weights).reshape(len(poses), -1))
        before = cost(shared, off)
        while damping < 1e8:
            step, moves, _ = _solve(normal, downhill, stiffness, start - shared, damping)
            trial = misses(shared + step, poses + moves)
            if cost(shared + step, trial) < before:
                shared, poses, off, damping = shared + step, poses + moves, trial, damping / 10
                break
            damping *= 10
        if before - cost(shared, off) < 1e-7 * before:
            break
    information = _solve(normal, downhill, stiffness, start - shared, 0.0)[2]
    variance = (off**2).sum() / max(off.size - shared.size - poses.size, 1)
    return Adjusted(shared, poses, off, variance * np.linalg.inv(information))


def _slopes(misses: Misses, shared: Floats, poses: Floats) -> Floats:
    """In a view's own pose, and then in `shared`. All poses are nudged at once."""
    columns = []
    for nudge in np.diag(1e-6 * np.concatenate([np.ones(6), np.maximum(np.abs(shared), 1)])):
        more, less = (misses(shared + s * nudge[6:], poses + s * nudge[:6]) for s in (1, -1))
        columns.append((more - less) / (2 * nudge.sum()))
    return np.stack(columns, axis=-1)


def _solve(
    normal: Floats, downhill: Floats, stiffness: Floats, home: Floats, damping: float
) -> tuple[Floats, Floats, Floats]:
    """The step of `shared`, those of the poses, and the information on `shared`."""
    unit = np.eye(normal.shape[1])
    normal = normal * (1 + damping * unit) + 1e-12 * unit
    own, cross = np.linalg.inv(normal[:, :6, :6]), normal[:, 6:, :6]
    gain = cross @ own
    information = (normal[:, 6:, 6:] - gain @ cross.swapaxes(1, 2)).sum(axis=0) + np.diag(stiffness)
    force = (downhill[:, 6:] - np.einsum("vij,vj->vi", gain, downhill[:, :6])).sum(axis=0)
    step = np.linalg.solve(information, force + stiffness * home)
    moves = np.einsum("vij,vj->vi", own, downhill[:, :6] - step @ cross)
    return np.asarray(step, np.float64), moves, information
