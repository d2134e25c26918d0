"""The Jacobians of triangulation, reprojection and the bundle, against numerical ones."""

import numpy as np
import pytest
from numerics import dense, numerical_jacobian
from stereo_points import CAMERA, STEP, measured, scattered

from robot_runtime.estimation.stereo.bundle import BundleObservations, StereoBundle
from robot_runtime.estimation.stereo.reprojection import RESIDUAL, WIDTH, reproject
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import inverse, retract
from robot_runtime.geometry.se3 import pose_from_planar as planar
from robot_runtime.messages import Map


def test_the_reprojection_jacobians():
    pose, point, rows = (
        retract(STEP, np.full(6, 0.1)),
        np.array([0.3, -0.2, 0.4]),
        np.empty((3, WIDTH)),
    )

    def residual(change):
        view = inverse(retract(pose, change[:6]))
        assert reproject(CAMERA.optics, view, point + change[6:], np.zeros(3), rows)
        return rows[:, RESIDUAL].copy()

    numerical = numerical_jacobian(residual, np.zeros(9))
    assert residual(np.zeros(9)) == pytest.approx(measured(np.append(1, point)[None], pose)[0])
    assert rows[:, :RESIDUAL] == pytest.approx(numerical, abs=1e-5)


def test_a_point_has_the_covariance_of_the_paper_with_its_signs():
    """Herath's equation 5. Its u and v grow to the left and upwards, which makes all signs plus."""
    level, measurement = StereoCamera(160.0, (0.0, 0.0), 0.088, np.eye(4)), np.array([-40, 25, 4.0])
    jacobian, (u, v, d) = level.triangulate(measurement[None])[1][0], measurement * (-1, -1, 1)
    along = np.array([160, u, v]) * 1.5 / d
    paper = (0.088 / d) ** 2 * (np.outer(along, along) + np.diag([0, 1, 1]))
    assert jacobian @ np.diag([1, 1, 1.5**2]) @ jacobian.T == pytest.approx(paper)
    numerical = numerical_jacobian(lambda m: CAMERA.triangulate(m[None])[0][0], measurement)
    assert CAMERA.triangulate(measurement[None])[1][0] == pytest.approx(numerical, abs=1e-6)


def test_the_bundle_jacobians():
    random = np.random.default_rng(9)
    poses = np.array([planar((0.2 * k, 0.02 * k, 0.05 * k)) for k in range(3)])
    rays = scattered(random, 4)[1] @ CAMERA.robot_from_camera.T
    measurements = np.vstack([measured(rays, pose @ CAMERA.robot_from_camera) for pose in poses])
    views, ids = np.repeat(range(3), 4), np.tile(range(4), 3)
    loaded = Map(0.0, np.arange(2), rays[:2, :3] / rays[:2, 3:], np.zeros((2, 3, 3)))
    bundle = StereoBundle(
        CAMERA, poses, BundleObservations(views, ids, measurements, np.ones((12, 3))), True, loaded
    )
    size, rows = bundle.equations.size, bundle.linearise(bundle.initial)
    analytic = [
        dense(*pair, size) for pair in zip(bundle.equations._indices, rows.jacobians, strict=True)
    ]

    def residuals(step):
        return np.concatenate(bundle.linearise(bundle.retract(bundle.initial, step)).residuals)

    assert rows.cost < 1e-12
    assert np.vstack(analytic) == pytest.approx(
        numerical_jacobian(residuals, np.zeros(size)), abs=1e-3
    )
