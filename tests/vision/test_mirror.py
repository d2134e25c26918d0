import json
import math

import cv2
import numpy as np
import pytest
from mirror_pictures import RING, apart, round_room, sectors
from support import run_command

from robot_runtime.recording.pictures import read_picture
from robot_runtime.vision.lines.extractor import LineExtractor
from robot_runtime.vision.mirror.finding import find_mirror, rim_in_doubt
from robot_runtime.vision.mirror.panorama import Ring


@pytest.mark.long
@pytest.mark.parametrize(
    "ring",
    [Ring((322.3, 237.6), (62, 228)), Ring((280, 255), (40, 150)), Ring((335, 225), (70, 310))],
    ids=["whole", "small", "cut by the frame"],
)
def test_a_drawn_mirror(ring):
    found = find_mirror(sectors(np.arange(0, 360, 20), ring))
    assert math.dist(found.centre, ring.centre) < 0.5
    assert found.radii == pytest.approx(ring.radii, abs=5)


@pytest.mark.parametrize(
    ("floor", "rim", "aside"), [(140, 228, 0), (180, 228, 20), (150, 350, 30)], ids=str
)
def test_a_round_floor_is_not_the_rim(floor, rim, aside):
    found = find_mirror(picture := round_room(floor, rim, aside))
    assert math.dist(found.centre, RING.centre) < 1 and abs(found.radii[1] - rim) < 6
    assert not rim_in_doubt(picture, found)


@pytest.mark.long
def test_a_round_floor_with_no_rim_in_view_is_refused_or_doubted(tmp_path):
    cv2.imwrite(str(path := tmp_path / "room.png"), round_room(140, rim=500, doors=[]))
    result = run_command("lines", path)
    assert "round floor" in result.stderr and "in doubt" in result.stdout
    assert "clear" not in result.stdout and result.stdout.endswith("not used: nothing\n")
    assert json.loads(run_command("lines", path, "--json").stdout)["ring_in_doubt"]


def test_a_real_round_room_whose_rim_shows_only_in_the_corners(data):
    picture = read_picture(data / "mirror/singles/hypercat_1280x1024_02.jpg")[30:-30, 50:-50]
    ring = find_mirror(picture)
    assert math.dist(ring.centre, (590, 482)) < 8 and abs(ring.radii[1] - 650) < 10


@pytest.mark.parametrize(
    "picture",
    [
        np.zeros((480, 640), np.uint8),
        np.random.default_rng(0).integers(0, 256, (480, 640), np.uint8),
        (np.indices((480, 640)) // 40).sum(axis=0).astype(np.uint8) % 2 * 200,
        np.zeros((1, 1), np.uint8),
    ],
    ids=["black", "noise", "chessboard", "one pixel"],
)
def test_no_mirror(picture):
    assert find_mirror(picture) is None


@pytest.mark.long
@pytest.mark.parametrize("name", ["kitti-0005", "office-stereo"])
def test_no_mirror_in_an_ordinary_picture(data, name):
    for path in sorted((data / name / "left").iterdir())[::70][:3]:
        assert find_mirror(read_picture(path)) is None


@pytest.mark.long
@pytest.mark.parametrize(
    ("pattern", "centre", "outer", "every"),
    [
        ("lab/*.png", (692.9, 572.1), 500, 1),
        ("ocamcalib/*.jpg", (515.3, 382.3), 450, 4),
        ("kaidan/*.jpg", (324.5, 247.7), 222, 6),
        ("still/*.jpg", (329, 252), 208, 30),
        ("singles/hypercat*", (640, 512), 655, 1),
    ],
)
def test_real_mirrors(data, pattern, centre, outer, every):
    paths = sorted((data / "mirror").glob(pattern))[::every]
    assert paths
    for path in paths:
        ring = find_mirror(read_picture(path))
        assert math.dist(ring.centre, centre) < 8
        assert ring.radii[1] == pytest.approx(outer, rel=0.03)


def test_a_real_mirror_whose_published_centre_is_not_its_rims(data):
    """Its rim, hub and holder are concentric, 11 px from the published centre."""
    ring = find_mirror(read_picture(data / "mirror" / "singles" / "office_1920x1080.jpg"))
    assert math.dist(ring.centre, (974.3, 545.9)) < 12
    assert ring.radii == pytest.approx((235, 600), abs=20)


def test_real_lines_are_found_again_after_a_turn(data):
    found = []
    for name in ("Im_R0_T0.png", "Im_R45_T0.png"):
        picture = read_picture(data / "mirror" / "lab" / name)
        lines = LineExtractor(find_mirror(picture), picture.shape).extract(picture)
        assert 25 <= len(lines.angles) <= 120
        found.append(np.degrees(lines.angles))
    distances = apart(found[0] - 46.3, found[1])
    assert (distances.min(axis=0) < 0.75).mean() >= 0.85
    assert (distances.min(axis=1) < 0.75).mean() >= 0.85
