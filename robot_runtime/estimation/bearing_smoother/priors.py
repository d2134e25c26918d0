"""The prior factors of the planar bundle."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.bearing_ekf.tracks import inverse_depth_prior
from robot_runtime.estimation.bearing_smoother.bundle import PlanarColumns, PlanarEstimate
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    ANCHOR_X,
    ANCHOR_Y,
    INVERSE_DEPTH,
    RAY,
    anchor_jacobians,
    points_from_rays,
)
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS


def _whitener(covariance: Matrix) -> Matrix:
    """The inverse of the Cholesky factor, of one matrix or of a stack."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)), np.float64)


class GaussianPrior:
    """A joint prior on the calibration and the first landmarks, whose anchors do not move."""

    def __init__(self, columns: PlanarColumns, mean: Vector, covariance: Matrix) -> None:
        self._mean = mean
        self._count = (len(mean) - len(columns.calibration)) // 2
        self.whitener = _whitener(covariance)
        row = np.append(columns.calibration, columns.landmarks[: self._count])
        self.indices = np.tile(row, (len(mean), 1))

    def error(self, estimate: PlanarEstimate) -> Vector:
        return np.append(estimate.calibration, estimate.landmarks[: self._count, RAY]) - self._mean

    def linearise(self, estimate: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        residuals = self.whitener @ self.error(estimate)
        return float(residuals @ residuals) / 2, self.whitener, residuals


@kernel
def _depth_factors(
    poses: Matrix, landmarks: Matrix, hosts: Indices, mean: float, sigma: float, least: float,
    beyond_sigma: float,
) -> tuple[float, Matrix, Vector]:  # fmt: skip
    """Each row of the Jacobian is in the host's pose and the inverse depth."""
    jacobian, residuals = np.empty((hosts.size, 4)), np.empty(hosts.size)
    by_anchor = anchor_jacobians(landmarks)
    cost = 0.0
    for k, host in enumerate(hosts):
        inverse_depth = landmarks[k, INVERSE_DEPTH]
        weight = 1 / sigma
        residuals[k] = (inverse_depth - mean) / sigma
        if inverse_depth < least:
            weight += 1 / beyond_sigma
            residuals[k] += (inverse_depth - least) / beyond_sigma
        cost += residuals[k] ** 2 / 2
        by_x, by_y = weight * by_anchor[k, 1, 0], weight * by_anchor[k, 1, 1]
        east = landmarks[k, ANCHOR_X] - poses[host, 0]
        north = landmarks[k, ANCHOR_Y] - poses[host, 1]
        for column, value in enumerate((by_x, by_y, by_y * east - by_x * north, weight)):
            jacobian[k, column] = value
    return cost, jacobian, residuals


class DepthPrior:
    """A weak prior that each landmark from `first` on is within the sensor's range of its host."""

    def __init__(
        self, columns: PlanarColumns, hosts: Indices, sensor: BearingSensor, first: int = 0
    ) -> None:
        self._first = first
        self._hosts = hosts[first:]
        self.indices = np.hstack([columns.poses[self._hosts], columns.landmarks[first:, 1:]])
        mean, variance = inverse_depth_prior(sensor.max_range)
        sigma = sensor.model.smoother_inverse_depth_sigma or variance**0.5
        least = sensor.model.min_inverse_depth / sensor.max_range
        self._prior = mean, sigma, least, PARAMETERS.beyond_range_sigma / sensor.max_range

    def linearise(self, estimate: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        landmarks = estimate.landmarks[self._first :]
        return _depth_factors(estimate.poses, landmarks, self._hosts, *self._prior)


class MapPrior:
    """The `chosen` landmarks' positions in a loaded map. It is robust, since things get moved."""

    def __init__(
        self, columns: PlanarColumns, chosen: Indices, positions: Matrix, covariances: Matrix
    ) -> None:
        self._chosen = chosen
        self._positions = positions
        self._whiteners = _whitener(covariances)
        self.indices = columns.landmarks[chosen].repeat(2, axis=0)

    def linearise(self, estimate: PlanarEstimate) -> tuple[float, Matrix, Vector]:
        points, jacobians = points_from_rays(estimate.landmarks[self._chosen])
        errors = self._whiteners @ (points - self._positions)[:, :, None]
        squared_scale = PARAMETERS.map_kernel_scale**2
        ratios = (errors**2).sum(axis=1, keepdims=True) / squared_scale
        cost = squared_scale * np.log1p(ratios).sum() / 2
        roots = (1 + ratios) ** -0.5
        return cost, (roots * self._whiteners @ jacobians).reshape(-1, 2), (roots * errors).ravel()
