import json

import cv2
import numpy as np
import pytest
from support import run_command

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.messages import Image
from robot_runtime.pipelines.mirror.front_end import MirrorPointTracker
from robot_runtime.pipelines.omni_lines import LinesFrontEnd
from robot_runtime.pipelines.system import Context
from robot_runtime.vision.mirror.unwrapped import PanoramaWrapper

EDGES = np.array([3, 130, 400, 610, 905, 1200])  # of a panorama that is 1440 wide


def omni(**settings):
    return build_configuration({"omni": settings}).omni


def stripes():
    row = np.where(np.searchsorted(EDGES, np.arange(1440), "right") % 2, 170, 70)
    return (row + np.random.default_rng(0).normal(0, 2, (360, 1440))).astype(np.uint8)


def mirror_row(elevation):
    radius = 140 * np.cos(elevation) / (0.9 - np.sin(elevation))
    return (230 - radius) / (230 - 60)


@pytest.mark.parametrize(
    ("settings", "shape", "share"),
    [
        ({"projection": "equirectangular"}, (1500, 3000), lambda up: 0.5 - up / np.pi),
        ({"projection": "equirectangular"}, (250, 1000), lambda up: 0.5 - up / (np.pi / 2)),
        (
            {"projection": "equirectangular", "elevation_deg": [-45, 30]},
            (300, 1000),
            lambda up: (np.degrees(up) + 45) / 75,
        ),
        ({"projection": "panorama"}, (300, 1000), lambda up: 0.5 - np.tan(up) / (0.6 * np.pi)),
        (
            {"projection": "panorama", "xi": 0.9, "focal": 140, "radii": [60, 230]},
            (170, 1000),
            mirror_row,
        ),
    ],
)
@pytest.mark.parametrize("handedness", [1, -1])
def test_a_spot_keeps_its_ray(settings, shape, share, handedness):
    bearing, up = np.radians([50, -20])
    column = (0.5 + (30 - handedness * 50) / 360) * shape[1] - 0.5
    rows, columns = np.indices(shape)
    spot = 250 * np.exp(-((columns - column) ** 2 + (rows - share(up) * shape[0] + 0.5) ** 2) / 30)
    wrapper = PanoramaWrapper(
        omni(**settings, forward_deg=30, left_is_clockwise=handedness > 0), shape, None
    )
    moments = cv2.moments(wrapper.wrap(spot.astype(np.uint8)))
    pixel = np.array([[moments["m10"], moments["m01"]]]) / moments["m00"]
    ray = mirror_model(wrapper.settings).rays(pixel)[0][0]
    true = np.cos(up) * np.cos(bearing), np.cos(up) * np.sin(bearing), np.sin(up)
    assert np.degrees(np.linalg.norm(ray - true)) < 0.08


def test_lines_have_their_bearings_and_the_mask_hides_its_columns():
    mask = np.full((360, 1440), 255, np.uint8)
    mask[:, 380:420] = 0
    configuration = build_configuration({"omni": {"projection": "panorama", "forward_deg": -90}})
    front_end = LinesFrontEnd(Context(configuration, mask))
    seen = front_end.process(Image(0.0, "omni", stripes()), None)
    true = (90 - EDGES[EDGES != 400] / 4) % 360
    assert np.sort(np.degrees(seen.bearings) % 360) == pytest.approx(np.sort(true), abs=0.05)
    assert front_end.process(Image(0.1, "omni", stripes()[1:]), None) == "wrong_size"


def test_points_turn_with_the_panorama():
    blocks = np.random.default_rng(1).integers(0, 255, (36, 72), np.uint8)
    picture = cv2.resize(blocks, (1080, 540), interpolation=cv2.INTER_NEAREST)
    front_end = MirrorPointTracker(omni(projection="equirectangular"), None)
    first, second = (front_end.track(np.roll(picture, by, axis=1)).tracks for by in (0, 6))
    _, before, after = np.intersect1d(first.ids, second.ids, return_indices=True)
    turns = np.angle(
        (second.rays[after] @ (1, 1j, 0)) / (first.rays[before] @ (1, 1j, 0)), deg=True
    )
    assert len(turns) > 40 and np.median(turns) == pytest.approx(-2, abs=0.03)


@pytest.mark.long
def test_the_lines_command_gives_columns(tmp_path):
    cv2.imwrite(str(path := tmp_path / "panorama.png"), stripes())
    found = json.loads(run_command("lines", path, "--projection", "panorama", "--json").stdout)
    order = np.argsort(found["columns"])
    assert np.array(found["columns"])[order] == pytest.approx(EDGES - 0.5, abs=0.2)
    assert np.array(found["polarities"])[order].tolist() == [1, -1] * 3


def test_what_is_no_panorama_or_lacks_its_rows_is_refused():
    with pytest.raises(InputError, match="no panorama"):
        PanoramaWrapper(omni(projection="panorama"), (480, 640), None)
    with pytest.raises(InputError, match="elevation_deg"):
        build_configuration({"pipeline": "omni-sam", "omni": {"projection": "panorama"}})
    with pytest.raises(InputError, match="in degrees"):
        omni(projection="panorama", elevation_deg=[0.5, -0.7])
