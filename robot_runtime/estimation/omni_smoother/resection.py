"""One camera's pose from landmarks whose depths are known only so well, or not at all."""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.omni.landmarks import (
    BY_LANDMARK,
    EUCLIDEAN,
    INVERSE_DEPTH,
    RayObservations,
    observation_rows,
)
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance

NOISE = 1.4  # of an observation's own, since the landmark's direction is in error too
REACH, GATE = 2.5, 3.5**2  # deviations at which an error has half its weight; and squared, none
MOST_ROUNDS, SETTLED = 12, 1.0  # a step of less than one deviation is the last


@dataclass(frozen=True, slots=True, eq=False)
class Resection:
    camera: UncertainPose
    inliers: Flags  # for each landmark
    inverse_depths: Vector  # as this view corrects them


def resect(
    guess: UncertainPose, table: Matrix, sigmas: Vector, measurements: Matrix, centre: Vector
) -> Resection:
    """Row n of `measurements` sees row n of `table`, whose inverse depth has `sigmas[n]`.

    `guess` is a prior too. The robust loss starts as wide as the errors are, and narrows with them.
    """
    table, count = table.copy(), len(table)
    table[:, EUCLIDEAN] = 0
    cameras, landmarks = np.zeros(count, np.int64), np.arange(count)
    pose, firmness = guess.pose, np.linalg.inv(guess.covariance[:6, :6])
    reach = np.inf
    for _ in range(MOST_ROUNDS):
        errors, jacobian, raw = observation_rows(
            pose[None],
            table,
            centre,
            RayObservations(cameras, landmarks, measurements),
            NOISE,
            np.inf,
        )
        rows = np.column_stack([jacobian[:, :BY_LANDMARK], errors]).reshape(count, 2, 7)
        # An uncertain depth lets the observation slide along one line of the picture.
        slide = jacobian[:, BY_LANDMARK + 2].reshape(count, 1, 2) * sigmas[:, None, None]
        along, width = slide @ rows, np.sqrt(1 + (slide**2).sum(axis=2, keepdims=True))
        rows -= slide.swapaxes(1, 2) * along / (width * (width + 1))
        behind = ~rows[:, :, 3:6].any(axis=(1, 2))
        squares = np.where(behind, raw, (rows[:, :, 6] ** 2).sum(axis=1))
        # Most landmarks may be too far away to show a shift, so the median would hide one.
        large = float(np.partition(squares, 4 * count // 5)[4 * count // 5])
        reach = max(REACH**2, min(large, reach / 6))
        weighed = (rows / np.sqrt(1 + squares / reach)[:, None, None]).reshape(-1, 7)
        products = weighed.T @ weighed
        covariance = np.linalg.inv(products[:6, :6] + firmness).astype(np.float64)
        gradient = products[:6, 6] + firmness @ local(guess.pose, pose)
        pose = retract(pose, step := -covariance @ gradient)
        if -step @ gradient < SETTLED and reach == REACH**2:
            break
    depths = table[:, INVERSE_DEPTH] - sigmas * (along[:, 0, 6] / width[:, 0, 0] ** 2)
    return Resection(with_covariance(pose, covariance), squares < GATE, depths)
