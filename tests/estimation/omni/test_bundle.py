import numpy as np
import pytest
from numerics import numerical_jacobian

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.estimation.omni import landmarks as omni_landmarks
from robot_runtime.estimation.omni.bundle import BundleEdges, adjust_bundle
from robot_runtime.estimation.omni.measurements import measurements_of
from robot_runtime.estimation.omni_smoother.schur import covariance_roots
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import retract
from robot_runtime.geometry.sim3 import (
    between,
    between_factor,
    from_tangents,
    to_tangents,
    whiteners,
)

MODEL = mirror_model(OmniSettings(centre=(320, 240), radii=(62, 228), xi=1, focal=140))


def jacobian_of(function, size):
    return numerical_jacobian(lambda step: function(step).ravel(), np.zeros(size))


def observe(poses, points, random, noise, shift=(0.0, 0.0)):
    cameras, landmarks = np.indices((len(poses), len(points))).reshape(2, -1)
    towards = points[landmarks] - poses[cameras, :3, 3]
    pixels, shown = MODEL.pixels(np.einsum("nij,ni->nj", poses[cameras, :3, :3], towards))
    rays = MODEL.rays(pixels + shift + random.normal(0, noise, pixels.shape))[0]
    return omni_landmarks.RayObservations(
        cameras, landmarks, measurements_of(rays, MODEL.pixel_jacobians(rays), 1.0)
    )[shown]


def test_tangents_match_those_of_rigid_poses_and_come_back():
    tangents = np.random.default_rng(0).normal(0, 0.8, (5, 7))
    assert to_tangents(from_tangents(tangents)) == pytest.approx(tangents)
    assert from_tangents(tangents[0, :6]) == pytest.approx(retract(np.eye(4), tangents[0, :6]))


@pytest.mark.parametrize("width", [6, 7])
def test_the_jacobian_of_an_edge(width):
    random = np.random.default_rng(1)
    first, second = from_tangents(random.normal(0, 0.7, (2, 1, width)))
    given = between(first, second), random.normal(size=(1, width, width))

    def residuals(step):
        a, b = from_tangents(step.reshape(2, width))
        return between_factor(first @ a, second @ b, *given)[0]

    expected = jacobian_of(residuals, 2 * width)
    assert between_factor(first, second, *given)[1][0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("inverse_depth", "euclidean"), [(0.4, 0), (0.0, 0), (-0.02, 0), (0.4, 1)])
def test_the_jacobians_of_an_observation_and_of_the_prior(inverse_depth, euclidean):
    random = np.random.default_rng(2)
    first, pose = from_tangents(random.normal(0, 0.15, (2, 6)))
    ray = np.array([[0.6, 0.0, -0.8]])
    table = omni_landmarks.new_landmarks(first, ray, np.array([inverse_depth]), np.array([0.5]))
    table[:, omni_landmarks.EUCLIDEAN] = euclidean
    seen = omni_landmarks.RayObservations(
        np.zeros(1, int), np.zeros(1, int), measurements_of(ray, MODEL.pixel_jacobians(ray), 1.0)
    )

    def rows(step):
        landmark = omni_landmarks.retract_landmarks(table, step[None, 6:9].copy())
        return omni_landmarks.observation_rows(
            retract(pose, step[:6])[None], landmark, step[9:], seen, 0.5, 1e9
        )

    expected = jacobian_of(lambda step: rows(step)[0], 11)
    assert rows(np.zeros(11))[1] == pytest.approx(expected, abs=1e-5)
    prior = jacobian_of(
        lambda step: omni_landmarks.depth_prior_rows(
            omni_landmarks.retract_landmarks(table, step[None])
        )[0],
        3,
    )
    assert omni_landmarks.depth_prior_rows(table)[1] == pytest.approx(prior, abs=1e-6)


def test_adjustment_finds_the_poses_the_points_and_the_centre_despite_outliers():
    random = np.random.default_rng(3)
    poses = [np.eye(4)]
    for _ in range(14):
        poses.append(
            retract(poses[-1], np.array([0.4, 0, 0, 0, 0, 0.3]) + random.normal(0, 0.03, 6))
        )
    poses, points = np.array(poses), random.normal(0, (4, 4, 1), (120, 3))
    points[:10] *= 1e5
    observations = observe(poses, points, random, 0.2, shift=(0.8, -0.5))
    wrong = np.flatnonzero(
        (random.random(len(observations.poses)) < 0.03) & (observations.poses > 0)
    )
    observations.measurements[wrong] = observations.measurements[random.permutation(wrong)]
    steps = between(poses[:-1], poses[1:])
    edges = BundleEdges(
        np.arange(14), np.arange(1, 15), steps, np.tile(0.02**2 * np.eye(6), (14, 1, 1))
    )
    guess = poses @ from_tangents(random.normal(0, 0.01, (15, 6)) * (np.arange(15) > 0)[:, None])
    result = adjust_bundle(guess, observations, edges, 0.2)
    assert np.abs(to_tangents(between(poses, result.poses))).max() < 0.006
    assert result.centre == pytest.approx((0.8, -0.5), abs=0.1)
    assert len(result.ids) > 90
    assert result.ids.min() >= 10  # those at infinity are given no place
    assert np.median(np.linalg.norm(result.positions - points[result.ids], axis=1)) < 0.02


def test_the_roots_of_landmarks_match_lapack():
    rows = np.random.default_rng(0).normal(size=(4, 5, 3))
    informations = rows.swapaxes(1, 2) @ rows
    assert np.allclose(covariance_roots(informations), whiteners(informations))
    assert np.isnan(covariance_roots(-informations)).all()
