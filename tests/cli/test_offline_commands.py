"""`simulate`, `replay` and `lines`, as processes."""

import json
import shutil
import subprocess
import sys
import tomllib

import cv2
import msgpack
import numpy as np
import pytest
from support import assert_refused, run_command


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "drive"
    assert run_command("simulate", folder, "--seconds", 8).returncode == 0
    return folder


@pytest.fixture
def recording(original, tmp_path):
    return shutil.copytree(original, tmp_path / "<b>drive")


def test_replay_writes_every_file(recording, tmp_path):
    out = tmp_path / "new" / "out"
    result = run_command("replay", recording, "--out", out, "--set", "wheels.noise=0.5")
    assert (result.returncode, result.stderr) == (0, "")
    summary = json.loads((out / "summary.json").read_text())
    stamps = np.loadtxt(recording / "images.csv", delimiter=",", skiprows=1, usecols=0)
    trajectory = np.loadtxt(out / "trajectory.tum")
    assert trajectory[:, 0].tolist() == stamps.tolist()
    assert np.linalg.norm(trajectory[:, 4:], axis=1) == pytest.approx(1)
    assert summary["frames"] == len(stamps)
    assert summary["error_m"] < 0.05
    assert 0 < summary["step_ms"]["p50"] <= summary["step_ms"]["p99"] <= summary["step_ms"]["max"]

    covariance = np.genfromtxt(out / "covariance.csv", delimiter=",", names=True)
    states = np.genfromtxt(out / "states.csv", delimiter=",", names=True, dtype=None)
    assert np.array_equal(states["time"], covariance["time"])
    assert states["state"][[0, -1]].tolist() == ["starting", "tracking"]
    assert covariance.dtype.names == ("time", "xx", "xy", "xyaw", "yy", "yyaw", "yawyaw")
    assert (covariance["xx"] * covariance["yy"] > covariance["xy"] ** 2).all()
    landmarks = np.loadtxt(out / "landmarks.csv", delimiter=",", skiprows=1)
    saved = msgpack.unpackb((out / "map.msgpack").read_bytes())
    assert (saved["version"], len(saved["landmarks"])) == (2, summary["landmarks"])
    assert saved["landmarks"][3]["position"] == pytest.approx(landmarks[3, 1:], abs=1e-4)
    assert tomllib.loads((out / "settings.toml").read_text())["wheels"]["noise"] == 0.5
    report = (out / "report.html").read_text()
    assert "&lt;b&gt;drive" in report
    assert "<b>" not in report


@pytest.mark.long
def test_refine_adds_its_files_and_changes_no_other(recording, tmp_path):
    out = tmp_path / "out"
    result = run_command("replay", recording, "--out", out, "--refine")
    assert (result.returncode, result.stderr) == (0, "")
    live, refined = (out / "trajectory.tum").read_text(), np.loadtxt(out / "refined.tum")
    assert refined[:, 0].tolist() == np.loadtxt(out / "trajectory.tum")[:, 0].tolist()
    assert json.loads((out / "summary.json").read_text())["refined_error_m"] < 0.05
    ours, theirs = (
        np.loadtxt(out / name, delimiter=",", skiprows=1)
        for name in ("refined_landmarks.csv", "landmarks.csv")
    )
    assert ours == pytest.approx(theirs[theirs[:, 0].argsort()], abs=0.3)
    run_command("replay", recording, "--out", out)
    assert (out / "trajectory.tum").read_text() == live
    assert not list(out.glob("refined*"))
    paper = run_command(
        "replay", recording, "--out", out, "--refine", "--set", "filter.variant=paper"
    )
    assert_refused(paper, "--refine", "filter.variant")


@pytest.mark.long
def test_the_truth_is_only_for_scoring(recording, tmp_path):
    run_command("replay", recording, "--out", tmp_path / "with")
    (recording / "groundtruth.tum").write_text("nonsense")
    result = run_command("replay", recording, "--out", tmp_path / "without")
    assert result.returncode == 0
    assert "not scored" in result.stderr
    first, second = (
        (tmp_path / name / "trajectory.tum").read_text() for name in ("with", "without")
    )
    assert first == second


@pytest.mark.long
def test_a_corrupt_frame_is_counted(recording, tmp_path):
    path = recording / "images" / "00020.jpg"
    path.write_bytes(path.read_bytes()[:9000])
    (recording / "images" / "00000.jpg").write_bytes(b"")
    result = run_command("replay", recording, "--out", tmp_path / "out")
    assert (result.returncode, result.stderr) == (0, "")
    assert "2 image.corrupt" in result.stdout


@pytest.mark.long
@pytest.mark.parametrize("name", ["robot.toml", "odometry.csv", "images.csv", "images/00020.jpg"])
def test_a_missing_file(recording, tmp_path, name):
    (recording / name).unlink()
    assert_refused(run_command("replay", recording, "--out", tmp_path / "out"), name)


@pytest.mark.long
@pytest.mark.parametrize("number", [0, 20])
def test_an_image_of_the_wrong_size(recording, tmp_path, number):
    name = f"{number:05d}.jpg"
    cv2.imwrite(str(recording / "images" / name), np.zeros((240, 320), np.uint8))
    assert_refused(run_command("replay", recording, "--out", tmp_path / "out"), "320x240", name)


@pytest.mark.long
def test_other_mistakes(recording, tmp_path):
    replay = ("replay", recording, "--out", tmp_path / "out")
    assert_refused(run_command(*replay, "--set", "omni.center=[1,2]"), "omni.center", "centre")
    assert_refused(run_command(*replay, "--set", "pipeline=bearings"), "bearings.csv")
    assert_refused(run_command(*replay, "--set", "omni.mask=absent.png"), "absent.png")
    assert_refused(run_command(*replay, "--config", "absent.toml"), "absent.toml")
    assert_refused(
        run_command("replay", recording, "--out", recording / "robot.toml"), "robot.toml"
    )
    assert_refused(run_command("simulate", recording), "not empty")
    assert_refused(run_command("lines", recording / "robot.toml"), "not a whole picture")


@pytest.mark.long
def test_lines(recording, tmp_path):
    picture, overlay = recording / "images" / "00030.jpg", tmp_path / "overlay.png"
    found = json.loads(run_command("lines", picture, "--json", "--overlay", overlay).stdout)
    omni = tomllib.loads((recording / "robot.toml").read_text())["omni"]
    assert found["centre"] == pytest.approx(omni["centre"], abs=3)  # it is drawn a little off
    assert found["radii"] == pytest.approx(omni["radii"], abs=4)
    assert {147, 153} <= {round(angle) for angle in found["image_angles_deg"]}  # the mast
    assert (cv2.imread(str(overlay)) == (80, 255, 80)).all(axis=2).any()

    mask = np.full((480, 640), 255, np.uint8)
    mask[240:, :320] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    masked = json.loads(
        run_command("lines", picture, "--json", "--mask", tmp_path / "mask.png").stdout
    )
    assert not [angle for angle in masked["image_angles_deg"] if 95 < angle < 175]
    assert_refused(run_command("lines", tmp_path / "mask.png"), "no mirror")
    assert_refused(run_command("lines", picture, "--overlay", picture), "overwrite")


def test_help_does_not_import_numba():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-c",
        "import robot_runtime.cli.main as m; m.main()",
    ]
    result = subprocess.run([*command, "--help"], capture_output=True, text=True)
    assert "replay" in result.stdout
    assert "numba" not in result.stderr
