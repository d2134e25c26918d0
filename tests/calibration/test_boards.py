import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import tomli_w
from board_pictures import BOARD, board_pose, eyes, mirror_camera, photograph
from support import assert_refused, run_command

from robot_runtime.calibration.boards.board import board_from
from robot_runtime.calibration.boards.mirror import calibrate_mirror, find_straightened
from robot_runtime.calibration.boards.rig import calibrate_rig
from robot_runtime.calibration.boards.shots import by_camera, pictures_in, taken_together
from robot_runtime.calibration.boards.stereo import calibrate_stereo
from robot_runtime.configuration.loader import build_configuration, load_configuration
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import mirror_model

MODEL = {
    "centre": [326.3, 236.8], "radii": [50, 232], "xi": 0.85, "focal": 140.0, "aspect": 1.004,
    "distortion": [-0.04, 0.004, 0.001, -0.0005],
}  # fmt: skip
MAST = {"position": [0.05, 0.02, 0.8], "forward_deg": 115.0, "rotation_deg": [1.5, -2.0, 0]}
RAW = {
    "left": {"focal": [402, 400.5], "centre": [316, 244], "distortion": [-0.12, 0.03, 1e-3, 0]},
    "right": {"focal": [396, 395], "centre": [325, 235], "distortion": [-0.1, 0.02, 0, 0.001]},
    "rotation": [0.006, -0.012, 0.004],
    "translation": [-0.12, 0.001, 0.002],
}  # fmt: skip
HEAD = {"position": [0.15, 0.06, 0.6], "rotation_deg": [0.5, 4.0, -2.0]}
TRUTH = build_configuration({"omni": MODEL | MAST, "stereo": {"raw": RAW} | HEAD})
BOARD_OPTIONS = "--board", "7x5", "--square", "0.08"


@pytest.fixture(scope="module")
def mirror():
    return mirror_camera(TRUTH.omni)


@pytest.fixture(scope="module")
def shots(mirror, tmp_path_factory):
    """Omni, left and right, in folders of those names."""
    folder, random = tmp_path_factory.mktemp("rig"), np.random.default_rng(1)
    cameras = dict(zip(("omni", "left", "right"), [mirror, *eyes(TRUTH.stereo)], strict=True))
    places = [(0.95, 0, 0.55), (1.1, 0.25, 0.7), (1.1, -0.3, 0.68), (1.1, 0.22, 0.38),
              (1.1, -0.3, 0.38), (1.0, 0.1, 0.6), (1.0, -0.15, 0.5)]  # fmt: skip
    poses = [board_pose(place, (0.1, 0, 0.7), random) for place in places]
    return [
        tuple(
            photograph(folder / name / f"{i}.png", cameras[name], pose, random) for name in cameras
        )
        for i, pose in enumerate(poses)
    ]


