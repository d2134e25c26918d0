import numpy as np
import pytest
from numerics import numerical_jacobian, random_covariance

from robot_runtime.estimation.fastslam.descriptors import DescriptorClasses
from robot_runtime.estimation.fastslam.inverse_depth import (
    back_project,
    project_rays,
    rays_for_particles,
    to_points,
)
from robot_runtime.estimation.fastslam.particles import ParticleSet, SlotObservations
from robot_runtime.estimation.fastslam.tilt import TiltModel
from robot_runtime.geometry.arrays import one_to_one
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import inverse, mounting, pose_from_planar, retract

CAMERA = StereoCamera(160.0, (159.5, 119.5), 0.088, mounting((0.15, 0.04, 0.6), (2.0, 10.0, 25.0)))
START, LATER = np.array([1.0, -2.0, 0.7]), np.array([1.1, -1.9, 0.75])
MEASURED = np.random.default_rng(0).uniform((30, 30, 2), (290, 210, 10), (40, 3))
VARIANCES = np.tile([0.3, 0.2, 0.1], (40, 1)) ** 2
LANDMARKS = back_project(CAMERA, START, MEASURED, VARIANCES)
ANCHORS, RAYS, COVARIANCES = LANDMARKS
NO_SHIFTS = np.zeros((40, 3))


def projected(pose, rays=RAYS, shifts=NO_SHIFTS):
    return project_rays(CAMERA.optics, CAMERA.camera_from_robot, pose, ANCHORS, rays.copy(), shifts)


def filled_particles(count, sigma):
    """Each particle has its own pose and map."""
    random = np.random.default_rng(1)
    particles, slots = ParticleSet(CAMERA, count, random), np.arange(40)
    particles.poses[:] = LATER + sigma * random.normal(size=(count, 3))
    particles.fill_slots(
        slots, RAYS[:, None] + sigma * random.normal(size=(40, count, 3)), COVARIANCES
    )
    measured = projected(LATER)[0] + random.normal(size=(40, 3)) * VARIANCES**0.5
    return particles, SlotObservations(slots, ANCHORS, measured, VARIANCES, NO_SHIFTS)


def test_a_back_projected_landmark_projects_to_its_measurement_and_covariance():
    expected, _, by_ray = projected(START)
    assert np.allclose(expected, MEASURED)
    assert np.allclose(by_ray @ COVARIANCES @ by_ray.swapaxes(1, 2), np.diag(VARIANCES[0]))
    robot_points = np.column_stack([CAMERA.triangulate(MEASURED)[0], np.ones(40)])
    points = robot_points @ pose_from_planar(tuple(START)).T
    assert np.allclose(to_points(LANDMARKS)[0], points[:, :3])


def test_a_particle_sees_its_new_landmarks_as_they_were_measured():
    rays = rays_for_particles(LANDMARKS, START, np.array([START, LATER]))
    assert np.allclose(rays[:, 0], RAYS)
    assert np.allclose(projected(LATER, rays[:, 1])[0], MEASURED)


def test_the_jacobians_in_the_pose_the_ray_and_the_tilt():
    _, by_pose, by_ray = projected(LATER)
    numerical = numerical_jacobian(lambda pose: projected(pose)[0].ravel(), LATER)
    assert np.allclose(by_pose.reshape(-1, 3), numerical, atol=1e-5)
    numerical = numerical_jacobian(lambda by: projected(LATER, RAYS + by)[0].ravel(), np.zeros(3))
    assert np.allclose(by_ray.reshape(-1, 3), numerical, atol=1e-5)

    def tilted(tilt):
        mount = CAMERA.robot_from_camera.copy()
        mount[:3, :3] = retract(np.eye(4), np.array([0, 0, 0, *tilt, 0]))[:3, :3] @ mount[:3, :3]
        change = inverse(mount) @ CAMERA.robot_from_camera
        return CAMERA.measure(CAMERA.rays(MEASURED) @ change.T).ravel()

    jacobians = TiltModel(CAMERA).jacobians(MEASURED).reshape(-1, 2)
    assert np.allclose(jacobians, numerical_jacobian(tilted, np.zeros(2)), atol=1e-5)


def test_a_shifted_model_is_the_tangent_at_the_shifted_ray():
    shifts = np.full((40, 3), 0.02)
    there, by_pose, by_ray = projected(LATER, RAYS + shifts)
    expected, jacobians, _ = projected(LATER, RAYS, shifts)
    assert np.allclose(expected, there - by_ray @ shifts[0])
    assert np.allclose(jacobians, by_pose)


