import socket
import subprocess
import sys
import time
from pathlib import Path

import cv2
import msgpack
import numpy as np
import pytest
import zmq
from drivers.driving import assert_smooth, planar, session
from robot_drivers.bridge import Bridge
from robot_drivers.bridge_protocol import LARGEST_FRAME
from robot_drivers.emulators.terminal import Terminal

from robot_runtime.messages import Velocity

EXAMPLE = Path(__file__).parents[2] / "examples" / "bridge_odometry.py"
PICTURE = np.arange(24 * 32, dtype=np.uint8).reshape(24, 32)


class Sender:
    """The other program. XPUB is PUB that can tell when the bridge has subscribed."""

    def __init__(self, run, address, publisher):
        self.run = run
        self.publisher = publisher
        publisher.connect(address)
        self.await_subscription()

    def await_subscription(self):
        self.run.until(lambda: self.publisher.poll(0) and self.publisher.recv() == b"\x01")

    def send(self, topic, *content, **fields):
        """The first sample that the message gives."""
        seen = len(self.run.samples)
        self.publisher.send_multipart([topic.encode(), msgpack.packb(fields), *content])
        self.run.until(lambda: len(self.run.samples) > seen)
        return self.run.samples[seen]


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def sender(address, monkeypatch):
    monkeypatch.setattr("robot_drivers.bridge_inlets._WAIT", 0.02)
    with (
        session(
            Bridge, bind=address, provides=["odometry", "omni", "bearings", "scan", "imu"]
        ) as run,
        zmq.Context() as context,
        context.socket(zmq.XPUB) as publisher,
    ):
        publisher.linger, publisher.xpub_verbose = 0, 1
        run.until(lambda: run.is_open)
        yield Sender(run, address, publisher)


@pytest.fixture
def terminal(tmp_path):
    far_end = Terminal(tmp_path / "port", 9600)
    far_end.plug()
    yield far_end
    far_end.unplug()


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_the_example_feeds_the_bridge(address, tmp_path_factory, transport):
    if transport == "ipc":
        address = f"ipc://{tmp_path_factory.mktemp('ipc')}/bridge"
    with (
        session(Bridge, bind=address) as run,
        subprocess.Popen([sys.executable, EXAMPLE, address]) as example,
    ):
        try:
            run.more(4)
        finally:
            example.terminate()
    first, last = run.poses[0], run.poses[-1]
    assert (last.x - first.x) / (last.time - first.time) == pytest.approx(0.3)


def test_stamps_on_this_computers_clocks_keep_their_age(sender):
    now = time.monotonic()
    assert sender.send("bearings", angles=[], time=now - 0.25).time == now - 0.25
    now, wall = time.monotonic(), time.clock_gettime(time.CLOCK_REALTIME)
    stamp = sender.send("bearings", angles=[], time=wall - 0.5).time
    assert stamp == pytest.approx(now - 0.5, abs=0.1)


@pytest.mark.parametrize("fields", [{}, {"time": -5000.0}], ids=["undated", "another clock"])
def test_other_stamps_land_on_the_monotonic_clock(sender, fields):
    before = time.monotonic()
    assert before < sender.send("bearings", angles=[], **fields).time < time.monotonic()


def test_a_sender_that_starts_again_makes_no_jump(sender):
    start = time.monotonic() - 0.5
    for index, x in enumerate([50.0, 50.05, 50.1, 0.0, 0.05, 0.1]):
        sender.send("odometry", time=start + index / 20, x=x, y=0, yaw=0)
    assert sender.run.faults == ["odometry.wild_value", "odometry.reset"]
    assert sender.run.poses[-1].x == pytest.approx(0.2)
    assert_smooth(sender.run.poses, 0.051)


def test_a_stamp_on_a_named_clock_keeps_any_age_but_is_never_in_the_future(sender):
    old = time.monotonic() - 30
    assert sender.send("bearings", angles=[], time=old, clock="monotonic").time == old
    ahead = sender.send("bearings", angles=[], time=old + 3600, clock="monotonic")
    assert ahead.time < time.monotonic()


