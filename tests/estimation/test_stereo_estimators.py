"""The stereo estimators on measurements that are made up, with no pictures."""

from collections import Counter

import numpy as np
import pytest
from numerics import dense, numerical_jacobian, random_covariance

from robot_runtime.estimation.core.ekf import whitener
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.stereo.bundle import BundleObservations, StereoBundle
from robot_runtime.estimation.stereo.planar_ransac import StereoCorrespondences, ransac_planar_pose
from robot_runtime.estimation.stereo.regions import region_votes
from robot_runtime.estimation.stereo.reprojection import RESIDUAL, WIDTH, reproject
from robot_runtime.estimation.stereo_ekf import validation
from robot_runtime.estimation.stereo_ekf.filter import SEEN_FROM, StereoEkf
from robot_runtime.estimation.stereo_ekf.keyframes import EkfKeyframeMap
from robot_runtime.estimation.stereo_odometry.integrator import PoseIntegrator
from robot_runtime.estimation.stereo_odometry.motion_fit import (
    Matches,
    fit_motion,
    fit_rejecting,
    fit_rigid,
)
from robot_runtime.estimation.stereo_odometry.window import DisparityOffset, StereoWindow
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import inverse, local, mounting, retract
from robot_runtime.geometry.se3 import pose_from_planar as planar
from robot_runtime.messages import Map, Odometry

CAMERA = StereoCamera(160.0, (159.5, 119.5), 0.088, mounting((0.15, 0.04, 0.6), (2, 8, -3)))
STEP = retract(np.eye(4), np.array([0.1, 0.01, -0.005, 0.004, -0.01, 0.03]))
SIGMA = 0.1


def scattered(random, count):
    """Measurements all over the picture, and their homogeneous points."""
    measurements = random.uniform((20, 20, 2.5), (300, 220, 10), (count, 3))
    return measurements, CAMERA.rays(measurements)


def seen(rays, pose, random=None):
    exact = CAMERA.measure(rays @ inverse(pose).T)
    return exact if random is None else random.normal(exact, SIGMA)


def new_filter(room=40):
    path = OdometryBuffer(Counter())
    for time in np.arange(0, 5, 0.1):
        path.add(Odometry(time, time, 0.0, 0.0))
    return StereoEkf(CAMERA, path, 1.0, room, Counter())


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
    assert residual(np.zeros(9)) == pytest.approx(seen(np.append(1, point)[None], pose)[0])
    assert rows[:, :RESIDUAL] == pytest.approx(numerical, abs=1e-5)


def test_the_filter_jacobians():
    estimator, point = new_filter(), np.array([3.0, 2.5, 1.2])
    estimator.state.mean[:3] = start = np.array([1.0, 0.5, 0.7])

    def expected(change):
        estimator.state.mean[SEEN_FROM] = np.append(start, np.zeros(3)) + change[:6]
        return estimator.expect((point + change[6:])[None])[0][0]

    numerical = numerical_jacobian(expected, np.zeros(9))
    plain = seen(np.append(point, 1)[None], planar(start) @ CAMERA.robot_from_camera)[0]
    assert expected(np.zeros(9)) == pytest.approx(plain)
    assert estimator.expect(point[None])[1][0] == pytest.approx(numerical, abs=1e-5)


def test_a_point_has_the_covariance_of_the_paper_with_its_signs():
    """Herath's equation 5. Its u and v grow to the left and upwards, which makes all signs plus."""
    level, measurement = StereoCamera(160.0, (0.0, 0.0), 0.088, np.eye(4)), np.array([-40, 25, 4.0])
    slopes, (u, v, d) = level.triangulate(measurement[None])[1][0], measurement * (-1, -1, 1)
    along = np.array([160, u, v]) * 1.5 / d
    paper = (0.088 / d) ** 2 * (np.outer(along, along) + np.diag([0, 1, 1]))
    assert slopes @ np.diag([1, 1, 1.5**2]) @ slopes.T == pytest.approx(paper)
    numerical = numerical_jacobian(lambda m: CAMERA.triangulate(m[None])[0][0], measurement)
    assert CAMERA.triangulate(measurement[None])[1][0] == pytest.approx(numerical, abs=1e-6)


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
    return Matches(rays[:, 1:].copy(), np.zeros(len(rays)), measurements, variances, votes)


