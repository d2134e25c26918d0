import json
import shutil

import cv2
import numpy as np
import pytest
import tomli_w
from service.harness import Running, free_address, numbers, replayed
from support import assert_refused, run_command

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.service.inbox import Inbox

HEAD = {"focal": 160, "centre": [159.5, 119.5], "baseline": 0.088}
LENS = {"focal": [160, 160], "centre": [159.5, 119.5]}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stereo") / "drive"
    assert run_command("simulate", folder, "--pipeline=stereo-klt", "--seconds=4").returncode == 0
    return folder


@pytest.fixture
def drive(original, tmp_path):
    return shutil.copytree(original, tmp_path / "drive")


def replay(drive, *options):
    return run_command("replay", drive, "--out", drive.parent / "out", *options)


def swap_eyes(drive):
    table = drive / "images.csv"
    table.write_text(table.read_text().replace("time,left,right", "time,right,left"))


def raw(translation, **more):
    return {"raw": {"left": LENS, "right": LENS, "translation": translation, **more}}


@pytest.mark.parametrize(
    ("stereo", "words"),
    [
        ({**HEAD, "baseline": 0}, "stereo.baseline: it is zero"),
        ({**HEAD, "baseline": -0.088}, "stereo.baseline: .* negative: the eyes are swapped"),
        ({**HEAD, "baseline": 88}, "stereo.baseline: .* millimetres. .* such as 0.088"),
        ({**HEAD, "focal": 3.6}, "stereo.focal: .* millimetres"),
        ({"focal": 160}, "lacks stereo.centre, stereo.baseline"),
        (raw([0.088, 0, 0]), "the eyes are swapped"),
        (raw([-88, 0, 0]), "millimetres"),
        (raw([0, 0.1, 0]), "not side by side"),
        (raw([-0.1, 0, 0], rotation=[0, 2, 0]), "in radians"),
        ({**HEAD, **raw([-0.1, 0, 0])}, "follow from raw"),
    ],
)
def test_a_wrong_calibration_names_its_likely_cause(stereo, words):
    with pytest.raises(InputError, match=words):
        build_configuration({"pipeline": "stereo-odometry", "stereo": stereo})


@pytest.mark.long
def test_swapped_eyes_and_wrong_sizes_are_refused(drive, original):
    assert_refused(replay(drive, "--set", "stereo.centre=[319.5,239.5]"), "320x240", "another size")
    swap_eyes(drive)
    assert_refused(replay(drive), "the eyes are swapped", "Exchange left and right")
    for path in (drive / "right").iterdir():
        cv2.imwrite(str(path), cv2.resize(cv2.imread(str(path)), (640, 480)))
    assert_refused(replay(drive), "320x240", "640x480", "another video mode")


@pytest.mark.long
@pytest.mark.parametrize("lacking", ["files", "column"])
def test_one_missing_eye_leaves_the_wheels_and_a_warning(drive, lacking):
    table = drive / "images.csv"
    rows = table.read_text().splitlines()
    if lacking == "column":
        table.write_text("".join(row.rpartition(",")[0] + "\n" for row in rows))
    else:
        shutil.rmtree(drive / "right")
    result = replay(drive)
    assert result.returncode == 0
    assert "the right eye is missing: the pose falls back to the wheels" in result.stderr
    summary = json.loads((drive.parent / "out" / "summary.json").read_text())
    assert summary["rejected"] == {"image.right_missing": len(rows) - 1}
    assert summary["error_m"] == pytest.approx(summary["wheels_error_m"], abs=0.002)


@pytest.mark.long
def test_without_wheels_the_message_names_the_setting_that_does_without(drive):
    (drive / "odometry.csv").unlink()
    assert_refused(replay(drive), "no odometry.csv", 'motion = "stereo"')
    for setting in ("motion=stereo", "pipeline=stereo-odometry"):
        shutil.rmtree(drive.parent / "out", ignore_errors=True)
        assert replay(drive, "--set", setting, "--refine").returncode == 0
        summary = json.loads((drive.parent / "out" / "summary.json").read_text())
        assert summary["error_m"] < 0.03 and "wheels_error_m" not in summary


@pytest.mark.long
@pytest.mark.parametrize("pipeline", ["stereo-odometry", "stereo-klt"])
def test_the_daemon_tells_of_a_missing_eye_and_its_log_replays_exactly(drive, tmp_path, pipeline):
    for path in sorted((drive / "right").iterdir())[8:22]:
        path.unlink()
    settings = {"pipeline": pipeline, "stereo": HEAD, "source": {"recording": str(drive)}}
    daemon = Running(tmp_path / "daemon", settings)
    try:
        assert daemon.end() == 0, daemon.output
    finally:
        daemon.close()
    problems = [text for health in daemon.received["health"] for text in health["problems"]]
    assert "the right eye is missing: the pose falls back to the wheels" in problems
    assert daemon.frames[-1]["state"] == "tracking" and daemon.received["map"][-1]["landmarks"]
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])


@pytest.mark.long
def test_the_doctor_judges_a_pair(drive, tmp_path):
    settings = {
        "pipeline": "stereo-klt", "stereo": HEAD, "source": {"recording": str(drive)},
        "telemetry": {"bind": free_address()}, "log": {"directory": "logs", "min_free_mb": 0},
    }  # fmt: skip
    (tmp_path / "robot.toml").write_text(tomli_w.dumps(settings))
    result = run_command("doctor", tmp_path / "robot.toml")
    assert result.returncode == 0 and "points, half of them within" in result.stdout
    swap_eyes(drive)
    result = run_command("doctor", tmp_path / "robot.toml")
    assert result.returncode == 1 and "the eyes are swapped" in result.stdout


def test_an_estimator_that_is_behind_loses_whole_pairs():
    inbox, pixels = Inbox(patience=-1.0), np.zeros((8, 8), np.uint8)
    for time, eye in ((1.0, "left"), (1.0, "right"), (2.0, "left")):
        inbox.put(Image(time, eye, pixels))
    first = inbox.take(0)
    for time, eye in ((2.0, "right"), (3.0, "left"), (3.0, "right")):
        inbox.put(Image(time, eye, pixels))
    second = inbox.take(0)
    assert [(each.time, each.camera) for each in (first, second)] == [(2.0, "left"), (2.0, "right")]
