"""Each landmark's class, as Gil and others call it: the mean and variance of its descriptors."""

from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, array_of, summing_kernel
from robot_runtime.estimation.fastslam.parameters import PARAMETERS

Descriptors = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Distance = Literal["mahalanobis", "euclidean"]

SIFT_LENGTH = 128


class DescriptorClasses:
    """A diagonal Gaussian over SIFT descriptors for each row of the landmark table.

    Each covariance is scaled to unit determinant. Otherwise a class that has varied much would be
    near to every descriptor, and take the features of its neighbours.
    """

    def __init__(self, capacity: int, distance: Distance) -> None:
        self.means, self.variances, self.weights = np.zeros((3, capacity, SIFT_LENGTH), np.float32)
        self._weighted = distance == "mahalanobis"

    def assign(self, rows: Indices, means: NDArray[Any], variances: NDArray[Any]) -> None:
        variances = np.maximum(variances, PARAMETERS.min_descriptor_variance)
        self.means[rows] = means
        self.variances[rows] = variances
        geometric_means = np.exp(np.log(variances).mean(axis=1, keepdims=True))
        self.weights[rows] = geometric_means / variances if self._weighted else 1.0

    def initialise(self, rows: Indices, descriptors: Descriptors) -> None:
        prior = PARAMETERS.descriptor_variance_per_level * descriptors
        self.assign(rows, descriptors, PARAMETERS.min_descriptor_variance + prior)

    def update(self, rows: Indices, descriptors: Descriptors, counts: Indices) -> None:
        """Add one descriptor to each class, which holds `counts` so far."""
        views = np.minimum(counts, PARAMETERS.descriptor_memory_views).astype(np.float32)[:, None]
        means, variances = self.means[rows], self.variances[rows]
        residuals = descriptors - means
        squares = residuals**2 * (views / (views + 1))
        variances += (squares - variances) / (views + PARAMETERS.descriptor_prior_views)
        self.assign(rows, means + residuals / (views + 1), variances)

    def distances(self, rows: Indices, features: Indices, descriptors: Descriptors) -> Vector:
        """The squared distance of each pair of a class and a feature. Below 1 they may match."""
        squares = _squared_distances(self.means, self.weights, rows, features, descriptors)
        return squares / PARAMETERS.descriptor_distance**2

    def distance_matrix(self, rows: Indices, descriptors: Descriptors) -> Matrix:
        """`distances` from every one of these classes to every feature."""
        means, weights = self.means[rows], self.weights[rows]
        powers = np.hstack([descriptors**2, descriptors])
        squares = np.hstack([weights, -2 * weights * means]) @ powers.T
        squares += (weights * means**2).sum(axis=1)[:, None]
        return np.asarray(squares / PARAMETERS.descriptor_distance**2)


@summing_kernel
def _squared_distances(
    means: Descriptors, weights: Descriptors, rows: Indices, features: Indices,
    descriptors: Descriptors,
) -> Vector:  # fmt: skip
    distances = np.empty(rows.size)
    for n in range(rows.size):
        row, feature = rows[n], features[n]
        total = np.float32(0.0)
        for k in range(SIFT_LENGTH):
            residual = descriptors[feature, k] - means[row, k]
            total += weights[row, k] * residual * residual
        distances[n] = total
    return distances
