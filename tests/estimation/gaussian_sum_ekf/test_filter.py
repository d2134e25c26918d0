"""The Gaussian-sum filter and its parts, on rays made from known points."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numerics import numerical_jacobian

from robot_runtime.estimation.gaussian_sum_ekf import filter as ekf
from robot_runtime.estimation.gaussian_sum_ekf.gauge import gauge_coordinates, nullspace, rebase
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import (
    POSE_SLOTS,
    OmniEkfState,
    OmniSlotObservations,
    landmark_columns,
    pose_columns,
)
from robot_runtime.estimation.gaussian_sum_ekf.update import without_outliers
from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.omni.measurements import TrackMeasurements, measurements_of
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import local, retract
from robot_runtime.geometry.two_views import tangents

FOCAL, NOISE = 140.0, 0.3
STRIDE = np.array([0.2, 0, 0, 0.005, -0.004, 0.03])
SLIP = np.array([0.008, 0.005, 0.005, 0.02, 0.02, 0.02])


class World:
    """Points come into view one after another, so that most go through the Gaussian sum."""

    def __init__(self, seed, count=40):
        self.random = random = np.random.default_rng(seed)
        rays = random.normal(size=(count, 3)) * [1, 1, 0.3]
        self.points = rays / lengths(rays)[:, None] * random.uniform(2, 9, (count, 1)) + [2, 0, 0]
        self.since = np.append(np.zeros(20), random.integers(1, 10, count - 20))
        self.pose, self.rejected = np.eye(4), Counter()
        self.filter = ekf.GaussianSumFilter(np.eye(4), self.rejected, lambda slots: None, 0)
        self.step(np.zeros(6), 0)

    def measure(self):
        ids = np.flatnonzero(self.since <= self.filter.steps)
        rays = (self.points[ids] - self.pose[:3, 3]) @ self.pose[:3, :3]
        rays = rays / lengths(rays)[:, None] + self.random.normal(0, NOISE / FOCAL, rays.shape)
        rays /= lengths(rays)[:, None]
        return TrackMeasurements(ids, measurements_of(rays, FOCAL * tangents(rays), NOISE))

    def step(self, stride=STRIDE, slip=1):
        reported = retract(np.eye(4), stride)
        self.pose = retract(self.pose @ reported, slip * self.random.normal(0, SLIP))
        increment, tracked = Increment(reported, slip * np.diag(SLIP**2)), self.measure()
        descriptors = np.zeros((len(tracked.ids), 128), np.uint8)
        location = self.filter.locate(increment, tracked)
        self.filter.step(
            increment, location and location.solution.camera.pose, tracked, descriptors
        )

    def drive(self, steps):
        for _ in range(steps):
            self.step()
        return self.filter.state

    def slot_of(self, track):
        return np.flatnonzero(self.filter.state.landmarks["track"] == track)


def test_the_jacobian_of_an_observation_and_its_blindness_to_the_gauge():
    world = World(0)
    state, slots = world.drive(5), world.filter.tracked()[:6]
    poses, measurements = (
        np.arange(6),
        world.measure().measurements[state.landmarks["track"][slots]],
    )
    observations = OmniSlotObservations(poses, slots, measurements)
    jacobian = state.linearise(state.mean, observations)[1] @ np.eye(state.size)
    numerical = numerical_jacobian(
        lambda step: state.linearise(state.mean.retract(step), observations)[0].ravel(),
        np.zeros(state.size),
    )
    assert np.allclose(jacobian, numerical, atol=1e-5)
    gauge = nullspace(state, state.mean, state.pose[:3, 3])
    assert np.allclose(jacobian @ gauge, 0, atol=1e-9)
    assert np.allclose(gauge_coordinates(state) @ gauge, np.eye(7))


def test_a_new_landmark_is_as_certain_as_its_ray_from_the_pose_that_saw_it():
    world = World(1)
    state, slot, pose = world.drive(4), np.array([120]), np.array([2])
    measurement = world.measure().measurements[:1]
    first = OmniSlotObservations(pose, slot, measurement)
    state.add(first, np.array([0.4]), np.array([0.1]))
    errors, blocks = state.linearise(state.mean, first)
    jacobian = blocks @ np.eye(state.size)
    assert np.allclose(errors, 0, atol=1e-4)
    assert np.allclose(jacobian @ state.covariance @ jacobian.T, NOISE**2 * np.eye(2), atol=3e-3)
    assert state.covariance[landmark_columns(slot)[0]][:, pose_columns(2)].any()


def test_rebasing_changes_nothing_that_can_be_seen():
    world = World(2)
    state, slots = world.drive(6), world.filter.tracked()
    tracked = world.measure()
    measurements = tracked.measurements[tracked.rows_of(state.landmarks["track"][slots])]
    jacobian = state.linearise(
        state.mean, OmniSlotObservations(slots % POSE_SLOTS, slots, measurements)
    )[1] @ np.eye(state.size)
    before = jacobian @ state.covariance @ jacobian.T
    rebase(state)
    assert np.allclose(jacobian @ state.covariance @ jacobian.T, before, atol=1e-8)
    assert np.allclose(state.pose_covariance(), 0, atol=1e-12)


@pytest.mark.long
def test_the_filter_is_consistent(monkeypatch):
    monkeypatch.setattr(
        ekf, "PARAMETERS", replace(PARAMETERS, scale_drift=0.0)
    )  # these tracks do not creep
    nees = []
    for seed in range(16):
        world = World(seed)
        state = world.drive(18)
        error = local(state.pose, world.pose)
        nees.append(error @ np.linalg.solve(state.pose_covariance(), error) / 6)
        assert len(world.filter.tracked()) >= 35
    assert 0.6 < np.mean(nees) < 1.5


def test_the_sum_is_the_papers_series_and_is_pruned_to_the_true_depth():
    assert np.allclose(PARAMETERS.depths_m[1:] / PARAMETERS.depths_m[:-1], 1.8)
    world = World(3)
    world.points[-2:], world.since[-2:] = [[2, 3, 0.5], [0, -1e6, 1e5]], 6
    world.drive(6)
    assert (world.filter.candidates["weights"][-2:] > 0).all()
    state = world.drive(5)
    near, far = world.slot_of(38), world.slot_of(39)
    assert np.abs(state.positions(near)[0] - world.points[-2]).max() < 0.25
    assert state.landmarks["observations"][near] == 6, "the stored observations are fused"
    assert len(far) and far not in state.with_depth(), "a point at infinity is used, but not mapped"
    assert abs(state.mean.points[far, 2]) < 0.02


def test_a_point_that_moves_fails_the_chi_square_test():
    world = World(4)
    world.points[-1], world.since[-1] = [2, 3, 0], 6
    world.drive(6)
    for _ in range(6):
        world.points[-1, 2] += 0.1
        world.step()
    assert not len(world.slot_of(39)) and world.rejected["point.no_depth"] >= 2


@pytest.mark.parametrize(("pixels", "stays"), [(1.5, True), (6, False)])
def test_a_wrong_observation_is_skipped_and_a_very_wrong_one_ends_its_landmark(pixels, stays):
    world = World(5)
    state, (slot,) = world.drive(12), world.slot_of(0)
    before = state.landmarks[slot].copy()
    world.points[0, 2] += pixels / FOCAL * lengths(world.points[0] - world.pose[:3, 3])
    world.step()
    after = state.landmarks[slot]
    assert (after["id"] == before["id"]) == stays and after["observations"] <= before[
        "observations"
    ]


def test_of_two_untracked_landmarks_together_the_better_stays_and_is_seen_again():
    world = World(6)
    world.points[[0, -1]], world.since[-1] = [[2, 2, 0], [2.2, 2, 0.1]], 3
    state = world.drive(12)
    ids = state.landmarks["id"][[*world.slot_of(0), *world.slot_of(39)]]
    world.since[[0, -1]] = 15
    world.drive(1)
    assert np.isin(ids, state.landmarks["id"]).tolist() == [True, False]
    world.drive(3)
    assert state.landmarks["id"][world.slot_of(0)] == ids[0]


def test_a_pure_turn_gives_no_depth():
    world = World(7)
    for _ in range(30):
        world.step(np.array([0, 0, 0, 0, 0, 0.17]), slip=1e-3)
    assert not len(world.filter.state.with_depth())
    assert np.abs(local(world.filter.state.pose, world.pose)).max() < 0.005


def test_the_update_on_one_triangle_against_a_plain_version():
    random, state = np.random.default_rng(0), OmniEkfState(5, np.eye(4))
    gains, right, left = (random.normal(size=(rows, state.size)) for rows in (4, 7, 7))
    state.covariance = gains.T @ gains + np.diag(random.random(state.size))
    transform = np.eye(state.size) + left.T @ right
    plain = transform @ (state.covariance - gains.T @ gains) @ transform.T
    state.transform_covariance(left.T, right, gains)
    assert np.allclose(state.covariance, plain)


def test_the_removal_of_outliers_against_a_plain_version():
    random = np.random.default_rng(0)
    shared = random.normal(size=(24, 3))
    covariance = 25 * shared @ shared.T + np.eye(24)
    innovation = np.linalg.cholesky(covariance) @ random.normal(0, 0.5, 24)
    innovation[[4, 15]] += 30, -12
    information, chi2 = without_outliers(covariance, innovation)
    assert np.flatnonzero(chi2 > 9.2).tolist() == [2, 7]
    kept = (chi2 <= 9.2).repeat(2)
    plain = np.zeros((24, 24))
    plain[np.ix_(kept, kept)] = np.linalg.inv(covariance[np.ix_(kept, kept)])
    assert np.allclose(information, plain)
    weighted = plain[:2] @ innovation
    assert np.isclose(chi2[0], weighted @ np.linalg.solve(plain[:2, :2], weighted))
