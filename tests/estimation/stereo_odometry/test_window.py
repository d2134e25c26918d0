"""The sliding window, and the integration of its increments."""

import numpy as np
import pytest
from stereo_points import CAMERA, SIGMA, STEP, measured, scattered

from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo_odometry.integrator import IntegratedPose
from robot_runtime.estimation.stereo_odometry.motion_fit import CameraMotionPrior
from robot_runtime.estimation.stereo_odometry.window import DisparityOffset, StereoWindow
from robot_runtime.geometry.se3 import inverse, local, retract


def window_after(random, keyframes, offset, true_offset=0.0):
    """The window, and the covariance of its newest increment."""
    _, rays = scattered(random, 60)
    ids = np.arange(60)

    def observations(pose):
        measurements = measured(rays, pose, random) + np.array([0, 0, true_offset])
        return StereoObservations(ids, measurements, np.full((60, 3), SIGMA**2))

    pose = np.eye(4)
    window = StereoWindow(CAMERA, pose, offset)
    window.add_points(observations(pose))
    for _ in range(keyframes):
        pose = pose @ STEP
        guess = retract(pose, random.normal(0, 1e-3, 6))
        window.add_keyframe(guess, CameraMotionPrior(STEP, np.ones(6)), observations(pose))
        solution = window.optimise(ids)
    return window, solution.increment_covariance


def test_the_window_is_consistent_and_better_than_one_step():
    random, squares, sizes = np.random.default_rng(3), [], {1: [], 7: []}
    for views in (1, 7) * 40:
        window, covariance = window_after(random, views, DisparityOffset())
        error = local(inverse(window.poses[-2]) @ window.poses[-1], STEP)
        squares.append(error @ np.linalg.solve(covariance, error) / 6)
        sizes[views].append(np.linalg.norm(error[:3]))
    assert 0.6 < np.mean(squares) < 1.4
    assert np.mean(sizes[7]) < np.mean(sizes[1])


def test_the_window_finds_an_offset_in_the_disparities():
    offset = DisparityOffset()
    window_after(np.random.default_rng(4), 8, offset, true_offset=0.4)
    assert offset.pixels == pytest.approx(0.4, abs=0.08)


def test_the_integrated_pose_is_consistent_over_random_steps():
    random, noise = np.random.default_rng(5), np.diag([0.01, 0.01, 0.01, 0.02, 0.02, 0.02]) ** 2
    integrated, squares = IntegratedPose(), []
    for _ in range(20):
        integrated = integrated.after(Increment(STEP, noise, source="visual"))
    for _ in range(150):
        pose = np.eye(4)
        for change in random.normal(0, np.sqrt(noise.diagonal()), (20, 6)):
            pose = retract(pose @ STEP, change)
        squares.append(integrated.chi2(pose, np.zeros((6, 6))) / 6)
    assert 0.75 < np.mean(squares) < 1.15
