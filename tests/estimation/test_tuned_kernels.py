"""The hand-vectorised kernels, each against a plain version."""

import math

import cv2
import numpy as np
import pytest
from mirror_pictures import RING, sectors
from numerics import dense, random_covariance

from robot_runtime.estimation.core.ekf import (
    POINT,
    Gaussian,
    projected_covariance,
    variance_of,
    whitener,
)
from robot_runtime.geometry.se2 import angle_difference, wrap
from robot_runtime.vision.lines.extractor import BANDS, SECTORS, LineExtractor
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Ring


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
    spread = full @ prior @ full.T
    assert projected_covariance(state.covariance, indices, jacobian) == pytest.approx(spread)
    assert variance_of(state.covariance, indices, jacobian, 0) == pytest.approx(spread[0, 0])
    factor = np.linalg.cholesky(spread + np.diag(noise))
    assert whitener(spread, noise) == pytest.approx(np.linalg.inv(factor))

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


def test_a_gap_is_the_wrapped_difference():
    for one, other in np.random.default_rng(0).uniform(-5 * math.tau, 5 * math.tau, (200, 2)):
        assert angle_difference(one, other) == pytest.approx(wrap(one - other))


@pytest.mark.parametrize("outer", [RING.radii[1], 150])
def test_the_outline_is_the_panorama_shrunk_by_area(outer):
    """Saved maps hold outlines that were made in this way."""
    picture = sectors(np.array([10.0, 31.0, 150.0, 222.0]), noise=4, seed=0)
    mask = np.full(picture.shape, 255, np.uint8)
    mask[:200, :300] = 0
    extractor = LineExtractor(Ring(RING.centre, (RING.radii[0], outer)), picture.shape, mask)
    extractor.extract(picture)
    usable = extractor.usable[:, ::2]
    pixels = picture.ravel()[extractor.layout.offsets][::THINNING, MARGIN:-MARGIN:2]
    sums, weights = (
        cv2.resize(each.astype(np.float32), (SECTORS, BANDS), interpolation=cv2.INTER_AREA)
        for each in (pixels * usable, usable)
    )
    shades = np.log(sums / (weights + 1e-6) + 4)
    shades -= np.average(shades, axis=1, weights=weights, keepdims=True)
    assert extractor.place_descriptor() == pytest.approx(shades * weights, abs=1e-4)
