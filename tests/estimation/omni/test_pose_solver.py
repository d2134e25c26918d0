import numpy as np
import pytest

from robot_runtime.estimation.omni.landmarks import INVERSE_DEPTH, new_landmarks
from robot_runtime.estimation.omni.measurements import measurements_of
from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.estimation.omni.pose_solver import solve_pose
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.sim3 import with_covariance
from robot_runtime.geometry.two_views import tangents

FOCAL, NOISE, COUNT = 140.0, 0.3, 60
CAMERA = retract(np.eye(4), np.array([0.5, -0.2, 0.05, 0.02, -0.03, 0.2]))
WIDE_PRIOR = with_covariance(np.eye(4), np.eye(6))


class Scene:
    """Landmarks anchored at the origin, whose depths are `depth_error` wrong, seen from CAMERA."""

    def __init__(self, seed, depth_error):
        random = np.random.default_rng(seed)
        rays = random.normal(size=(COUNT, 3))
        rays /= lengths(rays)[:, None]
        self.inverse_depths = random.uniform(0.1, 0.5, COUNT)
        seen = (rays / self.inverse_depths[:, None] - CAMERA[:3, 3]) @ CAMERA[:3, :3]
        angle = PARAMETERS.pose_noise_factor * NOISE / FOCAL
        seen = seen / lengths(seen)[:, None] + random.normal(0, angle, seen.shape)
        seen /= lengths(seen)[:, None]
        self.measurements = measurements_of(seen, FOCAL * tangents(seen), NOISE)
        self.sigmas = depth_error * self.inverse_depths
        self.table = new_landmarks(np.eye(4), rays, random.normal(self.inverse_depths, self.sigmas))

    def solve(self, prior=WIDE_PRIOR):
        return solve_pose(self.table, self.sigmas, self.measurements, np.zeros(2), prior)


@pytest.mark.parametrize("depth_error", [0.0, 0.05])
def test_the_covariance_is_consistent(depth_error):
    nees = []
    for seed in range(40):
        camera = Scene(seed, depth_error).solve().camera
        error = local(camera.pose, CAMERA)
        nees.append(error @ np.linalg.solve(camera.covariance[:6, :6], error) / 6)
    assert 0.6 < np.mean(nees) < 1.3


def test_outliers_are_found_and_the_depths_improve():
    scene = Scene(0, 0.1)
    scene.measurements[:6] = scene.measurements[6:12]
    solution = scene.solve()
    assert not solution.inliers[:6].any()
    assert solution.inliers[6:].mean() > 0.95
    before, after = (
        np.abs(table[6:, INVERSE_DEPTH] - scene.inverse_depths[6:]).mean()
        for table in (scene.table, solution.table)
    )
    assert after < 0.7 * before


def test_the_rays_overrule_a_confident_but_wrong_prior():
    wrong = retract(CAMERA, np.array([0.2, 0, 0, 0, 0, 0]))
    solution = Scene(1, 0.02).solve(with_covariance(wrong, 0.01**2 * np.eye(6)))
    assert np.abs(local(solution.camera.pose, CAMERA)).max() < 0.01
    assert solution.prior_chi2 == pytest.approx(20**2, rel=0.15)
