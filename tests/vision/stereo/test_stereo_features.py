import cv2
import numpy as np
import pytest
from scipy import ndimage
from stereo_walls import refound

from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.geometry.se3 import inverse
from robot_runtime.vision.stereo import corners, patches
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.rectification import CAMERA_FROM_OPTICAL, Rectifier
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.tracks import StereoFrame, StereoTracker, measurements_of

ROWS, COLUMNS = np.indices((240, 320), float)
NOWHERE = np.empty((0, 2))


def pattern(seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(240, 320)), 1.6)
    return 128 + 35 * noise / noise.std()


def picture(columns=COLUMNS, rows=ROWS, seed=0):
    """The pattern as it is at these coordinates."""
    values = ndimage.map_coordinates(pattern(seed), [rows, columns], mode="mirror")
    return values.round().clip(0, 255).astype(np.uint8)


def frame_of(left, right):
    return StereoFrame(RectifiedPair(left, right, None))


def test_sampling_and_corner_strength_match_the_libraries():
    field, values = patches.smoothed(picture()), np.empty(121, np.float32)
    placement, (down, across) = (
        np.array([50.3, 60.7, 1.2, 0.1, -0.2, 0.9]),
        np.indices((11, 11)) - 5,
    )
    at = [60.7 - 0.2 * across + 0.9 * down, 50.3 + 1.2 * across + 0.1 * down]
    assert patches.sample(field, placement, 5, values)
    assert values == pytest.approx(ndimage.map_coordinates(field, at, order=1).ravel(), abs=1e-3)
    for column in (3.0, 316.0, np.nan):
        assert not patches.sample(field, np.append(column, placement[1:]), 5, values)

    y, x = np.gradient(field.astype(float))
    tensors = np.stack(
        [ndimage.uniform_filter(each, 5) for each in (x * x, x * y, x * y, y * y)], -1
    )
    small, large = np.linalg.eigvalsh(tensors.reshape(240, 320, 2, 2)).transpose(2, 0, 1)
    plain = small - PARAMETERS.edge_share * large
    assert corners.corner_strength(field, None)[4:-4, 4:-4] == pytest.approx(
        plain[4:-4, 4:-4], abs=0.01
    )


def test_corners_keep_away_from_each_other_and_from_what_is_taken():
    frame = frame_of(picture(), picture())
    first = frame.corners(48, NOWHERE)
    second = frame.corners(48, first[::2])
    gaps = np.abs(second[:, None] - first[::2]).max(axis=2)
    assert 35 < len(first) <= 48 and 10 < len(second) <= len(first) // 2 + 6 and gaps.min() > 10
    assert not len(frame_of(*[np.full((240, 320), 90, np.uint8)] * 2).corners(48, NOWHERE))


def test_a_template_is_aligned_under_a_warp_and_another_exposure():
    pixels, shape = (
        np.array([[160.0, 120.0], [100.0, 90.0]]),
        np.array([[1.15, 0.08], [-0.05, 1.1]]),
    )
    back = np.linalg.inv(shape) @ np.stack([COLUMNS - 161.2, ROWS - 119.3]).reshape(2, -1)
    later = picture(*(back + pixels[0, :, None]).reshape(2, 240, 320)) // 4 * 3 + 20
    templates, placements = (
        patches.cut(patches.smoothed(picture()), pixels),
        patches.upright(pixels),
    )
    results = patches.align(patches.smoothed(later), templates, placements, 0.3)
    assert placements[0] == pytest.approx([161.2, 119.3, *shape.ravel()], abs=0.05)
    assert results[0, 0] < 0.02 and results[1, 0] > 0.2


def test_the_search_matches_opencv():
    frame = frame_of(picture(), picture(COLUMNS + 7.2))
    pixels, reach = frame.corners(30, NOWHERE), PARAMETERS.search_radius_px
    pixels = pixels[(pixels[:, 0] > 60) & (pixels[:, 0] < 300)]
    for (column, row), found in zip(pixels.astype(int), frame.disparities(pixels), strict=True):
        rows = slice(row - reach, row + reach + 1)
        window, strip = frame.left[rows, column - reach : column + reach + 1], frame.right[rows]
        correlation = cv2.matchTemplate(strip, window, cv2.TM_CCOEFF_NORMED)[0]
        assert found == column - reach - correlation.argmax() == 7


