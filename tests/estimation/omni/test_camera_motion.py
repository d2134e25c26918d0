from collections import Counter

import numpy as np
from numerics import numerical_jacobian

from robot_runtime.estimation.motion.model import UNCALIBRATED
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.geometry.se3 import local, mounting
from robot_runtime.messages import Velocity


def increment(calibration):
    """From 0.5 to 1.3 s, into a turn. The odometry arrives only just ahead of each frame."""
    odometry = OdometryBuffer(Counter())
    motion = CameraMotion(odometry, 1.0, None, mounting((0.2, 0.0, 0.7), (0, 0, 0)))
    for tick in range(67):
        odometry.add(Velocity(tick / 50, 0.5, 0.8 if tick > 40 else 0.0))
        stamp = (tick - 1) / 50
        if stamp == 0.5:
            motion.restart(stamp, calibration)
        elif stamp > 0.5 and tick % 5 == 1:
            motion.advance(stamp)
    return motion.since_keyframe()


def test_the_jacobian_in_the_calibration_holds_across_frames():
    at = increment(UNCALIBRATED)
    numerical = numerical_jacobian(lambda each: local(at.pose, increment(each).pose), UNCALIBRATED)
    assert np.allclose(at.jacobian, numerical, atol=0.04)
    assert np.abs(numerical).max(axis=0).min() > 0.3
