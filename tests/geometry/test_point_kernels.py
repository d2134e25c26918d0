"""The kernels for rotations and similarity transforms, against plain versions."""

import numpy as np
import pytest

from robot_runtime.geometry import sim3
from robot_runtime.geometry.arrays import are_among
from robot_runtime.geometry.rotation_fit import fit_rotation
from robot_runtime.geometry.se3 import nearest_rotation, rotation_from_vector


@pytest.mark.parametrize("spread", [0.05, 10.0])
@pytest.mark.parametrize("angle", [0.0, 0.3, np.pi])
def test_the_fitted_rotation_against_the_singular_value_decomposition(angle, spread):
    random = np.random.default_rng(0)
    second = random.normal([1, 0, 0], spread, (50, 3))
    second /= np.linalg.norm(second, axis=1, keepdims=True)
    first = second @ rotation_from_vector(angle * np.array([0.6, 0, 0.8])).T
    first[::5] += random.normal(0, 0.05, (10, 3))
    weights = np.ones(50)
    for _ in range(4):
        plain = nearest_rotation((first.T * weights) @ second)
        weights = 1 / (0.01**2 + ((first - second @ plain.T) ** 2).sum(axis=1))
    assert fit_rotation(first, second, 0.01) == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_rays_still_give_a_rotation(count):
    first, second = np.eye(3)[:count], np.eye(3)[1 : 1 + count]
    rotation = fit_rotation(first, second, 0.01)
    assert rotation @ rotation.T == pytest.approx(np.eye(3))
    assert second @ rotation.T == pytest.approx(first)


def test_similarity_transforms_against_plain_versions():
    random = np.random.default_rng(0)
    firsts, seconds = sim3.from_tangents(random.normal(0, 0.8, (2, 5, 7)))
    assert sim3.between(firsts, seconds) == pytest.approx(np.linalg.solve(firsts, seconds))
    turns = firsts[:, :3, :3] / sim3.scales(firsts)[:, None, None]
    assert sim3.rigid(firsts)[:, :3, :3] == pytest.approx(turns)
    small = random.normal(0, 1e-6, 7)
    moved = sim3.to_tangents(firsts @ sim3.from_tangents(small) @ np.linalg.inv(firsts))
    assert sim3.adjoints(firsts) @ small == pytest.approx(moved, abs=1e-10)


@pytest.mark.parametrize("count", [0, 20])
def test_membership_against_numpy(count):
    names, others = np.arange(-2, 30), np.random.default_rng(0).integers(-1, 30, count)
    assert np.array_equal(are_among(names, others), np.isin(names, others))
