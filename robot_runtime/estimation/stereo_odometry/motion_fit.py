"""The motion of a stereo head between two views of the same points, some of which are wrong."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.stereo.reprojection import POINT, RESIDUAL, WIDTH, reproject, weigh
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.cholesky import factorise, solve_factorised
from robot_runtime.geometry.covariance import CHI2_3DOF_99
from robot_runtime.geometry.se3 import inverse, local, nearest_rotation, retract

DEVIATIONS = (6, 5, 4, 3)  # beyond which a point is dropped, round by round
TRIALS = 30
MISSED = 0.03  # the chance of a better motion at which the search ends
STUBBORN = 0.3  # the most votes, as a share of all, that the expected motion is worth


@dataclass(frozen=True, slots=True, eq=False)
class Matches:
    """One row each."""

    points: Matrix  # y/x, z/x and 1/x in the earlier camera's frame
    nearness_variances: Vector  # of that 1/x
    measurements: Matrix  # in the later view
    variances: Matrix
    votes: Vector  # on which motion is that of the camera


@dataclass(frozen=True, slots=True, eq=False)
class Motion:
    earlier_from_later: Matrix
    information: Matrix  # of a change of the later camera, to first order
    misfits: Vector  # the chi-square of each match

    @property
    def agreeing(self) -> Indices:
        return np.flatnonzero(self.misfits < CHI2_3DOF_99)


def fit_rigid(earlier: Matrix, later: Matrix, weights: Vector) -> Matrix:
    """Arun's least squares: earlier_from_later."""
    middles = weights @ earlier / weights.sum(), weights @ later / weights.sum()
    result = np.eye(4)
    result[:3, :3] = nearest_rotation((earlier - middles[0]).T * weights @ (later - middles[1]))
    result[:3, 3] = middles[0] - result[:3, :3] @ middles[1]
    return result


def fit_rejecting(earlier: Matrix, later: Matrix, weights: Vector) -> Matrix:
    """Lemaire and Lacroix's method: fit, drop the worst points, and again with a tighter bound."""
    motion = fit_rigid(earlier, later, weights)
    for deviations in DEVIATIONS:
        squares = weights * ((later @ motion[:3, :3].T + motion[:3, 3] - earlier) ** 2).sum(axis=1)
        kept = squares <= deviations**2 * squares.mean() / 3
        if kept.sum() >= 3 and not kept.all():
            earlier, later, weights = earlier[kept], later[kept], weights[kept]
            motion = fit_rigid(earlier, later, weights)
    return motion


def fit_motion(
    camera: StereoCamera, matches: Matches, random: np.random.Generator,
    expected: Matrix | None = None, sigmas: Vector | None = None,
) -> Motion | None:  # fmt: skip
    """The motion with the most votes, refined on reprojection. `sigmas` are those of `expected`.

    The paper's fit follows whatever fills the view, such as a lorry. So it is only one candidate,
    beside the expected motion and those of three points at a time.
    """
    points, rays = matches.points, camera.rays(matches.measurements)
    deep = np.flatnonzero(np.fmin(points[:, 2], rays[:, 3]) * camera.focal * camera.baseline > 1)
    if len(deep) < 3:
        return None
    earlier = np.column_stack([np.ones(len(deep)), points[deep, :2]]) / points[deep, 2:]
    later = rays[deep, :3] / rays[deep, 3:]
    table = np.column_stack(
        [points, matches.nearness_variances, matches.measurements, matches.variances]
    )
    everything, total = np.arange(len(table)), float(matches.votes.sum())
    best, most = None, -math.inf
    # Drawn by their votes, or a walker with most of the corners would be in every three.
    draws = np.searchsorted(
        matches.votes[deep].cumsum(), random.random((TRIALS, 3)) * matches.votes[deep].sum()
    )
    for trial in range(TRIALS):
        rows = everything
        if trial == 0 and expected is not None:
            start = expected
        elif trial <= 1:
            start = fit_rejecting(earlier, later, rays[deep, 3] ** 4)  # depth errs by its square
        else:
            three = draws[trial].clip(max=len(deep) - 1)
            rows = deep[three]
            start = (
                fit_rigid(earlier[three], later[three], np.ones(3))
                if expected is None
                else expected
            )
        motion = Motion(*_refine(camera.optics, table, rows, start))
        votes = float(matches.votes @ np.maximum(1 - (motion.misfits / CHI2_3DOF_99) ** 2, 0))
        if votes > most and expected is not None and sigmas is not None:
            surprise = ((local(expected, motion.earlier_from_later) / sigmas) ** 2).sum()
            votes -= total * STUBBORN * min(max(surprise - 20, 0) / 20, 1)
        if votes > most:
            best, most = motion, votes
        if trial > 0 and (1 - (max(most, 0) / total) ** 3) ** trial < MISSED:
            break
    if best is None or len(best.agreeing) < 3:
        return None
    return Motion(*_refine(camera.optics, table, best.agreeing, best.earlier_from_later))


@kernel
def _sight(optics: Vector, view: Matrix, row: Vector, tolerance: float, work: Matrix) -> float:
    if not reproject(optics, view, row, row[4:], work):
        return math.inf
    for r in range(3):
        work[3, r] = 1 / math.sqrt(row[7 + r] + row[3] * work[r, POINT + 2] ** 2)
    return weigh(work, work[3], tolerance)


@kernel
def _refine(
    optics: Vector, table: Matrix, rows: Indices, start: Matrix
) -> tuple[Matrix, Matrix, Vector]:
    pose, work, information = start, np.empty((4, WIDTH)), np.zeros((6, 6))
    for tolerance in (
        100 * CHI2_3DOF_99,
        10 * CHI2_3DOF_99,
        CHI2_3DOF_99,
        CHI2_3DOF_99,
    ):  # lenient while it may be far off
        view, step, information = inverse(pose), np.zeros(6), np.zeros((6, 6))
        for index in rows:
            if _sight(optics, view, table[index], tolerance, work) < math.inf:
                for k in range(3):
                    for r in range(6):
                        step[r] -= work[k, r] * work[k, RESIDUAL]
                        for c in range(6):
                            information[r, c] += work[k, r] * work[k, c]
        factor = information.copy()
        if factorise(factor):
            solve_factorised(factor, step)
            pose = retract(pose, step)
    view, misfits = inverse(pose), np.empty(table.shape[0])
    for index in range(misfits.size):
        misfits[index] = _sight(optics, view, table[index], CHI2_3DOF_99, work)
    return pose, information, misfits