@pytest.mark.parametrize(
    ("continuous", "after", "moved"), [(True, 52.0, 2.0), (False, 52.0, 0.0), (True, 0.3, 0.0)]
)
def test_continuous_odometry_outlasts_a_silence_unless_it_starts_again(
    sender, continuous, after, moved
):
    start = time.monotonic() - 10
    keys = {"y": 0, "yaw": 0, "clock": "monotonic", "continuous": continuous}
    sender.send("odometry", time=start, x=50.0, **keys)
    sender.send("odometry", time=start + 9, x=after, **keys)
    assert [pose.x for pose in sender.run.poses] == [0.0, moved]
    assert sender.run.faults == ([] if moved else ["odometry.reset"])


def test_scans_have_nan_where_nothing_returned(sender):
    ranges = np.array([1.5, 0, np.inf, np.nan, -1, 2.25], "<f4").tobytes()
    scan = sender.send("scan", ranges, first_angle=-1.5, angle_step=0.5)
    assert (scan.first_angle, scan.angle_step) == (-1.5, 0.5)
    np.testing.assert_array_equal(scan.ranges, [1.5, np.nan, np.nan, np.nan, np.nan, 2.25])
    for wrong in (ranges[:-1], b"", bytes(2**20)):
        sender.send("scan", wrong, first_angle=-1.5, angle_step=0.5)
    assert sender.run.faults == ["scan.bad_packet"] * 3


def test_inertial_readings_come_with_all_accelerations_or_none(sender):
    rates = {"wx": 0.1, "wy": 0.2, "wz": 0.3}
    whole = sender.send("imu", **rates, ax=0, ay=0.5, az=9.8)
    assert (whole.rates, whole.accelerations) == ((0.1, 0.2, 0.3), (0, 0.5, 9.8))
    assert sender.send("imu", **rates).accelerations is None
    sender.send("imu", **rates, az=9.8)
    assert sender.run.faults == ["imu.bad_packet"]


def test_speeds_are_integrated(sender):
    start = time.monotonic() - 0.5
    for index in range(5):
        pose = sender.send("odometry", time=start + index / 10, v=1, omega=2)
    assert planar(pose) == pytest.approx((np.sin(0.8) / 2, (1 - np.cos(0.8)) / 2, 0.8))


def test_speeds_that_come_in_a_bunch_with_no_time_are_passed_on_as_they_are(sender):
    def passed_on():
        for speed in (0.1, 0.2, 0.3):
            sender.publisher.send_multipart([b"odometry", msgpack.packb({"v": speed, "omega": 0})])
        return any(isinstance(sample, Velocity) for sample in sender.run.samples)

    sender.run.until(passed_on)
    speeds = next(sample for sample in sender.run.samples if isinstance(sample, Velocity))
    assert speeds.forward in (0.1, 0.2, 0.3) and speeds.turn == 0


def test_bearings_come_with_or_without_ids(sender):
    named = sender.send("bearings", angles=[0.5, -1], ids=[4, 2])
    assert (named.angles.tolist(), named.ids.tolist()) == ([0.5, -1.0], [4, 2])
    assert sender.send("bearings", angles=[0.5]).ids is None


def test_pictures_come_raw_or_as_files(sender):
    png = cv2.imencode(".png", np.dstack([PICTURE] * 3))[1].tobytes()
    raw, file = sender.send("image", PICTURE.tobytes(), size=[32, 24]), sender.send("image", png)
    for image in (raw, file):
        np.testing.assert_array_equal(image.pixels, PICTURE)
        assert image.pixels.flags.c_contiguous and image.pixels.flags.writeable
    assert (raw.encoded, file.encoded) == (None, png)
    assert sender.send("image", png[:-20]).pixels is None
    assert sender.send("image", PICTURE.tobytes(), size=[2**20, 2**20]).pixels is None


