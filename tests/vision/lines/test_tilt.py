"""The vertical, and level bearings, from pictures of a tilted camera."""

import cv2
import numpy as np
import pytest
from mirror_pictures import RING, SHAPE, apart, sectors

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.vision.lines.camera import LineCamera
from robot_runtime.vision.lines.extractor import LineExtractor
from robot_runtime.vision.lines.vertical import levelled
from robot_runtime.vision.mirror.panorama import Ring

EDGES = np.array([10.1, 31.4, 55.0, 77.8, 120.0, 150.6, 181.2, 222.2, 269.9, 333.3])
UPRIGHT = OmniSettings(centre=RING.centre, radii=RING.radii, xi=1, focal=140)


def tilted_picture(rotation_deg):
    """The sectors, as the camera shows them when it is so rotated."""
    wide = Ring((700.0, 700.0), (5, 690))
    whole = mirror_model(UPRIGHT.model_copy(update={"centre": wide.centre, "radii": None}))
    tilted = mirror_model(UPRIGHT.model_copy(update={"rotation_deg": rotation_deg}))
    rays, valid = tilted.rays(np.indices(SHAPE, float)[::-1].reshape(2, -1).T.copy())
    places = np.where(valid[:, None], whole.pixels(rays)[0], -9).reshape(*SHAPE, 2)
    return cv2.remap(
        sectors(EDGES, wide, (1400, 1400)), places.astype("f4"), None, cv2.INTER_LINEAR
    )


@pytest.mark.parametrize("rotation", [(2, 0, 0), (0, -5, 0), (20, 0, 0)])
@pytest.mark.parametrize("configured", [False, True])
def test_bearings_are_level_whether_or_not_the_rotation_is_configured(rotation, configured):
    settings = UPRIGHT.model_copy(update={"rotation_deg": rotation} if configured else {})
    camera, picture = LineCamera(settings, RING, SHAPE), tilted_picture(rotation)
    for _ in range(8):
        bearings = np.degrees(camera.bearings(camera.extract(picture)))
    assert len(bearings) == len(EDGES) and apart(EDGES, bearings).min(axis=1).max() < 0.08
    assert camera.lean_deg() == pytest.approx((0, 0) if configured else rotation[:2], abs=0.1)


def test_a_sill_is_levelled_out_at_once_and_is_no_lean():
    camera, level = LineCamera(UPRIGHT, RING, SHAPE), tilted_picture((0, 0, 0))
    for _ in range(30):
        camera.extract(level)
    bearings = np.degrees(camera.bearings(camera.extract(tilted_picture((0, 4, 0)))))
    assert apart(EDGES, bearings).min(axis=1).max() < 0.08
    assert camera.lean_deg() == pytest.approx((0, 0), abs=0.1)


def test_levelling_is_the_least_rotation():
    tilt, azimuth, height = np.array([0.2, -0.3]), 2.1, 0.7
    axis = np.cross([*tilt, 1.0], [0, 0, 1.0])
    turn = rotation_from_vector(axis / np.hypot(*tilt) * np.arctan(np.hypot(*tilt)))
    x, y, _ = turn @ [np.cos(azimuth), np.sin(azimuth), height]
    assert levelled(azimuth, height, tilt) == pytest.approx(np.arctan2(y, x))


@pytest.mark.parametrize("deviation", [6, 60])
def test_noise_shows_neither_lines_nor_a_tilt(deviation):
    picture = np.random.default_rng(0).normal(128, deviation, SHAPE).clip(0, 255).astype(np.uint8)
    lines = LineExtractor(RING, SHAPE).extract(picture)
    assert len(lines.angles) < 4 and not lines.tilt_measured


def test_the_papers_histogram_finds_the_same_lines_in_an_upright_picture():
    picture = sectors(EDGES)
    traced, counted = (
        np.sort(LineExtractor(RING, SHAPE, as_published=published).extract(picture).angles)
        for published in (False, True)
    )
    assert traced == pytest.approx(counted, abs=np.radians(0.05))
