"""A whole recording as ROS topics, through the node and the real daemon.

It plays at its own pace, so both drives run at once: ROS 1 on the wall clock, with a real tf2
listener, and ROS 2 in simulated time.
"""

import json
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from ros_node.network import Network
from service.harness import COMPILING
from support import run_command

pytestmark = pytest.mark.long

TOPIC = "/robot_runtime/pose"


def drive(network, folder):
    simulated = network.version == 2
    network.master()
    network.daemon(tomllib.loads((folder / "robot.toml").read_text()), "odometry", "omni")
    # A busy test machine can hold a process up for longer than the default tolerance.
    network.node(image_topic="/camera/compressed", use_sim_time=simulated, transform_tolerance=3)
    robot = network.robot()
    robot.call("tap", "pose", "health")
    robot.call("listen", TOPIC, "geometry_msgs/PoseWithCovarianceStamped")
    robot.wait(lambda: any(each["estimator"] == "ok" for each in robot["health"]), COMPILING)
    if not simulated:
        robot.call("look_up")
    shift = robot.call("play", str(folder), 1 if simulated else None, seconds=COMPILING)
    time.sleep(2)
    # The pose at each stamp, as the node published it and as the daemon did.
    published = {each["header"]["stamp"]: each["pose"]["pose"] for each in robot[TOPIC]}
    states = {tuple(each["position"]): each["state"] for each in robot["pose"]}
    return SimpleNamespace(robot=robot, shift=shift, published=published, states=states)


@pytest.fixture(scope="module")
def drives(data, tmp_path_factory):
    with (
        Network(1, tmp_path_factory.mktemp("ros1")) as first,
        Network(2, tmp_path_factory.mktemp("ros2")) as second,
        ThreadPoolExecutor() as pool,
    ):
        jobs = {each.version: pool.submit(drive, each, data / "office") for each in (first, second)}
        return {version: job.result() for version, job in jobs.items()}


@pytest.fixture(scope="module")
def replay_error(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("replay")
    assert run_command("replay", data / "office", "--out", out).returncode == 0
    return json.loads((out / "summary.json").read_text())["error_m"]


def position(pose):
    return tuple(pose["position"].values())


@pytest.mark.parametrize("version", [1, 2])
def test_the_frames_keep_their_stamps_and_score_as_in_replay(drives, replay_error, data, version):
    run = drives[version]
    times = np.loadtxt(data / "office/images.csv", delimiter=",", skiprows=1, usecols=0)
    stamps = {time: round(time * 1e6) * 1000 + run.shift for time in times.tolist()}
    found = {time: run.published[at] for time, at in stamps.items() if at in run.published}
    assert len(found) > 0.9 * len(times)
    truth = np.loadtxt(data / "office/groundtruth.tum")
    true = np.interp(list(found), truth[:, 0], truth[:, 1] + 1j * truth[:, 2])
    ours = np.array([complex(*position(pose)[:2]) for pose in found.values()])
    true, ours = true - true.mean(), ours - ours.mean()
    aligned = ours * np.exp(1j * np.angle(np.vdot(ours, true)))
    assert np.sqrt(np.mean(np.abs(aligned - true) ** 2)) < 1.1 * replay_error


def test_a_tf2_listener_finds_the_pose_and_can_always_look_up_the_present(drives):
    run = drives[1]
    tracking = {
        at for at, pose in run.published.items() if run.states[position(pose)] == "tracking"
    }
    at_pose = [each for each in run.robot["at pose"] if each["stamp"] in tracking]
    at_present = [
        each for each in run.robot["at present"] if min(tracking) < each["stamp"] < max(tracking)
    ]
    assert len(at_pose) > 3000 and len(at_present) > 1000
    assert [each for each in at_pose + at_present if isinstance(each["found"], str)] == []
    for each in at_pose:
        found, pose = each["found"], run.published[each["stamp"]]
        assert found["translation"] == pytest.approx(pose["position"], abs=5e-4)
        turns = [list(turn.values()) for turn in (found["rotation"], pose["orientation"])]
        assert abs(np.dot(*turns)) == pytest.approx(1, abs=1e-8)
    assert "TF_" not in run.robot.output  # how tf2's own warnings start
