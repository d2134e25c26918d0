"""The motion between two frames."""

import numpy as np
import pytest
from stereo_points import CAMERA, SIGMA, STEP, measured, scattered

from robot_runtime.estimation.stereo.regions import region_votes
from robot_runtime.estimation.stereo_odometry.motion_fit import (
    FrameMatches,
    fit_motion,
    fit_rejecting,
    fit_rigid,
)
from robot_runtime.geometry.se3 import local


def test_the_papers_fit_drops_wrong_matches():
    random = np.random.default_rng(0)
    later, ones = random.uniform(-2, 2, (100, 3)), np.ones(100)
    earlier = random.normal(later @ STEP[:3, :3].T + STEP[:3, 3], 0.002)
    earlier[:4] += 1.0
    assert np.abs(fit_rigid(earlier, later, ones) - STEP).max() > 0.02
    assert fit_rejecting(earlier, later, ones) == pytest.approx(STEP, abs=1e-3)


def matches_of(rays, measurements):
    variances, votes = (
        np.full(measurements.shape, SIGMA**2),
        region_votes(measurements, CAMERA.focal),
    )
    return FrameMatches(rays[:, 1:].copy(), np.zeros(len(rays)), measurements, variances, votes)


def test_the_covariance_of_a_motion_is_consistent():
    random, squares = np.random.default_rng(1), []
    for _ in range(100):
        rays = scattered(random, 40)[1]
        motion = fit_motion(CAMERA, matches_of(rays, measured(rays, STEP, random)), random)
        error = local(motion.earlier_from_later, STEP)
        squares.append(error @ motion.information @ error / 6)
    assert 0.7 < np.mean(squares) < 1.3


def test_a_walker_with_most_of_the_corners_is_outvoted():
    random = np.random.default_rng(2)
    world, walker = scattered(random, 40)[1], random.uniform((130, 20, 9), (190, 200, 10), (90, 3))
    measurements = np.vstack([measured(world, STEP, random), walker])  # who keeps pace
    motion = fit_motion(
        CAMERA, matches_of(np.vstack([world, CAMERA.rays(walker)]), measurements), random
    )
    assert np.abs(local(motion.earlier_from_later, STEP)).max() < 0.002
    assert motion.inliers.max() < len(world)