def test_the_covariance_of_a_motion_is_honest():
    random, squares = np.random.default_rng(1), []
    for _ in range(100):
        rays = scattered(random, 40)[1]
        motion = fit_motion(CAMERA, matches_of(rays, seen(rays, STEP, random)), random)
        error = local(motion.earlier_from_later, STEP)
        squares.append(error @ motion.information @ error / 6)
    assert 0.7 < np.mean(squares) < 1.3


def test_a_walker_with_most_of_the_corners_is_outvoted():
    random = np.random.default_rng(2)
    world, walker = scattered(random, 40)[1], random.uniform((130, 20, 9), (190, 200, 10), (90, 3))
    measurements = np.vstack([seen(world, STEP, random), walker])  # who keeps pace
    motion = fit_motion(
        CAMERA, matches_of(np.vstack([world, CAMERA.rays(walker)]), measurements), random
    )
    assert np.abs(local(motion.earlier_from_later, STEP)).max() < 0.002
    assert motion.agreeing.max() < len(world)


def window_after(random, views, offset=0.0):
    """Returns it, and the covariance of its newest step."""
    rays, pose, ids = scattered(random, 60)[1], np.eye(4), np.arange(60)
    window, variances = StereoWindow(CAMERA, pose, DisparityOffset()), np.full((60, 3), SIGMA**2)
    window.add_points(ids, seen(rays, pose, random) + np.array([0, 0, offset]), variances)
    for _ in range(views):
        pose = pose @ STEP
        guess, measurements = retract(pose, random.normal(0, 1e-3, 6)), seen(rays, pose, random)
        measurements[:, 2] += offset
        window.add_view(guess, (STEP, np.ones(6)), ids, measurements, variances)
        covariance, _ = window.adjust()
    return window, covariance


def test_the_window_is_honest_and_better_than_one_step():
    random, squares, sizes = np.random.default_rng(3), [], {1: [], 7: []}
    for views in (1, 7) * 40:
        window, covariance = window_after(random, views)
        error = local(inverse(window.poses[-2]) @ window.poses[-1], STEP)
        squares.append(error @ np.linalg.solve(covariance, error) / 6)
        sizes[views].append(np.linalg.norm(error[:3]))
    assert 0.6 < np.mean(squares) < 1.4
    assert np.mean(sizes[7]) < np.mean(sizes[1])


def test_the_window_finds_an_offset_in_the_disparities():
    window, _ = window_after(np.random.default_rng(4), 8, offset=0.4)
    assert window.offset.pixels == pytest.approx(0.4, abs=0.08)


def test_drift_is_honest_about_random_steps():
    random, noise = np.random.default_rng(5), np.diag([0.01, 0.01, 0.01, 0.02, 0.02, 0.02]) ** 2
    drift, squares = PoseIntegrator(), []
    for _ in range(20):
        drift = drift.after(STEP, noise, by_wheels=False)
    for _ in range(150):
        pose = np.eye(4)
        for change in random.normal(0, np.sqrt(noise.diagonal()), (20, 6)):
            pose = retract(pose @ STEP, change)
        squares.append(drift.surprise(pose, np.zeros((6, 6))) / 6)
    assert 0.75 < np.mean(squares) < 1.15


def test_the_validation_kernels_agree_with_plain_conditioning():
    random = np.random.default_rng(6)
    spread, residuals = random_covariance(random, 12), random.normal(size=12)

    def plain(index, given):
        own, rest = 3 * index + np.arange(3), (3 * np.array(given, int)[:, None] + range(3)).ravel()
        gain = spread[np.ix_(own, rest)] @ np.linalg.inv(spread[np.ix_(rest, rest)])
        error = residuals[own] - gain @ residuals[rest]
        return error @ np.linalg.solve(
            spread[np.ix_(own, own)] - gain @ spread[np.ix_(rest, own)], error
        )

    assert validation.gate(residuals, spread) == pytest.approx([plain(i, []) for i in range(4)])
    after = validation.misfits_after(3, residuals, spread)
    assert after[:3] == pytest.approx([plain(i, [3]) for i in range(3)])
    among = validation.misfits_among(residuals, whitener(spread, np.zeros(12)))
    assert among == pytest.approx([plain(i, [j for j in range(4) if j != i]) for i in range(4)])


