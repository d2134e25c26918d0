"""How much to trust a stereo measurement."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector

# Pixels of column, row and disparity that no fit of a window shows: it is not flat, nor a point.
UNSEEN = np.array([0.12, 0.12, 0.06])
MEDIAN_MISFIT = 0.85  # chi-square per freedom, for a few freedoms
RATE = 0.05
QUIETEST, NOISIEST = 0.5, 16.0


class StereoNoiseModel:
    """Learns one factor on the variances from the residuals, as lenses and calibrations differ."""

    def __init__(self) -> None:
        self.factor = 2.0

    def variances(self, fitted: Matrix) -> Matrix:
        """Of column, row and disparity, from those of pixel and disparity that the fits show."""
        return np.asarray(self.factor * (fitted[:, [0, 0, 1]] + UNSEEN**2))

    def learn(self, misfits: Vector) -> None:
        """From chi-squares per freedom, of which up to half may be outliers."""
        if len(misfits) >= 5:
            typical = float(np.sort(misfits)[len(misfits) // 2])
            change = min(max(typical / MEDIAN_MISFIT, 0.25), 4.0) ** RATE
            self.factor = min(max(self.factor * change, QUIETEST), NOISIEST)
