"""The stereo EKF and its keyframes."""

from collections import Counter

import numpy as np
import pytest
from numerics import numerical_jacobian
from stereo_points import CAMERA, SIGMA, measured, scattered

from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.stereo_ekf.filter import StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap
from robot_runtime.estimation.stereo_ekf.measurement_model import CAMERA_STATES
from robot_runtime.geometry.se3 import pose_from_planar as planar
from robot_runtime.messages import Odometry


def new_filter():
    path = OdometryBuffer(Counter())
    for time in np.arange(0, 5, 0.1):
        path.add(Odometry(time, time, 0.0, 0.0))
    return StereoEkf(CAMERA, path, 1.0, 10, Counter())


def test_the_filter_jacobians():
    ekf, point = new_filter(), np.array([3.0, 2.5, 1.2])
    ekf.state.mean[:3] = start = np.array([1.0, 0.5, 0.7])

    def expected(change):
        ekf.state.mean[CAMERA_STATES] = np.append(start, np.zeros(3)) + change[:6]
        return ekf.project((point + change[6:])[None])[0][0]

    numerical = numerical_jacobian(expected, np.zeros(9))
    plain = measured(np.append(point, 1)[None], planar(start) @ CAMERA.robot_from_camera)[0]
    assert expected(np.zeros(9)) == pytest.approx(plain)
    assert ekf.project(point[None])[1][0] == pytest.approx(numerical, abs=1e-5)


def test_merging_keyframes_moves_no_landmark_and_loses_no_covariance():
    random, results = np.random.default_rng(8), []
    measurements = scattered(random, 3)[0]
    for capacity in (2, 10):
        ekf = new_filter()
        keyframe_map = EkfKeyframeMap(ekf, capacity, [])
        landmarks = np.zeros(3, keyframe_map.landmarks.dtype)
        for time in (0.0, 2.4, 4.8):
            ekf.predict(time)
            keyframe_map.choose_anchor_keyframe()
            slots = ekf.add_points(measurements, np.full((3, 3), SIGMA**2))
            keyframe_map.store(slots, landmarks, np.zeros(0, np.int64), np.zeros((0, 3)))
            for slot in slots.tolist():
                ekf.marginalise(slot)
        assert len(keyframe_map.poses) == min(capacity, 3)
        results.append(keyframe_map.marginals(keyframe_map.landmarks))
    assert results[0][0] == pytest.approx(results[1][0])
    assert results[0][1] == pytest.approx(results[1][1], rel=0.05, abs=1e-4)


def test_a_landmark_replaces_a_stale_neighbour_once_and_a_fresh_one_never():
    ekf = new_filter()
    keyframe_map = EkfKeyframeMap(ekf, 2, [])
    ekf.predict(0.0)
    keyframe_map.choose_anchor_keyframe()
    three = np.array([[100.0, 100, 8], [200, 100, 8], [150, 180, 8]])
    slots = ekf.add_points(three[[0, 1, 0, 1, 1, 2]], np.full((6, 3), SIGMA**2))
    landmarks = np.zeros(6, keyframe_map.landmarks.dtype)
    landmarks["id"] = range(6)
    keyframe_map.store(slots[:2], landmarks[:2], np.zeros(0, np.int64), np.zeros((0, 3)))
    for _ in range(4):
        keyframe_map.record_search(sought=np.array([1]), found=np.zeros(0, np.int64))
    keyframe_map.store(slots[2:], landmarks[2:], np.arange(2), ekf.means(slots[:2]))
    assert keyframe_map.landmarks["id"].tolist() == [0, 3, 5]
    assert keyframe_map.travel_since_seen(np.arange(3)).tolist() == [0, 0, 0]
