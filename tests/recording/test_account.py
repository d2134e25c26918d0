"""Nothing in a recording is guessed, or left out, without a word."""

import json
import shutil

import cv2
import numpy as np
import pytest
from outside import OPTICAL, pose_of, rigid, write_kitti
from scipy.spatial.transform import Rotation
from support import run_command

from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.recording.scoring import coverage, position_error
from robot_runtime.recording.source import open_recording
from robot_runtime.recording.truth import truth_rows

START = 1_700_000_000
TIMES = [START + n / 8 for n in range(4)]
PIXELS = np.zeros((16, 32), np.uint8)
TRUTH = [[time, n / 4, 0, 0, 0, 0, 0, 1] for n, time in enumerate(TIMES)]


def write_rows(path, rows, head=""):
    path.write_text(head + "".join(" ".join(map(str, row)) + "\n" for row in rows))


def pictures(folder, names):
    (folder / "rgb").mkdir()
    for n, name in enumerate(names):
        cv2.imwrite(str(folder / f"rgb/{name}.png"), PIXELS + n)
    return [(time, f"rgb/{name}.png") for time, name in zip(TIMES, names, strict=False)]


def test_pictures_under_an_unknown_column_are_refused_or_told(tmp_path):
    rows = pictures(tmp_path, "abcd")
    write_rows(tmp_path / "images.csv", rows, "time photo\n")
    with pytest.raises(
        InputError, match="no column called omni or left or right, among time, photo"
    ):
        open_recording(tmp_path, whole=True)
    write_rows(tmp_path / "images.csv", [(*row, "d.png") for row in rows], "time omni depth\n")
    (tmp_path / "imu.csv").write_text("time,wz\n")
    unused = open_recording(tmp_path, whole=True).account.unused
    assert [each.rpartition(": ")[2] for each in unused] == ["depth", "imu.csv"]


def test_the_account_is_the_same_however_the_path_is_spelt(tmp_path, monkeypatch):
    (drive := tmp_path / "fleet/drive").mkdir(parents=True)
    pictures(drive, TIMES)
    monkeypatch.chdir(tmp_path)
    for path in (drive, drive.relative_to(tmp_path)):
        assert open_recording(path, whole=True).account.read == ["drive/rgb: 4 frames in 0.4 s"]


@pytest.mark.parametrize("head", ["", "# color images\n# timestamp filename\n"])
def test_tums_list_names_the_pictures(tmp_path, head):
    write_rows(tmp_path / "rgb.txt", pictures(tmp_path, [7, 3, 9, 1, 5]), head)
    write_rows(tmp_path / "groundtruth.txt", TRUTH, "# timestamp tx ty tz qx qy qz qw\n")
    recording = open_recording(tmp_path, whole=True)
    found = [(image.time, image.pixels[0, 0]) for image in recording.samples()]
    assert found == list(zip(TIMES, range(4), strict=True))
    assert list(truth_rows(recording.truth)) == TRUTH
    assert recording.account.unused[0].startswith("1 pictures that")


@pytest.mark.parametrize("name", ["{n}.png", "{eye}{n}.png"])
def test_a_list_of_the_left_eyes_files_does_not_give_them_to_the_right(tmp_path, name):
    for shade, eye in enumerate(("left", "right")):
        (tmp_path / eye).mkdir()
        for n in range(4):
            cv2.imwrite(str(tmp_path / eye / name.format(eye=eye, n=n)), PIXELS + shade)
    rows = [(time, "left/" + name.format(eye="left", n=n)) for n, time in enumerate(TIMES)]
    write_rows(tmp_path / "frames.txt", rows, "time file\n")
    assert [i.pixels[0, 0] for i in open_recording(tmp_path, whole=True).samples()] == [0, 1] * 4


def test_truth_of_an_optical_frame_is_turned_and_one_of_another_format_is_told(tmp_path):
    pictures(tmp_path, TIMES)
    camera = rigid((0.1, 0.5, 2.0), (1, 2, 1.5))
    turn = Rotation.from_matrix((camera @ OPTICAL.T)[:3, :3]).as_quat()
    write_rows(tmp_path / "groundtruth.txt", [[time, 1, 2, 1.5, *turn] for time in TIMES])
    recording = open_recording(tmp_path, whole=True)
    assert np.allclose(pose_of(next(truth_rows(recording.truth))), camera)
    assert "optical frame" in recording.account.assumed[-1]
    write_rows(tmp_path / "groundtruth.txt", [range(12)] * 4)
    recording = open_recording(tmp_path, whole=True)
    assert recording.truth is None and "line 1: not a pose" in recording.account.unused[0]


def test_oxts_take_the_cameras_stamps_only_if_they_are_as_many(tmp_path):
    pairs = [Image(time, eye, PIXELS) for time in TIMES for eye in ("left", "right")]
    head = StereoSettings(focal=160, centre=(16, 8), baseline=0.5)
    folder = write_kitti(tmp_path, pairs, head, TRUTH, raw=True)
    (folder / "oxts/timestamps.txt").unlink()
    (folder / "velodyne_points").mkdir()
    recording = open_recording(folder)
    assert [row[0] for row in truth_rows(recording.truth)] == TIMES
    assert any("one pose for each frame" in each for each in recording.account.assumed)
    assert recording.account.unused[0].endswith("image_01/timestamps.txt, velodyne_points/")
    for n in range(4, 40):
        shutil.copy(folder / "oxts/data/0000000003.txt", folder / f"oxts/data/{n:010d}.txt")
    recording = open_recording(folder)
    assert recording.truth is None
    assert "40 poses" in recording.damage[0] and "the 4 frames" in recording.damage[0]


def test_sparse_truth_scores_the_poses_at_its_stamps():
    times = np.arange(0, 20.1, 0.25)
    track = np.column_stack([times, times**2, 0 * times])
    truth = np.column_stack([track, 0 * times])[::8]
    assert position_error(track, truth) == pytest.approx(0, abs=1e-9)
    assert "70 of 81 poses" in coverage(times, truth)[0]
    with pytest.raises(InputError, match=r"2\.00 s apart.* at most 0\.5 s") as refusal:
        position_error(track + np.array([0.1, 0, 0]), truth)
    assert "clock" not in str(refusal.value)
    with pytest.raises(InputError, match=r"from 0\.0 to 20\.0 s.* one clock"):
        position_error(track + np.array([100, 0, 0]), truth)


@pytest.mark.long
def test_replay_and_export_end_with_the_account(tmp_path):
    (drive := tmp_path / "drive").mkdir()
    rows = [(1000 * START + 250 * n, 0.5, 0, 12) for n in range(41)]
    write_rows(drive / "odometry.csv", rows, "time v omega volts\n")
    write_rows(drive / "groundtruth.txt", [[START + n, n / 2, 0, 0, 0, 0, 0, 1] for n in range(11)])
    for command, *options in (["replay"], ["export", "--format", "folder"]):
        out = tmp_path / command
        text = run_command(
            command, drive, "--set", "pipeline=wheels", "--out", out, *options
        ).stdout
        assert "odometry.csv: 41 wheel samples in 10.0 s" in text and "are milliseconds" in text
        assert ": volts" in text and text.splitlines()[-1].startswith("not used: ")
    summary = json.loads((tmp_path / "replay/summary.json").read_text())
    assert summary["error_m"] < 0.01 and "for the score" in summary["unused"][-1]
    assert (tmp_path / "export/groundtruth.tum").exists()
