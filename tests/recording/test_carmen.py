import bz2
import gzip
import lzma
import math

import numpy as np
import pytest
from support import assert_refused, run_command

from robot_runtime.messages import Fault, Odometry, Scan
from robot_runtime.recording.maps.starting_map import start_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.source import open_recording

START = 1000.0


def pose(step, ahead=0.0):
    return f"{0.1 * step + ahead:.6f} 0 0"


def tail(step, time):
    return f"{START + 0.2 * step if time is None else time:.6f} host {0.2 * step:.6f}"


def flaser(step, time=None, beams=181, laser=None, odom=None):
    """The first range numbers the scan, and the last is no return."""
    ranges = f"{1 + step / 100:.2f} {'2.5 ' * (beams - 2)}81.91"
    poses = f"{laser or pose(step, 0.25)} {odom or pose(step)}"
    return f"FLASER {beams} {ranges} {poses} {tail(step, time)}"


def newer(name, step, after):
    return f"{name} 0 -1.0 2.0 1.0 30.0 0.01 0 3 1.5 29.99 0 {after} {tail(step, None)}"


def odom(step):
    return f"ODOM {pose(step)} 0.5 0 0 {tail(step, None)}"


def read(folder, lines, pack=bytes, overrides=()):
    (path := folder / "drive.log").write_bytes(pack("\n".join(lines).encode("latin-1")))
    recording = open_recording(path, overrides)
    samples = list(recording.samples())
    return recording, *([s for s in samples if type(s) is kind] for kind in (Scan, Odometry, Fault))


@pytest.mark.parametrize("pack", [bytes, bz2.compress, gzip.compress, lzma.compress])
def test_a_log_is_told_by_its_content_and_needs_no_settings(tmp_path, pack):
    recording, scans, wheels, faults = read(tmp_path, map(flaser, range(9)), pack)
    assert recording.configuration.pipeline == "wheels"
    assert recording.configuration.laser.position == (0.25, 0, 0)
    assert [s.time for s in scans] == [w.time for w in wheels] == [START + n / 5 for n in range(9)]
    assert np.isnan(scans[0].ranges).tolist() == [False] * 180 + [True]
    assert not faults and not recording.damage


@pytest.mark.parametrize(
    ("beams", "first", "step"),
    [(180, -90, 1), (181, -90, 1), (360, -90, 0.5), (361, -90, 0.5), (401, -50, 0.25),
     (541, -135, 0.5)],
)  # fmt: skip
def test_the_angles_follow_the_beams_and_not_a_stale_parameter(tmp_path, beams, first, step):
    lines = ["PARAM laser_front_laser_resolution 0.5 1 host 1", flaser(0, beams=beams)]
    scan = read(tmp_path, lines)[1][0]
    assert np.degrees([scan.first_angle, scan.angle_step]) == pytest.approx([first, step])


@pytest.mark.parametrize(
    ("longest", "clipped"), [("50.00", True), ("49.76", False), ("9.00", False)]
)
def test_a_longest_range_in_whole_metres_is_no_return_and_that_is_said(tmp_path, longest, clipped):
    recording, scans, _, _ = read(tmp_path, [flaser(0).replace("81.91", longest)])
    assert np.isnan(scans[0].ranges).sum() == clipped
    assert ("ranges from 50 m mean no return" in recording.account.assumed) == clipped


def test_the_user_s_mount_wins_over_the_log_s(tmp_path):
    lines = ["PARAM robot_frontlaser_offset -0.04 1 host 1", flaser(0)]
    laser = read(tmp_path, lines, overrides=["laser.yaw_deg=3"])[0].configuration.laser
    assert (laser.position, laser.yaw_deg) == ((-0.04, 0, 0), 3)


@pytest.mark.parametrize("form", ["old", "new", "remissions", "raw"])
def test_newer_messages_give_each_scan_once(tmp_path, form):
    lines = []
    for step in range(6):
        poses = f"{pose(step, 0.3)} {pose(step)} 0 0 0 0"
        lines += [odom(step), newer("RAWLASER1", step, "0"), f"SONAR 1 2 {tail(step, None)}"]
        after = {"old": poses, "new": f"0 {poses} 0", "remissions": f"3 7 7 7 {poses} 0"}
        lines += [newer("ROBOTLASER1", step, after[form])] if form in after else []
    _, scans, wheels, faults = read(tmp_path, lines)
    assert len(scans) == 6 and not faults
    assert [w.x for w in wheels] == pytest.approx(0.1 * np.arange(6))
    assert (scans[0].first_angle, scans[0].angle_step) == (-1, 1)
    np.testing.assert_equal(scans[0].ranges, [1.5, math.nan, math.nan])


