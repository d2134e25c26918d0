import math
import signal
import time
from itertools import pairwise

import msgpack
import numpy as np
import pytest
import zmq
from robot_drivers.emulators.jaus import JausEmulator
from service.harness import free_address, numbers, replayed

pytestmark = pytest.mark.long


def longest_stride(poses, key):
    ordered = sorted(poses, key=lambda pose: pose["time"])
    return max(math.dist(first[key], second[key]) for first, second in pairwise(ordered))


def spread(pose):
    return np.trace(np.reshape(pose["covariance"], (6, 6)))


def test_devices_absent_unplugged_or_silent_are_reported_and_picked_up(start, atrv):
    wheels, camera, settings, shim = atrv
    wheels.unplug()
    camera.unplug()
    daemon = start(settings, environment=shim).ready()
    daemon.device("wheels", "absent")
    health = daemon.device("camera", "absent")
    assert health["state"] == "degraded" and camera.device in health["devices"]["camera"]["detail"]
    wheels.plug()
    camera.plug()
    daemon.health(lambda health: health["state"] == "ok" and health["frames"] > 5)

    camera.unplug()
    daemon.device("camera", "absent")
    wheels.drive(0.5, 0.1)
    blind = daemon.more(25)
    wheels.drive(0.0, 0.0)
    assert spread(blind[-1]) > spread(blind[0]) and blind[-1]["state"] != "tracking"
    camera.plug()
    daemon.device("camera", "ok")

    wheels.unplug()
    daemon.device("wheels", "absent")
    unwheeled = daemon.more(40, frames=True)
    assert spread(unwheeled[-1]) > spread(unwheeled[0])
    wheels.plug()
    assert daemon.device("wheels", "ok")["devices"]["wheels"]["reconnects"] == 1

    wheels.hung = camera.hung = True
    for name in ("wheels", "camera"):
        daemon.device(name, "silent")
    wheels.hung = camera.hung = False
    # The picture has stood still while the wheels drove, which the integrity monitor may report.
    daemon.health(lambda health: all(it["state"] == "ok" for it in health["devices"].values()))
    daemon.more(5, frames=True)
    assert daemon.end(signal.SIGTERM) == 0
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])
    assert not wheels.forbidden


def test_noise_split_packets_counter_wrap_and_reboot_make_no_jump(start, atrv):
    wheels, _, settings, _ = atrv
    daemon = start({**settings, "devices": {"wheels": settings["devices"]["wheels"]}}).ready()
    daemon.more(3)
    wheels.noise, wheels.split = 0.1, True
    wheels.drive(0.5, 0.2)  # both counters wrap within a second
    daemon.more(40)
    wheels.reboot()
    daemon.more(20)
    wheels.noise = 0.0
    wheels.drive(0.0, 0.0)
    last = daemon.more(10)[-1]
    assert daemon.health()["rejected"]["odometry.bad_packet"] > 0
    # How long the reboot silences the wheels varies; that motion is coasted, or left out.
    silence = np.diff([pose["time"] for pose in daemon.poses]).max()
    stride = max(longest_stride(daemon.poses, key) for key in ("position", "odom_position"))
    assert stride < 0.2 + 0.5 * min(silence, 0.5) < math.hypot(*wheels.pose[:2])
    assert math.dist(last["position"][:2], wheels.pose[:2]) < 0.2 + 0.8 * silence


def test_a_read_that_never_returns_gets_a_new_driver_and_does_not_hold_up_the_exit(start):
    daemon = start().ready()
    daemon.more(20)
    daemon.switch("hang")
    daemon.device("robot", "hung")
    daemon.device("robot", "ok")
    daemon.more(20)
    assert daemon.end(signal.SIGTERM) == 0
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])


def test_a_drivers_bug_or_rubbish_is_counted_and_never_reaches_a_pose(start):
    exposed = {"driver": "scripted", "listens_on": "0.0.0.0"}  # it only says so
    daemon = start({"devices": {"robot": exposed}}).ready()
    daemon.more(10)
    daemon.switch("rubbish")
    rejected = daemon.health(lambda health: sum(health["rejected"].values()) >= 4)["rejected"]
    assert rejected["odometry.future_stamp"] == rejected["image.not_grey"] == 1
    daemon.switch("bug")
    assert "a bug in the driver" in daemon.device("robot", "absent")["problems"][0]
    daemon.switch("bug", on=False)
    daemon.device("robot", "ok")
    daemon.more(10)
    assert np.isfinite(numbers(daemon.poses)).all()
    assert all(pose["time"] <= pose["arrival"] for pose in daemon.poses)
    assert "anyone who can reach 0.0.0.0" in daemon.output


def test_a_rate_far_under_the_expected_one_is_a_problem_until_it_recovers(start):
    with JausEmulator() as robot:
        robot.answers_per_update = 10
        wheels = {"driver": "jaus", "robot": robot.address}
        daemon = start({"pipeline": "wheels", "devices": {"wheels": wheels}}).ready()
        health = daemon.device("wheels", "slow")
        assert health["state"] == "degraded" and health["rejected"]["odometry.repeated"] > 10
        assert any("far under the expected 20 Hz" in problem for problem in health["problems"])
        robot.answers_per_update = 1
        daemon.device("wheels", "ok")


@pytest.mark.parametrize(
    ("stream", "count"), [("odometry", "odometry.out_of_order"), ("omni", None)]
)
def test_a_stream_that_is_mostly_of_no_use_is_a_problem_with_no_expected_rate(start, stream, count):
    """The odometry's stamps are whole seconds, and the pictures do not decode."""
    address = free_address()
    bridge = {"driver": "bridge", "bind": address, "provides": [stream]}
    daemon = start({"pipeline": "wheels", "devices": {"robot": bridge}}).ready()
    with zmq.Context() as context, context.socket(zmq.PUB) as sender:
        sender.linger = 0
        sender.connect(address)

        def send_until_slow():
            pose = {"time": time.monotonic() // 1, "x": 0.0, "y": 0.0, "yaw": 0.0}
            picture = [b"image", msgpack.packb({}), b"no picture"]
            sender.send_multipart([b"odometry", msgpack.packb(pose)] if count else picture)
            return any("robot is slow" in str(each) for each in daemon.received["health"][-1:])

        daemon.wait(send_until_slow)
    assert f"most of what comes as {stream} is of no use" in daemon.output
    assert not count or daemon.health()["rejected"][count] > 10