@pytest.mark.parametrize("fraction", [0.0, 0.25, 0.5])
def test_the_disparity_of_a_floor_has_no_bias(fraction):
    frame = frame_of(picture(), picture(COLUMNS + fraction + ROWS / 8))
    column, row, disparity = measurements_of(frame.features_at(frame.corners(150, NOWHERE))).T
    errors = (disparity - fraction - row / 8)[column > 45]
    assert len(errors) > 90 and abs(errors.mean()) < 0.01 and errors.std() < 0.04


def test_a_fence_of_equal_bars_gives_no_disparity():
    bars = (128 + 60 * np.sin(COLUMNS * np.pi / 5) * np.sin(ROWS / 2)).astype(np.uint8)
    assert np.isnan(
        frame_of(bars, np.roll(bars, -3, 1)).disparities(np.array([[200.0, 100]]))
    ).all()


def test_the_depth_filter_refuses_the_edge_of_a_near_thing_only():
    def picture_from(side):
        near, far = picture(COLUMNS + 5.0 * side), picture(COLUMNS + 3.0 * side, seed=1)
        return np.where(ROWS < 120, near, far)

    frame, columns = frame_of(picture_from(0), picture_from(1)), np.arange(40.0, 300, 10)
    for row, least, most in ((60, 1, 1), (120, 0, 0.2), (180, 1, 1)):
        features = frame.features_at(np.column_stack([columns, np.full(len(columns), row)]))
        assert len(features) > 5 and least <= frame.on_one_surface(features, 14.08).mean() <= most


def test_tracks_do_not_drift_as_the_camera_closes_in():
    tracker, starts = StereoTracker(), None
    for size in 1.04 ** np.arange(18):
        at = 160 + (COLUMNS - 160) / size, 120 + (ROWS - 120) / size
        frame, last = (
            frame_of(picture(*at), picture(at[0] + 4, at[1])),
            measurements_of(tracker.features),
        )
        tracker.follow(frame, np.column_stack([last[:, :2], np.full(len(last), 1.04)]))
        if starts is None:
            tracker.add(frame.features_at(frame.corners(200, NOWHERE)))
            starts = measurements_of(tracker.features)
    true = (starts[tracker.features["id"]] - (160, 120, 0)) * size + (160, 120, 0)
    assert len(true) > 25 and np.abs(measurements_of(tracker.features) - true).mean() < 0.08


@pytest.mark.long
def test_a_warped_window_bridges_a_change_of_view_that_a_plain_one_cannot():
    for change in ((70,), (0, 2.0)):
        count, plain, warped = refound(0, *change) + refound(1, *change)
        assert warped > max(1.5 * plain, 0.35 * count)


def test_rectified_pictures_show_a_point_where_the_rectified_model_expects_it():
    lenses = {
        "left": {"focal": [170, 168], "centre": [155, 123], "distortion": [-0.2, 0.03, 1e-3, 0]},
        "right": {"focal": [166, 167], "centre": [165, 116], "distortion": [-0.18, 0.02, 0, 0, 0]},
    }
    rotation, translation = np.array([0.02, -0.03, 0.015]), np.array([-0.1, 0.004, -0.003])
    raw = {**lenses, "rotation": rotation.tolist(), "translation": translation.tolist()}
    rectifier = Rectifier(StereoSettings(raw=raw))
    for point in np.array([[2.0, 0.9, 0.5], [1.2, -0.7, -0.4]]):
        spots = []
        for lens, share in zip(lenses.values(), (0, 1), strict=True):
            (fx, fy), (cx, cy) = lens["focal"], lens["centre"]
            model = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]]), np.array(lens["distortion"])
            optical = point[None] @ CAMERA_FROM_OPTICAL
            x, y = cv2.projectPoints(optical, share * rotation, share * translation, *model)[0][
                0, 0
            ]
            spots.append(
                (250 * np.exp(-((COLUMNS - x) ** 2 + (ROWS - y) ** 2) / 6)).astype(np.uint8)
            )
        view, camera = rectifier.rectify(*spots), rectifier.camera
        (row, column), right = ndimage.center_of_mass(view.left), ndimage.center_of_mass(view.right)
        expected = camera.measure(np.append(point, 1)[None] @ inverse(camera.robot_from_camera).T)
        assert [column, row, column - right[1]] == pytest.approx(expected[0], abs=0.1)
        assert right[0] == pytest.approx(row, abs=0.1)
