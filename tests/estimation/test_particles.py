import numpy as np
import pytest
from numerics import numerical_jacobian, random_covariance

from robot_runtime.estimation.fastslam.classes import Classes
from robot_runtime.estimation.fastslam.cloud import Cloud, Sightings
from robot_runtime.estimation.fastslam.consensus import Consensus
from robot_runtime.estimation.fastslam.rays import cast, foresee, points_of, recast
from robot_runtime.geometry.arrays import one_to_one
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import inverse, mounting, pose_from_planar, retract

CAMERA = StereoCamera(160.0, (159.5, 119.5), 0.088, mounting((0.15, 0.04, 0.6), (2.0, 10.0, 25.0)))
START, LATER = np.array([1.0, -2.0, 0.7]), np.array([1.1, -1.9, 0.75])
SEEN = np.random.default_rng(0).uniform((30, 30, 2), (290, 210, 10), (40, 3))
VARIANCES = np.tile([0.3, 0.2, 0.1], (40, 1)) ** 2
ANCHORS, RAYS, COVARIANCES = cast(CAMERA, START, SEEN, VARIANCES)
NO_SHIFTS = np.zeros((40, 3))


def foreseen(pose, rays=RAYS, shifts=NO_SHIFTS):
    return foresee(CAMERA.optics, CAMERA.camera_from_robot, pose, ANCHORS, rays.copy(), shifts)


def filled_cloud(count, spread):
    """Each particle has its own pose and map."""
    random = np.random.default_rng(1)
    cloud, slots = Cloud(CAMERA, count, random), np.arange(40)
    cloud.poses[:] = LATER + spread * random.normal(size=(count, 3))
    cloud.fill(slots, RAYS[:, None] + spread * random.normal(size=(40, count, 3)), COVARIANCES)
    seen = foreseen(LATER)[0] + random.normal(size=(40, 3)) * VARIANCES**0.5
    return cloud, Sightings(slots, ANCHORS, seen, VARIANCES, NO_SHIFTS)


def test_a_ray_is_seen_where_it_was_cast_with_the_same_error():
    expected, _, by_ray = foreseen(START)
    assert np.allclose(expected, SEEN)
    assert np.allclose(by_ray @ COVARIANCES @ by_ray.swapaxes(1, 2), np.diag(VARIANCES[0]))
    robot_points = np.column_stack([CAMERA.triangulate(SEEN)[0], np.ones(40)])
    points = robot_points @ pose_from_planar(tuple(START)).T
    assert np.allclose(points_of(ANCHORS, RAYS, COVARIANCES)[0], points[:, :3])


def test_a_particle_sees_its_new_landmarks_as_they_were_measured():
    rays = recast(ANCHORS, RAYS, START, np.array([START, LATER]))
    assert np.allclose(rays[:, 0], RAYS)
    assert np.allclose(foreseen(LATER, rays[:, 1])[0], SEEN)


def test_the_slopes_in_the_pose_the_ray_and_the_tilt():
    _, by_pose, by_ray = foreseen(LATER)
    numerical = numerical_jacobian(lambda pose: foreseen(pose)[0].ravel(), LATER)
    assert np.allclose(by_pose.reshape(-1, 3), numerical, atol=1e-5)
    numerical = numerical_jacobian(lambda by: foreseen(LATER, RAYS + by)[0].ravel(), np.zeros(3))
    assert np.allclose(by_ray.reshape(-1, 3), numerical, atol=1e-5)

    def tilted(tilt):
        mount = CAMERA.robot_from_camera.copy()
        mount[:3, :3] = retract(np.eye(4), np.array([0, 0, 0, *tilt, 0]))[:3, :3] @ mount[:3, :3]
        change = inverse(mount) @ CAMERA.robot_from_camera
        return CAMERA.measure(CAMERA.rays(SEEN) @ change.T).ravel()

    slopes = Consensus(CAMERA).tilt_slopes(SEEN).reshape(-1, 2)
    assert np.allclose(slopes, numerical_jacobian(tilted, np.zeros(2)), atol=1e-5)


def test_a_shifted_model_is_the_tangent_at_the_shifted_ray():
    shifts = np.full((40, 3), 0.02)
    there, by_pose, by_ray = foreseen(LATER, RAYS + shifts)
    expected, slopes, _ = foreseen(LATER, RAYS, shifts)
    assert np.allclose(expected, there - by_ray @ shifts[0])
    assert np.allclose(slopes, by_pose)


