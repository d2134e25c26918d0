import cv2
import numpy as np
import pytest

from robot_runtime.vision.stereo.octaves import Octaves
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.sift import StereoSift
from robot_runtime.vision.stereo.sift_points import points_in


def view_of_a_wall(shape, disparity, rows=0.0):
    noise = np.random.default_rng(0).normal(size=shape)
    texture = cv2.GaussianBlur(noise, (0, 0), shape[0] / 120)
    texture = 128 + 30 * texture / texture.std()
    shift = np.array([[1, 0, -disparity], [0, 1, rows]], float)
    right = cv2.warpAffine(texture, shift, shape[::-1], flags=cv2.INTER_LANCZOS4, borderValue=128)
    return RectifiedPair(
        *(each.clip(0, 255).round().astype(np.uint8) for each in (texture, right)), None
    )


@pytest.mark.parametrize("shape", [(240, 320), (480, 640)])
def test_disparities_are_right_to_a_twentieth_of_a_pixel(shape):
    features = StereoSift().extract(view_of_a_wall(shape, 7.375))
    errors = features.measurements[:, 2] - 7.375
    assert 150 < len(errors) <= PARAMETERS.sift_points
    assert np.sqrt(np.mean(errors**2)) < 0.05
    assert features.measurements[:, 0].max() > 0.9 * shape[1]


def test_points_off_the_epipolar_line_are_not_paired():
    features = StereoSift().extract(view_of_a_wall((240, 320), 7.0, rows=5.0))
    assert len(features.measurements) < 5 < 100 < features.found


def test_a_plain_view_gives_nothing():
    plain = np.tile(np.linspace(100, 140, 320).astype(np.uint8), (240, 1))
    features = StereoSift().extract(RectifiedPair(plain, plain, None))
    assert (features.variances.shape, features.descriptors.shape) == ((0, 3), (0, 128))


@pytest.mark.parametrize("shape", [(240, 320), (67, 131)])
def test_points_and_descriptors_are_those_of_opencv(shape):
    picture = view_of_a_wall((240, 320), 0.0).left[: shape[0], : shape[1]].copy()
    picture[20:40, 30:60] = 220  # edges, and a plateau of ties
    sift = cv2.SIFT.create(PARAMETERS.sift_points, 3, 0.012, 10.0, 1.6, True)
    found = {(*point.pt, point.size): point for point in sift.detect(picture, None)}
    for point in found.values():
        point.angle = 0.0
    wanted = sift.compute(picture, list(found.values()))[1]
    places, descriptors = points_in(Octaves(shape).of(picture), None, PARAMETERS.sift_points)
    gaps = np.abs(np.array(list(found))[:, None] - places).max(axis=2)
    same = gaps.min(axis=1) < 0.01
    assert len(found) > 50 and same.mean() > 0.99 and len(places) < 1.01 * len(found)
    assert np.abs(descriptors[gaps.argmin(axis=1)] - wanted)[same].max() <= 1


def test_the_strongest_points_that_the_lens_sees_are_kept():
    picture = view_of_a_wall((240, 320), 0.0).left
    picture[120:] = 96 + picture[120:] // 4
    mask = np.zeros_like(picture)
    mask[:, :160] = 255
    places = points_in(Octaves(picture.shape).of(picture), mask, 100)[0]
    assert 20 < len(places) < 70 and (places[:, :2].max(axis=0) < (160, 125)).all()
