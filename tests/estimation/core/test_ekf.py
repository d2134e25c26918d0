import numpy as np
import pytest
from numerics import dense, random_covariance

from robot_runtime.estimation.bearing_ekf.bearing_bias import CAMERA_TERMS
from robot_runtime.estimation.bearing_ekf.measurement import NO_WHITENER, linearise, relinearise
from robot_runtime.estimation.core.ekf import (
    OTHER,
    POINT,
    RAY,
    STRETCH,
    YAW,
    Gaussian,
    projected_covariance,
    variance_of,
    whitener,
)

# The robot, two anchored landmarks that share an anchor, and points.
KINDS = [POINT, OTHER, OTHER, OTHER, POINT, RAY, RAY, *[POINT] * 14]
SLOTS, ANCHORS = np.array([10, 12, 14, 16, 18]), np.array([8, 8, -1, -1, -1])


@pytest.fixture
def random():
    return np.random.default_rng(1)


@pytest.fixture
def state(random):
    state = Gaussian(len(KINDS) + 3)
    for kind in KINDS:
        state.allocate(kind)
    state.mean[: state.size] = random.uniform(-4, 4, state.size)
    state.mean[[11, 13]] = 0.3, 0.2
    state.covariance[: state.size, : state.size] = random_covariance(random, state.size)
    return state


def used(state):
    return state.mean[: state.size].copy(), state.covariance[: state.size, : state.size].copy()


def unobservable_directions(state):
    """Translating, rotating and scaling the whole map."""
    directions = np.zeros((state.size, 4))
    directions[YAW, 2] = 1
    for cell, kind in enumerate(KINDS):
        first, second = state.mean[2 * cell : 2 * cell + 2]
        if kind == POINT:
            directions[2 * cell : 2 * cell + 2] = [[1, 0, -second, first], [0, 1, first, second]]
        elif kind == RAY:
            directions[2 * cell, 2], directions[2 * cell + 1, 3] = 1, -second
    return directions


@pytest.mark.parametrize("count", [1, 4, 9, 30])
def test_update_is_the_textbook_one(state, random, count):
    mean, covariance = used(state)
    indices, jacobian = random.integers(0, state.size, (count, 5)), random.normal(size=(count, 5))
    residual, noise = random.normal(size=count), random.uniform(0.01, 0.1, count)
    full = dense(indices, jacobian, state.size)
    assert projected_covariance(state.covariance, indices, jacobian) == pytest.approx(
        full @ covariance @ full.T
    )

    state.update(indices, jacobian, residual, noise, invariant=False)
    gain = covariance @ full.T @ np.linalg.inv(full @ covariance @ full.T + np.diag(noise))
    assert used(state)[0] == pytest.approx(mean + gain @ residual)
    assert used(state)[1] == pytest.approx(covariance - gain @ full @ covariance, abs=1e-12)
    assert np.array_equal(state.covariance, state.covariance.T)


def test_assign_is_the_textbook_transformation(state, random):
    _, covariance = used(state)
    sources, jacobian = np.array([0, 2, 7, 15]), random.normal(size=(3, 4))
    noise = random_covariance(random, 3)
    transition = np.eye(state.size)
    transition[:3] = dense(np.tile(sources, (3, 1)), jacobian, state.size)
    expected = transition @ covariance @ transition.T
    expected[:3, :3] += noise
    state.assign(0, np.ones(3), sources, jacobian, noise)
    assert used(state)[1] == pytest.approx(expected, abs=1e-12)


def test_prediction_touches_only_the_robots_rows(state, random):
    state.covariance[8:, 8:] = np.nan
    state.assign(0, np.ones(3), np.arange(7), random.normal(size=(3, 7)), np.eye(3))
    assert np.isfinite(state.covariance[:8]).all()


@pytest.mark.parametrize(("invariant", "rounds"), [(True, 0), (True, 4), (False, 0)])
def test_bearings_give_no_information_on_the_maps_pose_or_scale(state, random, invariant, rounds):
    def information():
        kept, directions = np.arange(state.size) != STRETCH, unobservable_directions(state)
        return directions[kept].T @ np.linalg.solve(used(state)[1][kept][:, kept], directions[kept])

    before, mount, noise = information(), np.zeros(2), np.full(5, 0.01**2)
    for _ in range(5):
        measured = linearise(state.mean, mount, SLOTS, ANCHORS)[0] + random.normal(0, 0.03, 5)
        state.define_stretch(np.array([0, 8, 14, 16]))
        problem = relinearise(
            state.mean, state.covariance, state.kinds, mount, SLOTS, ANCHORS,
            np.array([1, 0.5, 1, 1, 1]), np.zeros((5, CAMERA_TERMS)), measured, noise, rounds,
            NO_WHITENER,
        )  # fmt: skip
        state.update(*problem, noise, invariant)
    # The textbook update is the control: it does gain what it cannot know.
    assert np.allclose(information(), before, rtol=1e-4, atol=1e-6 * before.max()) == invariant


def test_released_cells_are_empty_and_reused(state):
    state.release(16)
    assert not state.covariance[16:18].any()
    assert not state.covariance[:, 16:18].any()
    assert state.allocate(POINT) == 16
    size = state.size
    state.release(size - 4)
    state.release(size - 2)
    assert state.size == size - 4


def full_state(cells, random):
    state = Gaussian(cells)
    for _ in range(cells):
        state.allocate(POINT)
    state.covariance[: state.size, : state.size] = prior = random_covariance(random, state.size)
    return state, prior


@pytest.mark.parametrize("cells", [2, 3, 4, 5, 8, 9, 51])
@pytest.mark.parametrize("count", [1, 3, 4, 5, 25])
def test_an_update_of_any_size_is_right_up_to_the_edges_of_its_tiles(cells, count):
    random = np.random.default_rng(cells * count)
    state, prior = full_state(cells, random)
    indices, jacobian = random.integers(0, 2 * cells, (count, 6)), random.normal(size=(count, 6))
    full, noise = dense(indices, jacobian, state.size), random.uniform(0.1, 1, count)
    projected = full @ prior @ full.T
    assert projected_covariance(state.covariance, indices, jacobian) == pytest.approx(projected)
    assert variance_of(state.covariance, indices, jacobian, 0) == pytest.approx(projected[0, 0])
    factor = np.linalg.cholesky(projected + np.diag(noise))
    assert whitener(projected, noise) == pytest.approx(np.linalg.inv(factor))

    state.update(indices, jacobian, np.zeros(count), noise, invariant=False)
    gain, expected = np.linalg.solve(factor, full @ prior), np.zeros_like(state.covariance)
    expected[: state.size, : state.size] = prior - gain.T @ gain
    np.testing.assert_allclose(state.covariance, expected, atol=1e-10)
    assert not state.covariance[state.size :].any()
    assert np.array_equal(state.covariance, state.covariance.T)


@pytest.mark.parametrize("cells", [2, 4, 13])
def test_products_are_added_with_their_transpose(cells):
    random = np.random.default_rng(cells)
    state, prior = full_state(cells, random)
    one, other = random.normal(size=(2, 3, state.size))
    state.add_products(one, other)
    expected = prior + one.T @ other + other.T @ one
    assert state.covariance[: state.size, : state.size] == pytest.approx(expected)
    assert np.array_equal(state.covariance, state.covariance.T)