def test_weights_and_updates_are_those_of_plain_kalman_filters():
    cloud, sightings = filled_cloud(5, 1e-4)
    cloud.lineage[:40] = [1, 1, 4, 0, 1]
    before = cloud.estimates[:40, [1, 1, 4, 0, 1]]
    cloud.draw_from_wheels(1e-8 * np.eye(3), sightings)
    cloud.update(sightings)
    costs = []
    for particle, pose in enumerate(cloud.poses):
        expected, _, slopes = foreseen(pose, before[:, particle, :3])
        spreads = slopes @ COVARIANCES @ slopes.swapaxes(1, 2) + np.diag(VARIANCES[0])
        residuals = (sightings.measurements - expected)[..., None]
        costs.append((residuals * np.linalg.solve(spreads, residuals)).sum())
        gains = COVARIANCES @ slopes.swapaxes(1, 2) @ np.linalg.inv(spreads)
        after = cloud.estimates[:40, particle]
        assert np.allclose(after[:, :3], before[:, particle, :3] + (gains @ residuals)[..., 0])
        shrunk = COVARIANCES - gains @ slopes @ COVARIANCES
        assert np.allclose(after[:, 3:], shrunk.reshape(-1, 9), atol=1e-14)
    weights = np.exp(-np.array(costs) / 2)
    assert np.allclose(cloud.weights, weights / weights.sum())


def test_both_proposals_sample_one_posterior():
    noise, results = random_covariance(np.random.default_rng(2), 3, 1e-3), []
    for informed in (False, True):
        cloud, sightings = filled_cloud(1000, 0.0)
        cloud.poses[::2] += (1e-3, 0, 1e-3)
        if informed:
            cloud.draw_from_view(noise, sightings, np.array([5e-4, 0.0, -5e-4]))
        else:
            cloud.draw_from_wheels(noise, sightings)
        deviations = np.sqrt(cloud.weights @ (cloud.poses - cloud.pose) ** 2)
        results.append((cloud.pose, deviations, cloud.weights[::2].sum(), (cloud.weights**2).sum()))
    (pose, deviations, share, unevenness), informed = results
    assert (np.abs(informed[0] - pose) < 0.25 * deviations).all()
    assert np.allclose(informed[1], deviations, rtol=0.15, atol=0)
    assert informed[2] == pytest.approx(share, abs=0.07)
    assert informed[3] < 0.6 * unevenness


def test_resampling_waits_for_half_and_moves_no_estimate():
    cloud, _ = filled_cloud(4, 1e-3)
    poses, estimates = cloud.poses.copy(), cloud.estimates.copy()
    cloud.weights[:] = (0.0, 0.5, 0.0, 0.5)
    cloud.resample()
    assert cloud.resamplings == 0
    cloud.weights[:] = (0.0, 0.75, 0.0, 0.25)
    means = cloud.means(np.arange(40))[0]
    cloud.resample()
    assert np.array_equal(cloud.poses, poses[[1, 1, 1, 3]])
    assert np.array_equal(cloud.estimates, estimates)
    assert (cloud.lineage[:40] == [1, 1, 1, 3]).all()
    assert np.allclose(cloud.means(np.arange(40))[0], means)


@pytest.mark.parametrize(("distance", "nearest"), [("mahalanobis", 0), ("euclidean", 1)])
def test_a_class_forgives_only_what_has_varied(distance, nearest):
    views, row = np.full((10, 1, 128), 50, np.float32), np.array([0])
    views[:, 0, :4] += np.linspace(-45, 45, 10)[:, None]
    classes = Classes(1, distance)
    classes.found(row, views[0])
    for count in range(1, 10):
        classes.learn(row, views[count], np.array([count]))
    assert np.allclose(classes.means, 50, atol=1e-3)
    assert np.allclose(
        classes.variances[0, :4], (10 * views[..., 0].var() + 2 * (25 + 2.5 * 5)) / 11
    )
    assert np.log(classes.weights).sum() == pytest.approx(0, abs=1e-3)
    features = np.full((2, 128), 50, np.float32)
    features[0, :4], features[1, 4:8] = 90, 80
    distances = classes.distances(np.array([0, 0]), np.array([0, 1]), features)
    assert distances.argmin() == nearest
    assert np.allclose(classes.table(row, features)[0], distances, rtol=1e-3)


def test_nothing_is_paired_twice():
    costs, first, second = np.array([3.0, 1, 2, 4]), np.array([0, 0, 1, 2]), np.array([5, 6, 6, 7])
    assert one_to_one(costs, first, second).tolist() == [1, 3]
