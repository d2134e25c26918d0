import json
import math
import time

import numpy as np
import pytest
from evo.tools import file_interface
from outside import plain, pose_of
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import Reader
from service.harness import Running, replayed
from support import assert_refused, run_command

from robot_runtime.cli import progress
from robot_runtime.cli.export import export
from robot_runtime.configuration.loader import build_configuration
from robot_runtime.configuration.service import LogSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Fault, Image, Odometry, Scan, Velocity
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.log import format as log_format
from robot_runtime.recording.log.writer import LogWriter
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.writer import write_recording
from robot_runtime.telemetry.codec import pack

PIXELS = (np.arange(96, dtype=np.uint8) * 37).reshape(8, 12)
SCAN = Scan(1.25, -1.5, 0.25, np.array([2.5, math.nan]))
SAMPLES = [
    Odometry(1 / 3, 0.1, 0.2, 7.3),
    Velocity(1.2, 0.5, math.nan),
    Image(1.1, "omni", PIXELS),
    Image(1.15, "omni", PIXELS + 1),
    SCAN,
    Bearings(1.3, np.array([0.1, -2.0]), np.array([7, 2**40])),
    Image(1.0, "omni", None),
    Image(math.nan, "omni", PIXELS),
    Fault(1.5, "odometry", "bad_packet"),
    Odometry(1e12, math.inf, 0.0, 0.0),
]


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "drive"
    write_recording(folder, seconds=5)
    return folder


@pytest.fixture(scope="module")
def run(drive):
    """The log of a daemon that played the drive from a bag."""
    assert run_command("export", drive, "--out", drive.parent / "drive.db3").returncode == 0
    settings = open_recording(drive).configuration.model_dump(
        mode="json", include={"omni"}, exclude_none=True
    )
    source = {"recording": str(drive.parent / "drive.db3"), "speed": 3}
    daemon = Running(drive.parent / "daemon", {**settings, "source": source})
    try:
        assert daemon.process.wait(300) == 0
        return daemon.runs[0]
    finally:
        daemon.close()


@pytest.mark.parametrize("name", ["bag", "run.mcap", "run.db3", "run.bag"])
def test_every_sample_of_a_log_comes_back_exactly(tmp_path, name):
    writer = LogWriter(LogSettings(directory=str(tmp_path), min_free_mb=0), {}, PIXELS)
    for number, sample in enumerate(SAMPLES):
        topic, body = log_format.sample_body(sample)
        writer.write(topic, pack({"seq": number, **body}), number)
    log = writer.run
    writer.close()
    export(log, tmp_path / name)
    for recording in (open_recording(log), open_recording(tmp_path / name)):
        assert plain(recording.samples()) == plain(SAMPLES)
        assert np.array_equal(recording.mask, PIXELS) and 0.8 < recording.progress() <= 1
    with AnyReader([tmp_path / name]) as reader:
        found = {c.topic: reader.deserialize(raw, c.msgtype) for c, _, raw in reader.messages()}
    assert found["/scan"].ranges.tolist() == [2.5, math.inf]
    assert found["/omni/image/compressed"].format == "png"


def test_a_pipeline_without_a_grid_counts_scans_as_unused():
    pipeline = build_pipeline(
        build_configuration({"pipeline": "bearings", "laser": {"grid": False}})
    )
    assert pipeline.step(SCAN) == [] and pipeline.status().rejected == {"scan.unused": 1}