def test_weights_and_updates_are_those_of_plain_kalman_filters():
    particles, observations = filled_particles(5, 1e-4)
    particles.ancestors[:40] = [1, 1, 4, 0, 1]
    before = particles.ekfs[:40, [1, 1, 4, 0, 1]]
    particles.sample_from_motion(1e-8 * np.eye(3), observations)
    particles.update_landmarks(observations)
    costs = []
    for particle, pose in enumerate(particles.poses):
        expected, _, jacobians = projected(pose, before[:, particle, :3])
        innovation_covariances = jacobians @ COVARIANCES @ jacobians.swapaxes(1, 2) + np.diag(
            VARIANCES[0]
        )
        residuals = (observations.measurements - expected)[..., None]
        costs.append((residuals * np.linalg.solve(innovation_covariances, residuals)).sum())
        gains = COVARIANCES @ jacobians.swapaxes(1, 2) @ np.linalg.inv(innovation_covariances)
        after = particles.ekfs[:40, particle]
        assert np.allclose(after[:, :3], before[:, particle, :3] + (gains @ residuals)[..., 0])
        shrunk = COVARIANCES - gains @ jacobians @ COVARIANCES
        assert np.allclose(after[:, 3:], shrunk.reshape(-1, 9), atol=1e-14)
    weights = np.exp(-np.array(costs) / 2)
    assert np.allclose(particles.weights, weights / weights.sum())


def test_both_proposals_sample_one_posterior():
    noise, results = random_covariance(np.random.default_rng(2), 3, 1e-3), []
    for informed in (False, True):
        particles, observations = filled_particles(1000, 0.0)
        particles.poses[::2] += (1e-3, 0, 1e-3)
        if informed:
            particles.sample_from_posterior(noise, observations, np.array([5e-4, 0.0, -5e-4]))
        else:
            particles.sample_from_motion(noise, observations)
        deviations = np.sqrt(particles.weights @ (particles.poses - particles.mean_pose) ** 2)
        results.append(
            (
                particles.mean_pose,
                deviations,
                particles.weights[::2].sum(),
                (particles.weights**2).sum(),
            )
        )
    (pose, deviations, share, unevenness), informed = results
    assert (np.abs(informed[0] - pose) < 0.25 * deviations).all()
    assert np.allclose(informed[1], deviations, rtol=0.15, atol=0)
    assert informed[2] == pytest.approx(share, abs=0.07)
    assert informed[3] < 0.6 * unevenness


def test_resampling_waits_for_half_and_moves_no_estimate():
    particles, _ = filled_particles(4, 1e-3)
    poses, ekfs = particles.poses.copy(), particles.ekfs.copy()
    particles.weights[:] = (0.0, 0.5, 0.0, 0.5)
    particles.resample()
    assert np.array_equal(particles.poses, poses)
    assert particles.weights.tolist() == [0.0, 0.5, 0.0, 0.5]
    particles.weights[:] = (0.0, 0.75, 0.0, 0.25)
    means = particles.mean_rays(np.arange(40))[0]
    particles.resample()
    assert np.array_equal(particles.poses, poses[[1, 1, 1, 3]])
    assert np.array_equal(particles.ekfs, ekfs)
    assert (particles.ancestors[:40] == [1, 1, 1, 3]).all()
    assert np.allclose(particles.mean_rays(np.arange(40))[0], means)


@pytest.mark.parametrize(("distance", "nearest"), [("mahalanobis", 0), ("euclidean", 1)])
def test_a_class_is_wide_only_where_its_descriptors_have_varied(distance, nearest):
    views, row = np.full((10, 1, 128), 50, np.float32), np.array([0])
    views[:, 0, :4] += np.linspace(-45, 45, 10)[:, None]
    classes = DescriptorClasses(1, distance)
    classes.initialise(row, views[0])
    for count in range(1, 10):
        classes.update(row, views[count], np.array([count]))
    assert np.allclose(classes.means, 50, atol=1e-3)
    assert np.allclose(
        classes.variances[0, :4], (10 * views[..., 0].var() + 2 * (25 + 2.5 * 5)) / 11
    )
    assert np.log(classes.weights).sum() == pytest.approx(0, abs=1e-3)
    features = np.full((2, 128), 50, np.float32)
    features[0, :4], features[1, 4:8] = 90, 80
    distances = classes.distances(np.array([0, 0]), np.array([0, 1]), features)
    assert distances.argmin() == nearest
    assert np.allclose(classes.distance_matrix(row, features)[0], distances, rtol=1e-3)


def test_nothing_is_matched_twice():
    costs, first, second = np.array([3.0, 1, 2, 4]), np.array([0, 0, 1, 2]), np.array([5, 6, 6, 7])
    assert one_to_one(costs, first, second).tolist() == [1, 3]
