"""The errors that a calibration leaves in visual odometry."""

import numpy as np
import pytest
from stereo_points import CAMERA, SIGMA, STEP, measured, scattered

from robot_runtime.estimation.stereo_odometry.motion_fit import FrameMatches, fit_motion
from robot_runtime.estimation.stereo_odometry.systematic import disparity_jacobian
from robot_runtime.geometry.se3 import local


@pytest.mark.parametrize("mode", range(3))
def test_the_jacobian_in_the_disparities_predicts_the_error_of_a_fit(mode):
    random, size = np.random.default_rng(0), 0.01
    earlier, rays = scattered(random, 80)
    later, variances = measured(rays, STEP), np.full((80, 3), SIGMA**2)

    def spoilt(measurements):
        slopes = np.sqrt(3) * (measurements[:, :2] / CAMERA.centre - 1)
        modes = np.column_stack([np.ones(80), slopes])
        return measurements + np.outer(modes[:, mode], (0, 0, size))

    points = CAMERA.rays(spoilt(earlier))[:, 1:]
    matches = FrameMatches(points, np.zeros(80), spoilt(later), variances, np.ones(80))
    error = local(STEP, fit_motion(CAMERA, matches, random).earlier_from_later)
    jacobian = disparity_jacobian(CAMERA, STEP, rays[:, 1:].copy(), later, variances)
    assert size * jacobian[:, mode] == pytest.approx(error, abs=0.02 * np.abs(error).max())
