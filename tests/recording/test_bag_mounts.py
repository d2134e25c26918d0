"""A bag's laser, where TF puts it; and bags whose index is wrong."""

import math
import re
import struct

import numpy as np
import pytest
from outside import header, image_message, odometry_message, plain, write_bag
from rosbags import rosbag1
from scipy.spatial.transform import Rotation

from robot_runtime.errors import InputError
from robot_runtime.messages import Odometry, Scan
from robot_runtime.recording.exports.bag import write_bag as export_bag
from robot_runtime.recording.ros import types
from robot_runtime.recording.source import load_for_playing, open_recording

START = 1_700_000_000
WHEELS = [odometry_message(Odometry(START + n / 4, n / 8, 0.0, 0.0)) for n in range(8)]
ANGLES, RANGES = -0.5 + 0.25 * np.arange(4), np.array([1.0, 2, 3, 4])
BEAMS = {"header": header(START, "/laser"), "angle_min": -0.5, "angle_increment": 0.25}
SCAN = "/scan", types.SCAN, START, BEAMS | {"ranges": RANGES}


def link(parent, child, shift, degrees=(0, 0, 0), topic="/tf_static"):
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_quat().tolist()
    fields = {"header": header(START, parent), "child_frame_id": child, "transform": (shift, turn)}
    return topic, types.TF, START, {"transforms": [fields]}


def opened(folder, *links, overrides=()):
    return open_recording(write_bag(folder / "bag", [*links, *WHEELS, SCAN]), overrides)


def hits(recording):
    """Where the beams end, in the robot's frame, as sorted complex numbers."""
    [scan] = (each for each in recording.samples() if isinstance(each, Scan))
    laser = recording.configuration.laser
    angles = math.radians(laser.yaw_deg) + scan.first_angle + scan.angle_step * np.arange(4)
    return np.sort(complex(*laser.position[:2]) + scan.ranges * np.exp(1j * angles))


@pytest.mark.parametrize("degrees", [(0, 0, 0), (0, 0, 135), (180, 0, 0), (0, 180, 30)])
@pytest.mark.parametrize("topic", ["/tf_static", "/tf"])
def test_beams_end_where_tf_puts_them(tmp_path, degrees, topic):
    recording = opened(tmp_path, link("base_link", "laser", (0.3, -0.1, 0.2), degrees, topic))
    points = RANGES[:, None] * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])
    true = Rotation.from_euler("xyz", degrees, degrees=True).apply(points) @ [1, 1j, 0]
    assert hits(recording) == pytest.approx(np.sort(true + 0.3 - 0.1j), abs=1e-4)
    assert recording.configuration.pipeline == "wheels" and recording.account.unused == []


def test_a_mount_that_hangs_beside_the_base(tmp_path):
    links = link("hull", "base_link", (0.5, 0, 0), (0, 0, 90)), link("hull", "laser", (0.5, 1, 0))
    laser = opened(tmp_path, *links).configuration.laser
    assert (laser.position, laser.yaw_deg) == ((1, 0, 0), -90)


def test_the_base_is_the_frame_that_the_wheels_follow(tmp_path):
    wheels = [(*each[:3], each[3] | {"child_frame_id": "axle"}) for each in WHEELS]
    bag = write_bag(tmp_path / "bag", [link("axle", "laser", (0.4, 0, 0)), *wheels, SCAN])
    assert open_recording(bag).configuration.laser.position == (0.4, 0, 0)


def test_a_mount_that_moves_or_is_missing_is_said_to_be_assumed(tmp_path):
    nodding = (link("base_link", "laser", (1, 0, 0), (0, pitch, 0), "/tf") for pitch in (0, 9))
    recording = opened(tmp_path, *nodding)
    assert "laser.position = [0.0, 0.0, 0.0], laser.yaw_deg = 0.0" in recording.account.assumed[-1]
    assert "/tf (" in recording.account.unused[0]


def test_a_laser_that_scans_upright_is_left_out(tmp_path):
    recording = opened(tmp_path, link("base_link", "laser", (0, 0, 1), (90, 0, 0)))
    assert not any(isinstance(each, Scan) for each in recording.samples())
    assert "by 90 degrees, and the limit is 30" in recording.damage[0]


def test_the_users_mount_wins_and_the_daemon_takes_the_bags(tmp_path):
    mount = link("base_link", "laser", (0.3, 0, 0), (0, 0, 90))
    recording = opened(tmp_path, mount, overrides=["laser.yaw_deg=80"])
    laser = recording.configuration.laser
    assert (laser.position, laser.yaw_deg) == ((0.3, 0, 0), 80)
    assert recording.account.unused == ["laser.yaw_deg = 90.0, from the recording"]
    (tmp_path / "daemon.toml").write_text("[omni]\nforward_deg = 1\n[source]\nrecording = 'bag'")
    assert load_for_playing(tmp_path / "daemon.toml", ()).laser.yaw_deg == 90


def test_an_exported_bag_keeps_the_mount_in_tf(tmp_path):
    recording = opened(tmp_path, link("base_link", "laser", (0.3, 0, 0), (180, 0, 90)))
    export_bag(tmp_path / "again", "mcap", recording)
    (tmp_path / "other.toml").write_text("pipeline = 'wheels'")
    again = open_recording(tmp_path / "again", (), tmp_path / "other.toml")
    assert hits(again) == pytest.approx(hits(recording))


def test_a_camera_keeps_its_pipeline_and_the_wheels_own_topic_is_suggested(tmp_path):
    fused = [("/odometry/filtered", *each[1:]) for each in WHEELS]
    picture = image_message(START, np.zeros((8, 8), np.uint8))
    bag = write_bag(tmp_path / "bag", [*fused, *WHEELS, SCAN, picture])
    with pytest.raises(InputError, match=r"source\.topics\.odometry=/odom\.$"):
        open_recording(bag)
    recording = open_recording(bag, ["source.topics.odometry=/odom"])
    assert recording.configuration.pipeline == "omni-lines"
    assert "/odometry/filtered (nav_msgs/Odometry, 8 messages)" in recording.account.unused[0]


@pytest.fixture
def chunked(tmp_path):
    """A ROS 1 bag with a chunk for each message, and its samples."""
    path, writer = tmp_path / "old.bag", rosbag1.Writer(tmp_path / "old.bag")
    writer.chunk_threshold = 1
    with writer:
        name = types.full_name(types.ODOMETRY)
        connection = writer.add_connection("/odom", name, typestore=types.store(True))
        for _, kind, time, fields in WHEELS:
            writer.write(connection, int(time) * 10**9, types.encode(kind, fields, True))
    return path, plain(open_recording(path, whole=True).samples())


@pytest.mark.parametrize(
    ("pattern", "value", "words"),
    [
        (rb"op=\x04.*?count=....", struct.pack("<I", 20), "index is wrong"),
        (rb"op=\x04.*?count=....", struct.pack("<I", 4 * 10**9), "index is wrong"),
        (rb"op=\x04.*?count=", struct.pack("<I", 3), "read on from byte"),
        (rb"op=\x04", b"\xff\xff\xff\x7f", "read on from byte"),
    ],
)
def test_a_wrong_index_loses_no_message(chunked, pattern, value, words):
    path, samples = chunked
    content = bytearray(path.read_bytes())
    for found in re.finditer(pattern, bytes(content), re.DOTALL):
        content[found.end() : found.end() + 4] = value
    path.write_bytes(content)
    recording = open_recording(path, whole=True)
    assert plain(recording.samples()) == samples and len(samples) == 8
    assert any(words in each for each in recording.damage)
