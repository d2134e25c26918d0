"""Each kernel of the paper's chain against a plain version."""

import cv2
import numpy as np
import pytest
from mirror_pictures import RING, SHAPE

from robot_runtime.vision.lines import edges
from robot_runtime.vision.lines.histogram import count_edges
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Panorama


@pytest.fixture(scope="module")
def chain():
    noise = np.random.default_rng(0).integers(0, 2, (60, 80), np.uint8) * 255
    image, layout = (
        cv2.resize(noise, SHAPE[::-1], interpolation=cv2.INTER_NEAREST),
        Panorama(RING, SHAPE),
    )
    layout.usable[:, 100:200] = 0
    panorama = np.zeros(layout.offsets.shape, np.uint8)
    gradient = np.zeros((len(layout.usable), layout.columns + 2), np.int16)
    edges.unwrap(image, layout.wedges, layout.needed, panorama)
    return (
        image,
        layout,
        panorama,
        gradient,
        *edges.differentiate(panorama, layout.usable, gradient),
    )


def test_unwrap(chain):
    image, layout, panorama, *_ = chain
    angle = np.arange(layout.columns) * 2 * np.pi / layout.columns
    radius = RING.radii[0] + layout.step * np.arange(layout.rows)[:, None]
    columns = np.rint(RING.centre[0] + radius * np.cos(angle)).astype(int)
    rows = np.rint(RING.centre[1] + radius * np.sin(angle)).astype(int)
    assert np.array_equal(
        panorama, np.pad(image[rows, columns], [(0, 0), (MARGIN, MARGIN)], "wrap")
    )


def test_gradient_and_threshold(chain):
    _, layout, panorama, gradient, threshold, brightness = chain
    plain = 32 * cv2.Sobel(
        cv2.GaussianBlur(panorama.astype(np.float32), (5, 5), 0), cv2.CV_32F, 1, 0
    )
    difference = gradient - plain[::THINNING, MARGIN - 1 : 1 - MARGIN]
    assert np.abs(difference[2:-2]).max() <= 10  # rounding, out of 20,400
    magnitudes = np.abs(gradient[:, 1:-1][layout.usable == 1])
    assert threshold == pytest.approx(magnitudes.mean() + magnitudes.std(), rel=0.02)
    assert brightness == pytest.approx(panorama.mean(), rel=0.03)


def test_suppression_and_histogram(chain):
    _, layout, _, gradient, threshold, _ = chain
    histogram = np.ones((2, layout.columns), np.int16)
    count_edges(gradient, layout.usable, threshold, histogram)
    for counts, signed in zip(histogram, (gradient, -gradient), strict=True):
        here = signed[:, 1:-1]
        peaks = (here >= threshold) & (here >= signed[:, :-2]) & (here > signed[:, 2:])
        assert np.array_equal(counts, (peaks * layout.usable).sum(axis=0))
        assert counts.any()


@pytest.mark.parametrize("sigma", [1.5, 2.5, 4.0])
def test_edge_width(sigma):
    profile = 4000 * np.exp(-((np.arange(202) - 100) ** 2) / (2 * sigma**2))
    gradient = np.tile(profile.astype(np.int16), (20, 1))
    width = edges.edge_width(gradient, np.ones((20, 200), np.uint8), 1000.0)
    assert width == pytest.approx(sigma, rel=0.01)
