import cv2
import numpy as np
import pytest
from mirror_pictures import RING, SHAPE, apart, sectors

from robot_runtime.vision.lines.extractor import BANDS, SECTORS, LineExtractor
from robot_runtime.vision.mirror.panorama import MARGIN, THINNING, Ring

EDGES = np.array([10.13, 31.4, 45.0, 77.77, 90.05, 150.6, 181.2, 222.22, 269.9, 333.3])


def extract(picture, ring=RING, mask=None):
    return LineExtractor(ring, picture.shape, mask).extract(picture)


def test_one_line_per_edge_with_its_polarity_and_an_honest_variance():
    errors, sigmas = [], []
    for seed in range(12):
        truth = EDGES + 7.31 * seed
        lines = extract(sectors(truth, noise=4, seed=seed))
        assert len(lines.angles) == len(truth)
        distances = apart(truth, np.degrees(lines.angles))
        nearest = distances.argmin(axis=1)
        assert lines.polarities[nearest].tolist() == [1, -1] * 5
        errors.extend(distances.min(axis=1))
        sigmas.extend(np.degrees(np.sqrt(lines.variances[nearest])))
    assert np.sqrt(np.mean(np.square(errors))) < 0.025  # a tenth of a column
    assert (np.array(errors) < 3 * np.array(sigmas)).all()
    assert max(sigmas) < 0.1


@pytest.mark.parametrize("edge", [-0.3, -0.12, -0.01, 0.0, 0.1, 0.26])
def test_no_seam(edge):
    found = np.degrees(extract(sectors([edge, 100, 200, 300])).angles)
    assert len(found) == 4
    assert apart([edge], found).min() < 0.05


def test_a_short_or_soft_line_has_a_larger_variance():
    picture = sectors(EDGES)
    sharp, soft = extract(picture), extract(cv2.GaussianBlur(picture, (0, 0), 1.8))
    assert np.median(soft.variances) > 1.5 * np.median(sharp.variances)
    inner = extract(sectors(EDGES, Ring(RING.centre, (62, 120))))
    assert np.median(inner.variances) > 1.5 * np.median(sharp.variances)


def test_the_descriptor_tells_the_sides_and_ignores_exposure():
    picture = sectors(EDGES)
    bright, dim = extract(picture), extract(picture // 2)
    assert dim.descriptors == pytest.approx(bright.descriptors, abs=0.05)
    contrast = (bright.descriptors[:, 3] - bright.descriptors[:, 1]) * bright.polarities
    assert contrast == pytest.approx(np.log(174 / 74), abs=0.05)


def test_edges_that_are_not_vertical_are_not_lines():
    picture = sectors([0, 90])
    cv2.line(picture, (180, 140), (290, 110), 255, 9)
    cv2.line(picture, (230, 250), (110, 225), 255, 9)
    assert len(extract(picture).angles) == 2


def test_dark_blurred_and_blank_frames():
    picture = sectors(EDGES)
    qualities = {
        "dark": extract(picture // 25),
        "blurred": extract(cv2.GaussianBlur(picture, (0, 0), 5)),
        "clear": extract(sectors([])),
    }
    for quality, lines in qualities.items():
        assert (lines.quality, len(lines.angles)) == (quality, 0)


def test_the_frames_edge_is_no_line_where_it_cuts_the_ring():
    ring = Ring(RING.centre, (62, 330))
    assert len(extract(sectors(EDGES, ring), ring).angles) == len(EDGES)


def test_a_given_mask_hides_the_mast():
    mask = np.where(sectors([120, 126], noise=0) > 120, 0, 255).astype(np.uint8)
    picture = sectors([10, 60, 120, 126])
    assert len(extract(picture).angles) == 4
    assert np.sort(np.degrees(extract(picture, mask=mask).angles)).round().tolist() == [10, 60]


@pytest.mark.long
def test_the_mast_is_learnt_as_the_robot_turns_and_forgotten_when_it_goes():
    extractor = LineExtractor(RING, SHAPE)

    def turn(first, steps, mast):
        for step in range(first, first + steps):
            picture = sectors(EDGES - 11 * step, seed=step)
            if mast:
                picture[sectors([120, 126], noise=0) > 120] = 10
            found = np.degrees(extractor.extract(picture, np.radians(11 * step)).angles)
        return found

    assert (apart([120, 126], turn(0, 1, mast=True)).min(axis=1) < 0.5).all()
    found = turn(1, 10, mast=True)
    assert apart([120, 126], found).min() > 1
    assert len(found) >= len(EDGES) - 1
    turn(11, 14, mast=False)
    assert np.array_equal(extractor.usable, extractor.layout.usable)


@pytest.mark.long
def test_spinning_wheels_under_a_still_picture_mask_nothing():
    extractor = LineExtractor(RING, SHAPE)
    for step in range(20):
        lines = extractor.extract(sectors(EDGES, seed=step), 0.2 * step)
    assert len(lines.angles) == len(EDGES)


def test_a_picture_of_another_size_never_reaches_the_kernels():
    with pytest.raises(ValueError, match="shape"):
        LineExtractor(RING, SHAPE).extract(np.zeros((240, 320), np.uint8))


@pytest.mark.parametrize("outer", [RING.radii[1], 150])
def test_the_place_descriptor_is_the_panorama_shrunk_by_area(outer):
    """Saved maps hold descriptors that were made in this way."""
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
