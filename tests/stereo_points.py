"""A stereo camera and synthetic points, for testing the stereo estimators without pictures."""

import numpy as np

from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import inverse, mounting, retract

CAMERA = StereoCamera(160.0, (159.5, 119.5), 0.088, mounting((0.15, 0.04, 0.6), (2, 8, -3)))
STEP = retract(np.eye(4), np.array([0.1, 0.01, -0.005, 0.004, -0.01, 0.03]))
SIGMA = 0.1


def scattered(random, count):
    """Measurements all over the picture, and their homogeneous points."""
    measurements = random.uniform((20, 20, 2.5), (300, 220, 10), (count, 3))
    return measurements, CAMERA.rays(measurements)


def measured(rays, pose, random=None):
    exact = CAMERA.measure(rays @ inverse(pose).T)
    return exact if random is None else random.normal(exact, SIGMA)
