"""RANSAC for a planar pose."""

import numpy as np
from stereo_points import CAMERA, SIGMA, scattered

from robot_runtime.estimation.stereo.planar_ransac import StereoCorrespondences, ransac_planar_pose
from robot_runtime.geometry.se3 import pose_from_planar as planar


def test_a_pose_is_found_among_mostly_wrong_matches():
    random, pose = np.random.default_rng(7), (4.0, -2.0, 2.5)
    measurements, rays = scattered(random, 40)
    rays = rays @ (planar(pose) @ CAMERA.robot_from_camera).T
    points, ids = rays[:, :3] / rays[:, 3:], np.arange(40)
    points[15:] = random.permutation(points[15:]) + random.normal(0, 0.3, (25, 3))
    matches = StereoCorrespondences(
        ids, random.normal(measurements, SIGMA), ids, points, np.zeros((40, 3, 3))
    )
    found = ransac_planar_pose(CAMERA, matches, np.full(3, SIGMA**2), random)
    assert found.inliers.max() < 15 and len(found.inliers) >= 13
    assert (np.abs(found.pose - pose) < 4 * np.sqrt(found.covariance.diagonal())).all()
