"""What one stereo frame has observed of the landmarks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix


class StereoObservations(NamedTuple):
    """One row for each landmark."""

    ids: Indices
    measurements: Matrix  # column, row and disparity
    variances: Matrix

    def select(self, mask: NDArray[np.bool_]) -> "StereoObservations":
        return StereoObservations(self.ids[mask], self.measurements[mask], self.variances[mask])


NO_OBSERVATIONS = StereoObservations(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)))


def concatenate_observations(*parts: StereoObservations) -> StereoObservations:
    return StereoObservations(*map(np.concatenate, zip(*parts, strict=True)))
