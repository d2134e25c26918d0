"""Where a camera is, from its rays to points that another pose knows.

The points are kept as that pose saw them: a ray, and an inverse depth that may be zero. So an
error in depth counts only as far as the camera has moved, and far points still give the turn.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.omni.measurements import reproject
from robot_runtime.geometry.arrays import crosses, median, times
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance

POINT = np.dtype(
    [("id", np.int64), ("ray", np.float32, 3), ("inverse_depth", np.float32), ("sigma", np.float32)]
)
REACH, GATE = 2.0, 3.5  # deviations at which a miss has half its weight, and at which it is wrong
PRIOR_REACH = 4.0
MOST_ROUNDS, SETTLED = 12, 3e-4


@dataclass(frozen=True, slots=True, eq=False)
class PoseSolution:
    step: UncertainPose  # the camera in the frame of the points
    inliers: Flags
    deep: int  # how many of those that agree have a depth
    prior_chi2: float  # the squared Mahalanobis distance from the guess
    points: Rows  # those that were given
    inverse_depth: Vector  # of each, as this view corrects it

    def expected(self) -> Matrix:
        """The direction of each point from the camera, in its own axes."""
        pose = self.step.pose
        towards = self.points["ray"] - self.inverse_depth[:, None] * pose[:3, 3]
        return np.asarray(towards @ pose[:3, :3])


def has_depth(points: Rows) -> Flags:
    return np.asarray(points["sigma"] < PARAMETERS.depth_relative_sigma * points["inverse_depth"])


def resect(
    points: Rows, measurements: Matrix, variances: Vector, centre: Vector, guess: Matrix,
    spread: Matrix, first_reach: float = REACH,
) -> PoseSolution:  # fmt: skip
    """`spread` is the covariance of the guess, which enough rays can overrule.

    A poor guess needs a wide `first_reach`, or the far points would outvote the near ones.
    """
    rays, inverse_depth, sigmas = (
        points[name].astype(np.float64) for name in ("ray", "inverse_depth", "sigma")
    )
    pose, prior, information = guess, np.linalg.inv(spread), np.eye(6)
    for wide in first_reach * 0.6 ** np.arange(MOST_ROUNDS):
        turn, place = pose[:3, :3], pose[:3, 3]
        errors, by_direction, by_turn = reproject(
            measurements, centre, turn, rays - inverse_depth[:, None] * place
        )
        # Whitened, given that an error in inverse depth moves a pixel along one line.
        line = sigmas[:, None] * (by_direction @ place)
        total = np.sqrt(variances + (line**2).sum(axis=1))
        along = (
            line[:, :, None] * line[:, None] / (total * (total + np.sqrt(variances)))[:, None, None]
        )
        whiten = (np.eye(2) - along) / np.sqrt(variances)[:, None, None]
        errors = times(whiten, errors)
        jacobian = whiten @ np.concatenate(
            [-inverse_depth[:, None, None] * by_direction @ turn, by_turn @ turn], 2
        )
        squares = (errors**2).sum(axis=1)
        # While most points miss, the loss is wider, or a poor guess would never be left.
        reach = max(REACH**2, wide**2, median(squares))
        weighted = (jacobian / (1 + squares / reach)[:, None, None]).reshape(-1, 6).T
        off = local(guess, pose)
        prior_chi2 = float(off @ prior @ off)
        held = prior / (1 + prior_chi2 / PRIOR_REACH**2)
        information = weighted @ jacobian.reshape(-1, 6) + held
        step = -np.linalg.solve(information, weighted @ errors.ravel() + held @ off)
        pose = retract(pose, np.asarray(step, np.float64))
        if np.abs(step).max() < SETTLED and wide <= REACH:
            break
    inliers = squares < GATE**2
    covariance = np.asarray(np.linalg.inv(information), np.float64)
    deep = int(has_depth(points)[inliers].sum())
    inverse_depth += sigmas * (line * errors).sum(axis=1) / total
    return PoseSolution(
        with_covariance(pose, covariance), inliers, deep, prior_chi2, points, inverse_depth
    )


def stride(points: Rows, turned: Matrix, direction: Vector) -> Vector:
    """How far along `direction` a camera is whose rays, in the points' axes, are `turned`."""
    deep = has_depth(points)
    if not (deep.any() and direction.any()):
        return np.zeros(3)
    base, miss = crosses(turned[deep], direction), crosses(turned[deep], points["ray"][deep])
    strides = (
        (base * miss).sum(axis=1) / ((base**2).sum(axis=1) + 1e-9) / points["inverse_depth"][deep]
    )
    return np.asarray(np.median(strides) * direction)