def test_malformed_and_unexpected_messages_are_counted(sender):
    sender.send("odometry", x=float("nan"), y=0, yaw=0)
    sender.send("weather")
    sender.send("bearings", *[b""] * 50, angles=[])
    sender.send("image", PICTURE.tobytes(), size=[32, 24], camera="left")
    assert sender.run.faults == [
        "odometry.bad_packet",
        "odometry.bad_packet",
        "bearings.bad_packet",
        "image.unexpected",
    ]


def test_an_oversized_message_costs_only_the_connection_and_is_counted(sender):
    sender.publisher.send_multipart([b"image", msgpack.packb({}), bytes(LARGEST_FRAME + 1)])
    sender.await_subscription()
    sender.run.until(lambda: sender.run.faults)
    assert [sender.send("bearings", angles=[1])] == sender.run.samples[1:]
    assert sender.run.faults == ["odometry.disconnected"]


def test_a_sender_finds_the_reopened_bridge(sender):
    sender.send("odometry", x=5, y=0, yaw=0)
    sender.run.driver.close()
    sender.run.driver.open()
    sender.await_subscription()
    sender.send("odometry", x=5.1, y=0, yaw=0)
    assert [pose.x for pose in sender.run.poses] == [0, 0]


def test_a_busy_address_names_the_cure(sender, address):
    with session(Bridge, bind=address) as second:
        assert "choose another address" in second.next_error()


def test_a_file_at_an_ipc_address_is_spared(tmp_path):
    (tmp_path / "notes").write_text("keep")
    with session(Bridge, bind=f"ipc://{tmp_path}/notes") as run:
        assert "not a socket" in run.next_error()
    assert (tmp_path / "notes").read_text() == "keep"


def test_a_live_ipc_socket_is_spared_and_an_abandoned_one_is_taken(tmp_path_factory):
    path = tmp_path_factory.mktemp("ipc") / "bridge"
    with socket.socket(socket.AF_UNIX) as abandoned:
        abandoned.bind(str(path))
    with session(Bridge, bind=f"ipc://{path}") as first:
        first.until(lambda: first.is_open)
        before = path.stat()
        with session(Bridge, bind=f"ipc://{path}") as second:
            assert "is in use" in second.next_error()
        assert path.stat() == before and first.driver.read() == []


def test_serial_lines_are_dated_by_their_first_byte(terminal, tmp_path):
    with session(Bridge, port=str(tmp_path / "port"), baud=9600) as run:
        run.until(lambda: run.is_open)
        line = b"odometry x=1 y=0 yaw=0".ljust(1919) + b"\n"  # two seconds on the wire
        before = time.monotonic()
        terminal.write(line)
        run.more(1)
        assert before - 2 <= run.poses[0].time <= time.monotonic() - 2


def test_inertial_lines_that_come_together_get_rising_stamps(terminal, tmp_path):
    with session(Bridge, port=str(tmp_path / "port"), baud=9600, provides=["imu"]) as run:
        run.until(lambda: run.is_open)
        terminal.write(b"imu wx=0 wy=0 wz=0.5\n" * 3)
        run.until(lambda: len(run.samples) == 3)
    assert [sample.rates for sample in run.samples] == [(0, 0, 0.5)] * 3
    assert run.samples[0].time < run.samples[1].time < run.samples[2].time


def test_serial_lines_survive_noise_and_splitting(terminal, tmp_path):
    with session(Bridge, port=str(tmp_path / "port"), baud=9600) as run:
        run.until(lambda: run.is_open)
        terminal.write(b"aw=0\r\nodometry x=1 y=0 yaw=0\r\n\xff\xfe\nodometry x=1.")
        run.more(1)
        terminal.write(b"05 y=0 yaw=0\nodometry x=1.1 y=0 yaw=0\n")
        run.more(2)
    assert run.faults == ["odometry.bad_packet"] * 2
    assert [pose.x for pose in run.poses] == pytest.approx([0, 0.05, 0.1])
    assert terminal.read() == b""
