"""What each landmark looks like: the mean and diagonal variance of its SIFT descriptors."""

from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector, array_of, summing_kernel

Descriptors = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Distance = Literal["mahalanobis", "euclidean"]

LENGTH = 128
# A few views cannot give 128 variances, so each starts from a usual one that counts as some views.
LEAST_VARIANCE, VARIANCE_PER_LEVEL, USUAL_VIEWS = 25.0, 2.5, 2
MEMORY = 20  # views, after which the old ones fade
THRESHOLD = 250.0**2


class Classes:
    """One row for each row of the landmarks.

    Each covariance is scaled to unit determinant. Left as it is, a class that has varied much is
    near to everything, and takes the features of its neighbours.
    """

    def __init__(self, capacity: int, distance: Distance) -> None:
        self.means, self.variances, self.weights = np.zeros((3, capacity, LENGTH), np.float32)
        self._weighted = distance == "mahalanobis"

    def assign(self, rows: Indices, means: NDArray[Any], variances: NDArray[Any]) -> None:
        variances = np.maximum(variances, LEAST_VARIANCE)  # or rest would narrow it to one view
        self.means[rows], self.variances[rows] = means, variances
        volumes = np.exp(np.log(variances).mean(axis=1, keepdims=True))
        self.weights[rows] = volumes / variances if self._weighted else 1.0

    def found(self, rows: Indices, descriptors: Descriptors) -> None:
        self.assign(rows, descriptors, LEAST_VARIANCE + VARIANCE_PER_LEVEL * descriptors)

    def learn(self, rows: Indices, descriptors: Descriptors, earlier: Indices) -> None:
        """Add one view to classes that hold `earlier` views each."""
        views = np.minimum(earlier, MEMORY).astype(np.float32)[:, None]
        means, variances = self.means[rows], self.variances[rows]
        changes = descriptors - means
        variances += (changes**2 * (views / (views + 1)) - variances) / (views + USUAL_VIEWS)
        self.assign(rows, means + changes / (views + 1), variances)

    def distances(self, rows: Indices, features: Indices, descriptors: Descriptors) -> Vector:
        """Of each pairing of a class with a feature. Below 1 they may be the same thing."""
        return _distances(self.means, self.weights, rows, features, descriptors) / THRESHOLD

    def table(self, rows: Indices, descriptors: Descriptors) -> Matrix:
        """`distances` from every one of these classes to every feature."""
        means, weights = self.means[rows], self.weights[rows]
        powers = np.hstack([descriptors**2, descriptors])
        squares = np.hstack([weights, -2 * weights * means]) @ powers.T
        return np.asarray((squares + (weights * means**2).sum(axis=1)[:, None]) / THRESHOLD)


@summing_kernel
def _distances(
    means: Descriptors, weights: Descriptors, rows: Indices, features: Indices,
    descriptors: Descriptors,
) -> Vector:  # fmt: skip
    distances = np.empty(rows.size)
    for n in range(rows.size):
        row, feature, total = rows[n], features[n], np.float32(0.0)
        for k in range(LENGTH):
            change = descriptors[feature, k] - means[row, k]
            total += weights[row, k] * change * change
        distances[n] = total
    return distances
