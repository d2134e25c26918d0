"""What is known of a scene besides its legs and observations."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.bearing_ekf.tracks import inverse_depth_prior
from robot_runtime.estimation.bearing_smoother.bundle import PlanarColumns, PlanarEstimate
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    DIRECTION,
    INVERSE_DEPTH,
    anchor_slopes,
    points_from_rays,
)

# The least inverse depth, and the deviation below it, in units of the sensor's range.
FARTHEST_DETECTED, FARTHEST_EDGE, FIRMNESS = 0.9, 0.0, 0.1
EDGE_SIGMA = 2.5  # per metre: a room may be small, so the prior on an edge must not hold the scale
MAP_SCALE = 3.0  # deviations at which a mapped position has half its weight


def whitening(covariance: Matrix) -> Matrix:
    """The inverse of the Cholesky factor, of one matrix or of a stack."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)), np.float64)


class GaussianPrior:
    """A joint belief in the calibration and the first landmarks, whose anchors do not move."""

    def __init__(self, columns: PlanarColumns, mean: Vector, covariance: Matrix) -> None:
        self._count = (len(mean) - len(columns.calibration)) // 2
        self.columns = np.append(columns.calibration, columns.landmarks[: self._count])
        self.indices = np.tile(self.columns, (len(mean), 1))
        self._mean, self.whitener = mean, whitening(covariance)

    def deviation(self, scene: PlanarEstimate) -> Vector:
        return np.append(scene.calibration, scene.landmarks[: self._count, DIRECTION:]) - self._mean

    def rows(self, scene: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        residuals = self.whitener @ self.deviation(scene)
        return float(residuals @ residuals) / 2, self.whitener, residuals


@kernel
def _depth_rows(
    poses: Matrix, landmarks: Matrix, hosts: Indices, belief: Vector
) -> tuple[float, Matrix, Vector]:
    mean, sigma, least, firmness = belief[0], belief[1], belief[2], belief[3]
    jacobian, residuals = np.empty((hosts.size, 4)), np.empty(hosts.size)
    slopes, cost = anchor_slopes(landmarks), 0.0
    for k, host in enumerate(hosts):
        nearness = landmarks[k, INVERSE_DEPTH]
        beyond = nearness < least
        weight = 1 / sigma + beyond / firmness
        residuals[k] = (nearness - mean) / sigma + beyond * (nearness - least) / firmness
        east, north = weight * slopes[k, 2], weight * slopes[k, 3]
        turn = north * (landmarks[k, 0] - poses[host, 0]) - east * (
            landmarks[k, 1] - poses[host, 1]
        )
        jacobian[k, 0], jacobian[k, 1], jacobian[k, 2], jacobian[k, 3] = east, north, turn, weight
        cost += residuals[k] ** 2 / 2
    return cost, jacobian, residuals


class DepthPrior:
    """Each landmark from `first` on is within the sensor's range of its host, more or less."""

    def __init__(
        self, columns: PlanarColumns, hosts: Indices, sensor: BearingSensor, first: int = 0
    ) -> None:
        self._hosts, self._first = hosts[first:], first
        self.indices = np.hstack([columns.poses[self._hosts], columns.landmarks[first:, 1:]])
        mean, variance = inverse_depth_prior(sensor.max_range)
        least = FARTHEST_EDGE if sensor.sees_edges else FARTHEST_DETECTED
        reach = sensor.max_range
        sigma = EDGE_SIGMA if sensor.sees_edges else variance**0.5
        self._belief = np.array([mean, sigma, least / reach, FIRMNESS / reach])

    def rows(self, scene: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        return _depth_rows(scene.poses, scene.landmarks[self._first :], self._hosts, self._belief)


class MapPrior:
    """The `chosen` landmarks are where a map has them, unless they have been moved since."""

    def __init__(
        self, columns: PlanarColumns, chosen: Indices, positions: Matrix, covariances: Matrix
    ) -> None:
        self._chosen, self._positions, self._whiteners = chosen, positions, whitening(covariances)
        self.indices = columns.landmarks[chosen].repeat(2, axis=0)

    def rows(self, scene: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        points, slopes = points_from_rays(scene.landmarks[self._chosen])
        errors = self._whiteners @ (points - self._positions)[:, :, None]
        ratios = (errors**2).sum(axis=1, keepdims=True) / MAP_SCALE**2
        cost, roots = MAP_SCALE**2 * np.log1p(ratios).sum() / 2, (1 + ratios) ** -0.5
        return cost, (roots * self._whiteners @ slopes).reshape(-1, 2), (roots * errors).ravel()