@pytest.mark.long
def test_a_daemons_log_opens_in_evo_and_replays_to_the_same_poses(run, tmp_path):
    assert run_command("export", run, tmp_path / "bag").returncode == 0
    poses = replayed(run)[0]
    assert replayed(tmp_path / "bag") == (poses, [])
    places = {round(pose[0], 6): pose[1:4] for pose in reversed(poses)}
    with Reader(tmp_path / "bag") as reader:
        assert {"/tf_static", "/landmarks", "/odom"} <= reader.topics.keys()
        track = file_interface.read_bag_trajectory(reader, "/pose")
    assert track.check()[0] and track.num_poses > 30 and track.path_length > 0.5
    assert np.allclose(
        track.positions_xyz, [places[round(t, 6)] for t in track.timestamps], atol=1e-12
    )
    with AnyReader([tmp_path / "bag"]) as reader:
        wanted = reader.topics["/tf"].connections
        trees = [reader.deserialize(raw, c.msgtype) for c, _, raw in reader.messages(wanted)]
    assert len(trees) > 100
    for tree in trees:
        names, chain = [], np.eye(4)
        for link in tree.transforms:
            p, q, stamp = link.transform.translation, link.transform.rotation, link.header.stamp
            names += [link.header.frame_id, link.child_frame_id]
            chain = chain @ pose_of([0, p.x, p.y, p.z, q.x, q.y, q.z, q.w])
        assert names == ["map", "odom", "odom", "base_link"]
        assert np.allclose(chain[:3, 3], places[round(stamp.sec + stamp.nanosec / 1e9, 6)])


@pytest.mark.long
def test_the_standard_topics_alone_and_a_folder_replay_alike(drive, tmp_path):
    export(drive, tmp_path / "drive.mcap")
    export(tmp_path / "drive.mcap", tmp_path / "folder", form="folder")
    assert replayed(tmp_path / "folder") == replayed(drive)
    original = list(open_recording(drive).samples())
    standard = open_recording(tmp_path / "drive.mcap", ["source.topics.odometry=/odom"]).samples()
    for ours, true in zip(standard, original, strict=True):
        assert ours.time == pytest.approx(true.time, abs=1e-9, rel=0)
        if isinstance(true, Image):
            assert ours.encoded == true.encoded
        else:
            assert (ours.x, ours.y, ours.yaw) == pytest.approx((true.x, true.y, true.yaw))


@pytest.mark.long
def test_a_map_as_ply_and_csv(drive, run, tmp_path):
    result = tmp_path / "result"
    assert run_command("replay", drive.parent / "drive.db3", "--out", result).returncode == 0
    assert json.loads((result / "summary.json").read_text())["error_m"] < 0.1
    landmarks = np.loadtxt(result / "landmarks.csv", delimiter=",", skiprows=1)
    export(result, tmp_path / "map.ply")
    export(result / "map.msgpack", out=tmp_path / "map.csv")
    export(run, tmp_path / "logged", form="PLY")
    for name in ("map.ply", "logged"):
        head, body = (tmp_path / name).read_text().split("end_header\n")
        assert f"element vertex {len(body.splitlines())}\n" in head and body
    assert np.allclose(np.loadtxt(tmp_path / "map.ply", skiprows=8), landmarks[:, 1:], atol=1e-4)
    table = np.loadtxt(tmp_path / "map.csv", delimiter=",", skiprows=1)
    assert np.allclose(table[:, :4], landmarks, atol=1e-4) and (table[:, 4] > 0).all()


@pytest.mark.long
def test_nothing_is_overwritten_and_nothing_half_is_left(drive, tmp_path):
    (tmp_path / "mine.mcap").write_text("mine")
    assert_refused(run_command("export", drive, tmp_path / "mine.mcap"), "exists already")
    (bad := tmp_path / "bad").mkdir()
    (bad / "images.csv").write_text(f"time,omni\n0,{next((drive / 'images').iterdir())}\n1,big\n")
    with (bad / "big").open("wb") as file:
        file.truncate(10**9)
    for source, name, words in (
        (bad, "out.mcap", "too large"),
        (drive, "out.pcd", "cannot write .pcd"),
        (drive, "out.ply", "the folder that `replay` wrote"),
    ):
        with pytest.raises(InputError, match=words):
            export(source, tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad", "mine.mcap"]
    assert (tmp_path / "mine.mcap").read_text() == "mine"


def test_a_long_job_shows_how_far_it_has_got(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0.01)
    asked = []
    with progress.progress("exporting", lambda: asked.append(1) or 0.25):
        while not asked:
            time.sleep(0.01)
    assert "exporting: 25%, about" in capsys.readouterr().out
