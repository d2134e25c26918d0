"""The unified mirror model."""

import numpy as np
import pytest
from numerics import numerical_jacobian

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import mirror_model

PLAIN = {"centre": (327.9, 240.6), "radii": (62, 228), "xi": 1, "focal": 140}
CAMERAS = [
    {},
    {"xi": 0.8, "focal": 110, "left_is_clockwise": False, "forward_deg": 40},
    {"xi": 1.4, "focal": 260, "aspect": 1.03, "rotation_deg": (170, 20, -60)},
    {"distortion": (-0.05, 0.012, 0.002, -0.003), "rotation_deg": (0, 90, 0)},
]


def model_of(**changes):
    return mirror_model(OmniSettings(**PLAIN | changes))


@pytest.mark.parametrize("changes", CAMERAS)
def test_pixels_and_rays_are_each_others_inverse(changes):
    model, random = model_of(**changes), np.random.default_rng(0)
    rays = random.normal(size=(2000, 3))
    pixels, shown = model.pixels(rays)
    back, valid = model.rays(pixels[shown])
    assert valid.all() and np.isfinite(pixels).all()
    assert np.allclose(back, rays[shown] / np.linalg.norm(rays[shown], axis=1)[:, None], atol=1e-9)
    assert (back @ model.mirror_from_robot[2] < -0.2).any(), "beyond 90 degrees"
    assert not model.pixels(model.mirror_from_robot[2] * [[1], [-1], [0]])[1].any()


@pytest.mark.parametrize("changes", CAMERAS)
def test_jacobians(changes):
    model = model_of(**changes)
    for pixel in model.centre + np.array([[70.0, 10], [-100, 120], [30, -220]]):
        ray = model.rays(pixel[None])[0]
        forward = numerical_jacobian(lambda at: model.pixels(at[None])[0][0], 3 * ray[0])
        backward = numerical_jacobian(lambda at: model.rays(at[None])[0][0], pixel, 1e-2)
        assert np.allclose(model.pixel_jacobians(3 * ray)[0], forward, atol=1e-5)
        assert np.allclose(model.ray_jacobians(ray)[0], backward, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "ray", "offset"),
    [
        ({}, (1, 0, 0), (140, 0)),
        ({}, (0, 1, -1), (0, 140 * np.tan(np.pi / 8))),
        ({"left_is_clockwise": False}, (0, 1, 0), (0, -140)),
        ({"forward_deg": 90}, (0, 1, 0), (-140, 0)),
        ({"aspect": 1.1}, (0, 1, 0), (0, 154)),
        ({"rotation_deg": (0, 90, 0)}, (0, 0, -1), (140, 0)),
        ({"distortion": (0.1, 0, 0.01, 0)}, (1, 0, 0), (154, 1.4)),
    ],
)
def test_settings_mean_what_they_say(changes, ray, offset):
    model = model_of(**changes)
    assert np.allclose(model.pixels(np.array([ray], float))[0][0] - model.centre, offset)


@pytest.mark.parametrize(
    "changes",
    [
        {"xi": None},
        {"focal": None},
        {"focal": 3.6},
        {"focal": 1400},
        {"xi": 4},
        {"distortion": (-2, 0, 0, 0)},
    ],
)
def test_a_missing_or_implausible_model_points_to_calibrate(changes):
    with pytest.raises(InputError, match=f"omni.{next(iter(changes))}.*robot-runtime calibrate"):
        model_of(**changes)