def test_validation_finds_what_the_poses_doubt_hides_from_a_gate():
    shared, residuals = np.tile([1.0, 0, 0], 10), np.tile([4.0, 0, 0], 10)
    spread, residuals[0] = 25 * np.outer(shared, shared) + 0.1 * np.eye(30), -2.0
    assert (validation.gate(residuals, spread) < 1).all()
    agreeing = validation.validate(residuals, spread, np.ones(10), np.arange(10))
    assert agreeing.tolist() == [False] + [True] * 9


def test_a_pose_is_found_among_mostly_wrong_pairings():
    random, pose = np.random.default_rng(7), (4.0, -2.0, 2.5)
    measurements, rays = scattered(random, 40)
    rays = rays @ (planar(pose) @ CAMERA.robot_from_camera).T
    points, ids = rays[:, :3] / rays[:, 3:], np.arange(40)
    points[15:] = random.permutation(points[15:]) + random.normal(0, 0.3, (25, 3))
    pairings = StereoCorrespondences(
        ids, random.normal(measurements, SIGMA), ids, points, np.zeros((40, 3, 3))
    )
    found = ransac_planar_pose(CAMERA, pairings, np.full(3, SIGMA**2), random)
    assert found.inliers.max() < 15 and len(found.inliers) >= 13
    assert (np.abs(found.pose - pose) < 4 * np.sqrt(found.covariance.diagonal())).all()


def test_merging_places_moves_no_landmark_and_loses_no_doubt():
    random, results = np.random.default_rng(8), []
    measurements = scattered(random, 3)[0]
    for most in (2, 10):
        estimator = new_filter()
        places = EkfKeyframeMap(estimator, most, [])
        landmarks = np.zeros(3, places.table.rows.dtype)
        for time in (0.0, 2.4, 4.8):
            estimator.advance(time)
            places.settle()
            slots = estimator.add_points(measurements, np.full((3, 3), SIGMA**2))
            places.store(slots, landmarks, np.zeros(0, np.int64), np.zeros((0, 3)))
            for slot in slots.tolist():
                estimator.release(slot)
        assert len(places.slots) == min(most, 3)
        results.append(places.in_map(places.table.rows))
    assert results[0][0] == pytest.approx(results[1][0])
    assert results[0][1] == pytest.approx(results[1][1], rel=0.05, abs=1e-4)


def test_a_landmark_replaces_a_stale_rival_once_and_a_fresh_one_never():
    estimator = new_filter()
    places = EkfKeyframeMap(estimator, 2, [])
    estimator.advance(0.0)
    places.settle()
    three = np.array([[100.0, 100, 8], [200, 100, 8], [150, 180, 8]])
    slots = estimator.add_points(three[[0, 1, 0, 1, 1, 2]], np.full((6, 3), SIGMA**2))
    landmarks = np.zeros(6, places.table.rows.dtype)
    landmarks["id"] = range(6)
    places.store(slots[:2], landmarks[:2], np.zeros(0, np.int64), np.zeros((0, 3)))
    places.table.rows["misses"][1] = 99
    places.store(slots[2:], landmarks[2:], np.arange(2), estimator.points(slots[:2]))
    assert places.table.rows["id"].tolist() == [0, 3, 5] and len(places.seen_at) == 3


def test_the_bundle_jacobians():
    random = np.random.default_rng(9)
    poses = np.array([planar((0.2 * k, 0.02 * k, 0.05 * k)) for k in range(3)])
    rays = scattered(random, 4)[1] @ CAMERA.robot_from_camera.T
    measurements = np.vstack([seen(rays, pose @ CAMERA.robot_from_camera) for pose in poses])
    views, ids = np.repeat(range(3), 4), np.tile(range(4), 3)
    loaded = Map(0.0, np.arange(2), rays[:2, :3] / rays[:2, 3:], np.zeros((2, 3, 3)))
    bundle = StereoBundle(
        CAMERA, poses, BundleObservations(views, ids, measurements, np.ones((12, 3))), True, loaded
    )
    size, rows = bundle.equations.size, bundle.linearise(bundle.start)
    analytic = [
        dense(*pair, size) for pair in zip(bundle.equations._indices, rows.jacobians, strict=True)
    ]

    def residuals(step):
        return np.concatenate(bundle.linearise(bundle.retract(bundle.start, step)).residuals)

    assert rows.cost < 1e-12
    assert np.vstack(analytic) == pytest.approx(
        numerical_jacobian(residuals, np.zeros(size)), abs=1e-3
    )