@pytest.fixture(scope="module")
def all_round(mirror, tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("mirror"), np.random.default_rng(2)
    for i, around in enumerate(np.arange(8) * np.pi / 4):
        middle = 0.05 + 0.5 * np.cos(around), 0.5 * np.sin(around), 0.5 + 0.15 * (i % 2)
        photograph(
            folder / f"{i}.png", mirror, board_pose(middle, MAST["position"], random), random
        )
    return folder


def ray_error_deg(omni, truth):
    pixels = np.random.default_rng(0).uniform((0, 0), (640, 480), (3000, 2))
    (found, _), (true, valid) = (mirror_model(each).rays(pixels) for each in (omni, truth))
    return np.degrees(np.linalg.norm(found - true, axis=1)[valid].max())


@pytest.mark.long
@pytest.mark.parametrize(
    ("folder", "board", "views", "rms", "centre"),
    [("ocamcalib", "7x6", 10, 0.33, (515.3, 382.3)), ("kaidan", "11x7", 16, 0.48, (324.5, 247.7))],
)
def test_real_mirrors_fit_as_well_as_in_opencv(data, tmp_path, folder, board, views, rms, centre):
    files = (data / "mirror" / folder).iterdir()
    result = run_command(
        "calibrate", "mirror", *files, "--board", board, "--square", 0.03, "--json", cwd=tmp_path
    )
    found = json.loads(result.stdout)
    assert found["views"] >= views and found["rms_px"] <= rms
    assert np.linalg.norm(np.subtract(found["centre"], centre)) < 3
    assert cv2.imread(str(tmp_path / found["picture"])).std() > 20
    mirror_model(build_configuration({"omni": {name: found[name] for name in MODEL}}).omni)


@pytest.mark.long
def test_a_rendered_mirror_is_recovered_among_useless_files(all_round, tmp_path):
    folder = shutil.copytree(all_round, tmp_path / "pictures")
    picture = cv2.imread(str(folder / "0.png"))
    cv2.imwrite(str(folder / "copy.png"), picture)
    cv2.imwrite(str(folder / "larger.png"), cv2.resize(picture, None, fx=1.2, fy=1.2))
    cv2.imwrite(str(folder / "shifted.png"), cv2.resize(picture[:, 120:], (640, 480)))
    (folder / "broken.png").write_text("no picture")
    config = tmp_path / "robot.toml"
    config.write_text("# mine\n" + tomli_w.dumps({"omni": MAST | {"radii": [60, 220], "xi": 3}}))
    result = run_command("calibrate", "mirror", folder, *BOARD_OPTIONS, "--out", config)
    assert "over 8 of 12 views" in result.stdout, result.stdout + result.stderr
    omni = load_configuration(config).omni
    assert omni.radii == (60, 220) and config.read_text().startswith("# mine")
    assert ray_error_deg(omni, TRUTH.omni) < 0.15
    assert (tmp_path / "robot-mirror.png").exists()


@pytest.mark.long
def test_the_straightened_search_gives_pixels_of_the_picture(all_round):
    outcome = calibrate_mirror(pictures_in([all_round])[:3], BOARD)
    assert any("No board shows" in note for note in outcome.notes)
    rough = np.array([320, 240, 1, 150, 1, 0, 0, 0, 0.0])
    found = find_straightened(cv2.imread(str(all_round / "0.png"), 0), BOARD, rough)
    true = outcome.views.of(0)[0]
    assert min(np.abs(found[order] - true).max() for order in BOARD.numberings) < 1


@pytest.mark.long
def test_counting_squares_is_named(shots):
    with pytest.raises(InputError, match="--board 7x5"):
        calibrate_stereo([shots[0][1:]], replace(BOARD, columns=8, rows=6))


@pytest.mark.long
def test_a_rendered_head_is_recovered_and_a_late_picture_left_out(shots, tmp_path):
    config, (_, left, right) = tmp_path / "robot.toml", zip(*shots, strict=True)
    config.write_text("[stereo]\nfocal = 100.0\ncentre = [1, 1]\nbaseline = 0.1\n")
    late = shutil.copy(left[0], tmp_path / "9.png"), shutil.copy(right[5], tmp_path / "r9.png")
    result = run_command(
        "calibrate", "stereo", "--left", *left, late[0], "--right", *right, late[1],
        *BOARD_OPTIONS, "--out", config, "--json",
    )  # fmt: skip
    assert result.returncode == 0, result.stderr
    found, raw = json.loads(result.stdout), load_configuration(config).stereo.raw
    assert found["views"] == 7 and found["rms_px"] < 0.1 and len(found["skipped"]) == 1
    assert raw.translation == pytest.approx(RAW["translation"], abs=0.001)
    assert raw.rotation == pytest.approx(RAW["rotation"], abs=0.003)
    for eye in ("left", "right"):
        assert getattr(raw, eye).focal == pytest.approx(RAW[eye]["focal"], abs=1)
        assert getattr(raw, eye).centre == pytest.approx(RAW[eye]["centre"], abs=1)


@pytest.mark.long
def test_swapped_eyes_are_named(shots):
    with pytest.raises(InputError, match="Swap"):
        calibrate_stereo([shot[:0:-1] for shot in shots[:4]], BOARD)


@pytest.mark.long
def test_the_rig_places_the_mirror(shots, tmp_path):
    config, out = tmp_path / "cameras.toml", tmp_path / "robot.toml"
    omni = MODEL | {"left_is_clockwise": False}
    config.write_text(tomli_w.dumps({"omni": omni, "stereo": {"raw": RAW} | HEAD}))
    folder = shots[0][0].parents[1]
    result = run_command(
        "calibrate", "rig", folder, *BOARD_OPTIONS, "--config", config, "--out", out
    )
    assert result.returncode == 0, result.stderr
    omni = load_configuration(out).omni
    assert omni.left_is_clockwise and omni.position == pytest.approx(MAST["position"], abs=0.003)
    assert ray_error_deg(omni, TRUTH.omni) < 0.15


@pytest.mark.long
def test_the_rig_finds_a_mirrored_picture_or_places_the_head(shots, tmp_path):
    flipped = [tmp_path / f"{i}.png" for i in range(4)]
    for path, shot in zip(flipped, shots, strict=False):
        cv2.imwrite(str(path), cv2.imread(str(shot[0]))[::-1])
    pairs = [(path, shot[1]) for path, shot in zip(flipped, shots, strict=False)]
    model = MODEL | {"centre": [326.3, 479 - 236.8], "distortion": [-0.04, 0.004, -0.001, -0.0005]}
    known_head = build_configuration({"omni": model, "stereo": {"raw": RAW} | HEAD})
    found = calibrate_rig(pairs, BOARD, known_head, "stereo").settings
    assert not found["left_is_clockwise"] and found["forward_deg"] == pytest.approx(-115, abs=0.15)
    assert found["rotation_deg"] == pytest.approx(MAST["rotation_deg"], abs=0.15)
    with pytest.raises(InputError, match="left_is_clockwise is false"):
        calibrate_rig(pairs, BOARD, known_head, "omni")

    known_mast = build_configuration({"omni": MODEL | MAST, "stereo": {"raw": RAW}})
    found = calibrate_rig([shot[:2] for shot in shots[:4]], BOARD, known_mast, "omni").settings
    assert found["position"] == pytest.approx(HEAD["position"], abs=0.003)
    assert found["rotation_deg"] == pytest.approx(HEAD["rotation_deg"], abs=0.15)


@pytest.mark.long
def test_a_board_that_never_moves_settles_no_rig(shots, tmp_path):
    still = [(tmp_path / f"omni{i}.png", tmp_path / f"left{i}.png") for i in range(3)]
    for brighter, shot in enumerate(still):
        for path, original in zip(shot, shots[0], strict=False):
            cv2.imwrite(str(path), cv2.imread(str(original)) + brighter)
    with pytest.raises(InputError, match="which way round"):
        calibrate_rig(still, BOARD, TRUTH, "stereo")


@pytest.mark.parametrize(
    ("left", "right", "arguments"),
    [
        ("left{}.png", "right{}.png", ["."]),
        ("cam0/{}.png", "cam1/{}.png", ["."]),
        ("{}_L.JPG", "{}_R.JPG", ["*.JPG"]),
        ("imageLeft{}.png", "imageRight{}.png", ["."]),
        ("a/{}.png", "b/{}.png", ["a", "b"]),
        ("a/{}.png", "b/{}.png", ["--right=b", "--left", "a/*"]),
    ],
)
def test_pictures_pair_up_as_people_name_them(tmp_path, monkeypatch, left, right, arguments):
    monkeypatch.chdir(tmp_path)
    for name in [*map(left.format, (1, 2, 3, 10)), *map(right.format, (1, 3, 10))]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    pairs = taken_together(by_camera(arguments, ("left", "right")))
    assert [tuple(map(str, pair)) for pair in pairs] == [
        (left.format(n), right.format(n)) for n in (1, 3, 10)
    ]


@pytest.mark.parametrize(("board", "square"), [("7", 0.03), ("2x6", 0.03), ("7x6", 30), ("7x6", 0)])
def test_a_board_that_cannot_be_is_refused(board, square):
    with pytest.raises(InputError):
        board_from(board, square)


@pytest.mark.long
def test_the_check_picture_never_replaces_an_input(all_round):
    picture = all_round / "0.png"
    result = run_command("calibrate", "mirror", all_round, *BOARD_OPTIONS, "--picture", picture)
    assert_refused(result, "overwrite")