@pytest.mark.parametrize("both", [False, True])
def test_corrected_poses_are_never_used(tmp_path, both):
    lines = []
    for step in range(20):
        mapped = f"{0.1 * step} {0.3 * step} {0.1 * step}"
        lines += [odom(step), flaser(step, laser=mapped, odom=mapped if both else None)]
    recording, _, wheels, _ = read(tmp_path, lines)
    assert len(wheels) == 20 and not any(w.y or w.yaw for w in wheels)
    assert recording.configuration.laser.position == (0, 0, 0)


def test_the_wheels_go_on_where_the_scans_stop(tmp_path):
    lines = [odom(step) if 10 <= step < 30 else flaser(step) for step in range(40)]
    recording, scans, wheels, _ = read(tmp_path, lines)
    assert np.diff([w.time for w in wheels]).max() < 0.41
    result = run_offline(start_pipeline(recording.configuration, None, None), recording.samples())
    assert {s.time for s in scans} < set(result.poses[:, 0])
    assert result.status.rejected.keys() == {"grid.redundant"}


@pytest.mark.parametrize(
    ("errors", "moved"),
    [({20: -0.7}, 1), ({20: 0.7}, 1), ({20: -0.2}, 1), ({0: 1e6}, 1), ({20: -900, 59: 1e6}, 2),
     (dict.fromkeys(range(20), 2.0), 19)],
)  # fmt: skip
def test_wrong_stamps_lose_no_scan_and_move_no_others(tmp_path, errors, moved):
    stamps = [round(START + 0.2 * step + errors.get(step, 0), 6) for step in range(60)]
    _, scans, wheels, _ = read(tmp_path, [flaser(*each) for each in enumerate(stamps)])
    times = np.array([scan.time for scan in scans])
    assert [scan.ranges[0] for scan in scans] == pytest.approx(1 + np.arange(60) / 100)
    assert 0.09 < np.diff(times).min() <= np.diff(times).max() < 0.31
    assert (times != stamps).sum() <= moved + 1 and [w.time for w in wheels] == times.tolist()


def test_lines_out_of_turn_keep_their_stamps(tmp_path):
    recording, scans, _, _ = read(tmp_path, map(flaser, [0, 2, 1, 3, 6, 4, 5, 7]))
    assert [s.time for s in scans] == [START + n / 5 for n in range(8)] and not recording.damage
    assert [s.ranges[0] for s in scans] == pytest.approx(1 + np.arange(8) / 100)


def test_garbled_lines_are_skipped_and_counted(tmp_path):
    bad = [flaser(3)[:200], flaser(3).replace("2.5", "2.x", 1), "\xff\x00\x81", "FLASER"]
    bad += [flaser(3).replace("181", "1e300"), flaser(3, odom="nan 0 0"), "7" * 3_000_000]
    lines = [flaser(0), *bad, "ODOM 1 2", flaser(1), flaser(2) + flaser(3)]
    recording, scans, _, faults = read(tmp_path, lines)
    assert len(scans) == 2 and [f.source for f in faults] == ["scan"] * 7 + ["odometry", "scan"]
    assert "9 garbled lines were skipped, the first being line 2" in recording.damage[0]


@pytest.mark.long
def test_a_cut_file_gives_what_it_has_and_an_empty_one_is_refused(tmp_path):
    lines = map(flaser, range(200))
    recording, scans, _, _ = read(tmp_path, lines, lambda text: gzip.compress(text)[:-400])
    assert 100 < len(scans) < 200 and "cut short" in recording.damage[0]
    (tmp_path / "empty.clf").touch()
    assert_refused(
        run_command("replay", tmp_path / "empty.clf", "--out", tmp_path / "o"), "0 scans"
    )


@pytest.mark.long
def test_a_real_log_gives_a_pose_at_every_stamp_of_its_reference(tmp_path, data):
    result = run_command("replay", data / "carmen" / "fr079.clf.bz2", "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    reversing, uncertain = result.stderr.splitlines()
    assert "10.8 m of reversing" in reversing and "laser.compass" in uncertain
    times = np.loadtxt(tmp_path / "trajectory.tum")[:, 0]
    reference = np.loadtxt(data / "carmen" / "fr079_reference.txt")
    assert len(times) == 4934
    assert times[reference[:, 0].astype(int)] == pytest.approx(reference[:, 1], abs=1e-6)
