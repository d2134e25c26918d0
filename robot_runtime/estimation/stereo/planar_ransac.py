"""Two-point RANSAC for a planar robot's pose, from stereo features matched to landmarks."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector, inlined, kernel
from robot_runtime.estimation.stereo.parameters import PARAMETERS
from robot_runtime.geometry.arrays import one_to_one
from robot_runtime.geometry.cameras.stereo import StereoCamera, project_from_plane
from robot_runtime.geometry.cholesky import factorise, solve_factorised, whiten
from robot_runtime.geometry.covariance import CHI2_3DOF_99

# The kernels take a table with one row for each correspondence: the measurement, the landmark's
# position, and its flattened covariance.
_X, _Y, _Z, _COVARIANCE = 3, 4, 5, 6
_DRAWS_PER_TRIAL = 40  # most random pairs fail the test of their separation


@dataclass(frozen=True, slots=True, eq=False)
class StereoCorrespondences:
    """Putative matches, one row each. A feature or a landmark may occur in several."""

    features: Indices
    measurements: Matrix
    landmarks: Indices
    points: Matrix
    covariances: Stack  # relative to the neighbouring landmarks


@dataclass(frozen=True, slots=True, eq=False)
class PlanarPoseFit:
    """The result of `ransac_planar_pose`."""

    pose: Vector  # x, y, yaw
    covariance: Matrix
    inliers: Indices  # rows of the correspondences, with no feature or landmark twice


def ransac_planar_pose(
    camera: StereoCamera,
    matches: StereoCorrespondences,
    variances: Vector,
    random: np.random.Generator,
) -> PlanarPoseFit | None:
    """The pose with the best MSAC score. `variances` are those of column, row and disparity."""
    if len(matches.points) < 3:
        return None
    in_robot, jacobians = camera.triangulate(matches.measurements)
    observed_variances = (jacobians[:, :2] ** 2).sum(axis=1) @ variances
    covariances = matches.covariances
    margins = 3 * np.sqrt(observed_variances + covariances[:, 0, 0] + covariances[:, 1, 1])
    samples = _draw_samples(in_robot, matches.points, margins, random)

    table = np.hstack([matches.measurements, matches.points, covariances.reshape(-1, 9)])
    problem = camera.optics, camera.camera_from_robot, variances, table
    pose, information = _search(*problem, in_robot, matches.features, samples)
    chi2 = _chi2(*problem, pose)
    unique = one_to_one(chi2, matches.features, matches.landmarks)
    inliers = unique[chi2[unique] < CHI2_3DOF_99]
    if len(inliers) < 3 or not factorise(information.copy()):
        return None
    return PlanarPoseFit(pose, np.asarray(np.linalg.inv(information), np.float64), inliers)


def _draw_samples(
    in_robot: Matrix, in_map: Matrix, margins: Vector, random: np.random.Generator
) -> IndexRows:
    """Pairs of correspondences whose points are as far apart in the view as in the map."""
    draws = min(len(in_robot) ** 2, _DRAWS_PER_TRIAL * PARAMETERS.max_trials)
    first, second = random.integers(len(in_robot), size=(2, draws))
    observed = np.hypot(*(in_robot[first] - in_robot[second])[:, :2].T)
    mapped = np.hypot(*(in_map[first] - in_map[second])[:, :2].T)
    usable = np.abs(observed - mapped) < margins[first] + margins[second]
    usable &= np.fmin(observed, mapped) > PARAMETERS.min_separation_m
    return np.asarray(np.column_stack([first, second])[usable][: PARAMETERS.max_trials])


@inlined
def _linearise(
    optics: Vector, camera_from_robot: Matrix, variances: Vector, match: Vector, pose: Vector,
    residual: Vector, d_pose: Matrix,
) -> float:  # fmt: skip
    """Fill in the whitened residual and its transposed Jacobian. Returns the chi-square."""
    jacobian = np.empty((3, 6))
    covariance = np.zeros((3, 3))
    robot = (pose[0], pose[1], pose[2])
    point = (match[_X], match[_Y], match[_Z])
    if not project_from_plane(optics, camera_from_robot, robot, point, residual, jacobian):
        return math.inf
    for r in range(3):
        residual[r] = match[r] - residual[r]
        covariance[r, r] = variances[r]
        for c in range(3):
            d_pose[c, r] = jacobian[r, c]
            for i in range(3):
                for j in range(3):
                    of_point = match[_COVARIANCE + 3 * i + j]
                    covariance[r, c] += jacobian[r, 3 + i] * of_point * jacobian[c, 3 + j]
    if not factorise(covariance):
        return math.inf
    for c in range(3):
        whiten(covariance, d_pose[c])
    return whiten(covariance, residual)


@kernel
def _chi2(
    optics: Vector, camera_from_robot: Matrix, variances: Vector, table: Matrix, pose: Vector
) -> Vector:
    chi2 = np.empty(table.shape[0])
    residual, d_pose = np.empty(3), np.empty((3, 3))
    for row in range(chi2.size):
        match = table[row]
        chi2[row] = _linearise(optics, camera_from_robot, variances, match, pose, residual, d_pose)
    return chi2


@kernel
def _gauss_newton(
    optics: Vector, camera_from_robot: Matrix, variances: Vector, table: Matrix, rows: Indices,
    pose: Vector,
) -> Matrix:  # fmt: skip
    """Fit `pose` in place to these rows of the table, and return its information."""
    residual, d_pose = np.empty(3), np.empty((3, 3))
    information = np.zeros((3, 3))
    for _ in range(3):
        information, step = np.zeros((3, 3)), np.zeros(3)
        for row in rows:
            match = table[row]
            chi2 = _linearise(optics, camera_from_robot, variances, match, pose, residual, d_pose)
            if not chi2 < math.inf:
                continue
            for r in range(3):
                for k in range(3):
                    step[r] += d_pose[r, k] * residual[k]
                    for c in range(3):
                        information[r, c] += d_pose[r, k] * d_pose[c, k]
        cholesky = information.copy()
        if factorise(cholesky):
            solve_factorised(cholesky, step)
            for r in range(3):
                pose[r] += step[r]
    return information


@inlined
def _two_point_pose(table: Matrix, in_robot: Matrix, a: int, b: int) -> Vector:
    """The pose that puts point `a` on its landmark, and point `b` in the direction of its own."""
    yaw = math.atan2(table[b, _Y] - table[a, _Y], table[b, _X] - table[a, _X])
    yaw -= math.atan2(in_robot[b, 1] - in_robot[a, 1], in_robot[b, 0] - in_robot[a, 0])
    cos, sin = math.cos(yaw), math.sin(yaw)
    x = table[a, _X] - cos * in_robot[a, 0] + sin * in_robot[a, 1]
    y = table[a, _Y] - sin * in_robot[a, 0] - cos * in_robot[a, 1]
    return np.array([x, y, yaw])


@inlined
def _msac_score(chi2: Vector, features: Indices) -> float:
    """Each feature counts once, by its best correspondence."""
    scores = np.zeros(features.max() + 1)
    for row in range(chi2.size):
        scores[features[row]] = max(scores[features[row]], CHI2_3DOF_99 - chi2[row])
    return float(scores.sum())


@kernel
def _search(
    optics: Vector, camera_from_robot: Matrix, variances: Vector, table: Matrix, in_robot: Matrix,
    features: Indices, samples: IndexRows,
) -> tuple[Vector, Matrix]:  # fmt: skip
    """The best pose and its information."""
    best_pose, best_information = np.zeros(3), np.zeros((3, 3))
    best_score = inlier_ratio = 0.0
    for trial in range(samples.shape[0]):
        all_failed = (1 - inlier_ratio**2) ** trial
        if trial > PARAMETERS.min_trials and all_failed < PARAMETERS.failure_probability:
            break
        inliers = samples[trial].copy()
        pose = _two_point_pose(table, in_robot, inliers[0], inliers[1])
        for _ in range(3):  # local optimisation: a fit to the inliers may bring in more
            information = _gauss_newton(optics, camera_from_robot, variances, table, inliers, pose)
            chi2 = _chi2(optics, camera_from_robot, variances, table, pose)
            previous_count = inliers.size
            inliers = np.flatnonzero(chi2 < CHI2_3DOF_99)
            score = _msac_score(chi2, features)
            if score > best_score:
                best_pose, best_information = pose.copy(), information
                best_score = score
                inlier_ratio = inliers.size / chi2.size
            if inliers.size <= previous_count:
                break
    return best_pose, best_information
