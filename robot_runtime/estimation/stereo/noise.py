"""The variances of stereo measurements."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.stereo.parameters import PARAMETERS

_UNMODELLED_VARIANCES = np.square(PARAMETERS.unmodelled_sigmas_px)
_MIN_SAMPLES = 5  # for a median


class StereoNoiseModel:
    """Learns one factor on the variances from the residuals, as lenses and calibrations differ."""

    def __init__(self) -> None:
        self.factor = PARAMETERS.initial_noise_factor

    def variances(self, fitted: Matrix) -> Matrix:
        """Of column, row and disparity, from the alignment's variances of pixel and disparity."""
        return np.asarray(self.factor * (fitted[:, [0, 0, 1]] + _UNMODELLED_VARIANCES))

    def learn(self, chi2_per_dof: Vector) -> None:
        """Uses the median, so up to half of the samples may be outliers."""
        if len(chi2_per_dof) < _MIN_SAMPLES:
            return
        median = float(np.sort(chi2_per_dof)[len(chi2_per_dof) // 2])
        ratio = min(max(median / PARAMETERS.median_chi2_per_dof, 0.25), 4.0)
        lowest, highest = PARAMETERS.noise_factor_range
        self.factor = min(max(self.factor * ratio**PARAMETERS.noise_learning_rate, lowest), highest)
