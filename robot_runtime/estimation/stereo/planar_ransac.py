"""Where a planar robot is, from doubtful pairings of what it sees with what is mapped."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, inlined, kernel
from robot_runtime.geometry.arrays import one_to_one
from robot_runtime.geometry.cameras.stereo import StereoCamera, project_from_plane
from robot_runtime.geometry.cholesky import factorise, solve_factorised, whiten
from robot_runtime.geometry.covariance import CHI2_3DOF_99

FEWEST_TRIALS, TRIALS = 10, 150
MISSED = 0.01  # the chance of a better pose at which the search ends
APART = 0.25  # metres between two landmarks that give a heading


@dataclass(frozen=True, slots=True, eq=False)
class StereoCorrespondences:
    """One row each. A feature or a landmark may be in several, of which one at most is right."""

    features: Indices
    measurements: Matrix
    landmarks: Indices
    points: Matrix
    covariances: Matrix  # n by 3 by 3, against the points around


@dataclass(frozen=True, slots=True, eq=False)
class PlanarPoseFit:
    pose: Vector  # x, y, yaw
    covariance: Matrix
    inliers: Indices  # rows of the pairings, with no feature or landmark twice


def ransac_planar_pose(
    camera: StereoCamera,
    pairings: StereoCorrespondences,
    variances: Vector,
    random: np.random.Generator,
) -> PlanarPoseFit | None:
    """The pose that most pairings agree on. `variances` are those of a measurement."""
    if len(pairings.points) < 3:
        return None
    seen, slopes = camera.triangulate(pairings.measurements)
    slack = 3 * np.sqrt(
        (slopes[:, :2] ** 2).sum(axis=1) @ variances
        + pairings.covariances[:, 0, 0] + pairings.covariances[:, 1, 1]
    )  # fmt: skip
    couples = _couples(seen, pairings.points, slack, random)
    table = np.hstack([pairings.measurements, pairings.points, pairings.covariances.reshape(-1, 9)])
    model = camera.optics, camera.camera_from_robot, variances, table
    pose, information = _best_pose(*model, seen, pairings.features, couples)
    misfits = _misfits(*model, pose)
    rows = one_to_one(misfits, pairings.features, pairings.landmarks)
    rows = rows[misfits[rows] < CHI2_3DOF_99]
    if len(rows) < 3 or not factorise(information.copy()):
        return None
    return PlanarPoseFit(pose, np.asarray(np.linalg.inv(information), np.float64), rows)


def _couples(seen: Matrix, mapped: Matrix, slack: Vector, random: np.random.Generator) -> IndexRows:
    """Two pairings each, which lie as far apart in the view as in the map."""
    first, second = random.integers(len(seen), size=(2, min(len(seen) ** 2, 40 * TRIALS)))
    here, there = (np.hypot(*(each[first] - each[second])[:, :2].T) for each in (seen, mapped))
    fits = (np.abs(here - there) < slack[first] + slack[second]) & (np.fmin(here, there) > APART)
    return np.asarray(np.column_stack([first, second])[fits][:TRIALS])


@inlined
def _linearise(
    optics: Vector, mount: Matrix, variances: Vector, row: Vector, pose: Vector, work: Matrix
) -> float:
    """The misfit. `work` gets the whitened residual, and below it the slope in x, y and yaw."""
    slopes, spread = np.empty((3, 6)), np.zeros((3, 3))
    at, point = (pose[0], pose[1], pose[2]), (row[3], row[4], row[5])
    if not project_from_plane(optics, mount, at, point, work[0], slopes):
        return math.inf
    for r in range(3):
        work[0, r], spread[r, r] = row[r] - work[0, r], variances[r]
        for c in range(3):
            work[1 + c, r] = slopes[r, c]
            for k in range(9):
                spread[r, c] += slopes[r, 3 + k // 3] * row[6 + k] * slopes[c, 3 + k % 3]
    if not factorise(spread):
        return math.inf
    for c in range(3):
        whiten(spread, work[1 + c])
    return whiten(spread, work[0])


@kernel
def _misfits(
    optics: Vector, mount: Matrix, variances: Vector, table: Matrix, pose: Vector
) -> Vector:
    misfits, work = np.empty(table.shape[0]), np.empty((4, 3))
    for index in range(misfits.size):
        misfits[index] = _linearise(optics, mount, variances, table[index], pose, work)
    return misfits


@kernel
def _fit(
    optics: Vector, mount: Matrix, variances: Vector, table: Matrix, rows: Indices, pose: Vector
) -> Matrix:
    """Improve `pose` in place, and return its information."""
    work, information = np.empty((4, 3)), np.zeros((3, 3))
    for _ in range(3):
        information, step = np.zeros((3, 3)), np.zeros(3)
        for index in rows:
            if _linearise(optics, mount, variances, table[index], pose, work) < math.inf:
                for r in range(3):
                    for k in range(3):
                        step[r] += work[1 + r, k] * work[0, k]
                        for c in range(3):
                            information[r, c] += work[1 + r, k] * work[1 + c, k]
        factor = information.copy()
        if factorise(factor):
            solve_factorised(factor, step)
            for r in range(3):
                pose[r] += step[r]
    return information


@kernel
def _best_pose(
    optics: Vector, mount: Matrix, variances: Vector, table: Matrix, seen: Matrix,
    features: Indices, couples: IndexRows,
) -> tuple[Vector, Matrix]:  # fmt: skip
    best, most, information = np.zeros(3), 0.0, np.zeros((3, 3))
    share = 0.0  # of the pairings, that agree with the best
    for trial in range(couples.shape[0]):
        if trial > FEWEST_TRIALS and (1 - share**2) ** trial < MISSED:
            break
        a, b, pose = couples[trial, 0], couples[trial, 1], np.empty(3)
        pose[2] = math.atan2(table[b, 4] - table[a, 4], table[b, 3] - table[a, 3])
        pose[2] -= math.atan2(seen[b, 1] - seen[a, 1], seen[b, 0] - seen[a, 0])
        cos, sin = math.cos(pose[2]), math.sin(pose[2])
        pose[0] = table[a, 3] - cos * seen[a, 0] + sin * seen[a, 1]
        pose[1] = table[a, 4] - sin * seen[a, 0] - cos * seen[a, 1]
        rows = np.array([a, b])
        for _ in range(3):  # each fit to more pairings may bring in more still
            fitted = _fit(optics, mount, variances, table, rows, pose)
            misfits = _misfits(optics, mount, variances, table, pose)
            supports = np.zeros(features.max() + 1)
            for index in range(misfits.size):
                supports[features[index]] = max(
                    supports[features[index]], CHI2_3DOF_99 - misfits[index]
                )
            earlier, rows = rows.size, np.flatnonzero(misfits < CHI2_3DOF_99)
            if supports.sum() > most:
                best, most, information = pose.copy(), supports.sum(), fitted
                share = rows.size / misfits.size
            if rows.size <= earlier:
                break
    return best, information
