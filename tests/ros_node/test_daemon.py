"""The node between real ROS and the real daemon, with every address at its default."""

import itertools
import math
import signal
import time
import tomllib
from pathlib import Path

import pytest
from service.harness import COMPILING

pytestmark = pytest.mark.long

TOPIC, POSE = "/robot_runtime/pose", "geometry_msgs/PoseWithCovarianceStamped"
READY = Path(__file__).parents[2] / "config" / "pioneer-ros.toml"
WHEELS = {"pipeline": "wheels"}


def fresh_pose(robot):
    """The position under a stamp of the odometry that is later than now, and the way so far."""
    now = time.clock_gettime_ns(time.CLOCK_REALTIME)

    def found():
        ways = dict(robot["rolled"])
        poses = [(each["header"]["stamp"], each["pose"]["pose"]) for each in robot[TOPIC]]
        fresh = [(pose["position"], ways[at]) for at, pose in poses if at > now and at in ways]
        return fresh[5:]

    return robot.wait(found, COMPILING)[-1]


def test_with_no_arguments_either_side_may_start_first_stall_or_restart(network):
    network.master()
    without_tf2_msgs = {"PYTHONPATH": ""} if network.version == 2 else {}
    node, robot = network.node(without_tf2_msgs), network.robot()
    robot.call("listen", TOPIC, POSE)
    robot.call("roll", 0.5, [30.0, -20.0, 2.0])
    node.says("passing /odom to tcp://127.0.0.1:5560, and reading tcp://127.0.0.1:5555")
    if without_tf2_msgs:
        node.says("/tf is off, because the package tf2_msgs is missing")
    provides = tomllib.loads(READY.read_text())["devices"]["ros"]["provides"]
    daemon = network.daemon(WHEELS, *provides)
    position, way = fresh_pose(robot)
    origin = way - position["x"]

    def assert_no_motion_is_missing():
        position, way = fresh_pose(robot)
        assert (position["x"], position["y"]) == pytest.approx((way - origin, 0), abs=1e-3)

    for process in (daemon, node):
        with process.stalled():
            time.sleep(2.5)
        assert_no_motion_is_missing()
    node.end(signal.SIGKILL)
    restarted_at = time.monotonic()
    node = network.node()
    fresh_pose(robot)
    if time.monotonic() - restarted_at < 9:  # after a longer silence the daemon reopens its bridge
        assert_no_motion_is_missing()

    daemon.end(signal.SIGKILL)
    killed_at = robot["rolled"][-1][1]
    network.daemon(WHEELS, *provides)
    position, way = fresh_pose(robot)
    assert 0 < position["x"] < way - killed_at
    stamps = [each["header"]["stamp"] for each in robot[TOPIC]]
    assert len(set(stamps)) == len(stamps)


def test_simulated_time_may_pause_and_step_either_way(network):
    network.master()
    if network.version == 1:
        network.set_parameter("/use_sim_time", True)
    network.daemon(WHEELS, "odometry")
    node, robot = network.node(use_sim_time=True), network.robot()
    robot.call("listen", TOPIC, POSE)
    robot.call("advertise", "/odom", "nav_msgs/Odometry")
    ways = itertools.count(0.0, 0.01)

    def drive_from(second):
        """Until poses come under these stamps. Returns their lag in metres, and the next stamp."""
        stamps, sent = itertools.count(round(second * 1e9), 50_000_000), {}

        def step():
            stamp, way = next(stamps), next(ways)
            fields = {"pose.pose.position.x": way, "pose.pose.orientation.w": 1.0}
            sent[robot.call("publish", "/odom", fields, stamp)] = way
            time.sleep(0.03)
            return [each for each in robot[TOPIC] if each["header"]["stamp"] in sent][10:]

        pose = robot.wait(step, COMPILING)[-1]
        behind = sent[pose["header"]["stamp"]] - pose["pose"]["pose"]["position"]["x"]
        return behind, next(stamps) / 1e9

    behind, reached = drive_from(1000.0)
    time.sleep(2)
    for second in (reached, 5.001, 90_000.0):
        assert drive_from(second)[0] == pytest.approx(behind, abs=0.03)
    node.says("the stamps of /odom stepped back")


@pytest.mark.parametrize("network", [1], indirect=True)
def test_the_launch_file_gives_a_pose_and_a_grid_and_takes_a_hint(network):
    arguments = ["rviz:=false", "scan_topic:=/scan", "imu_topic:=/imu"]
    network.master()
    network.daemon(WHEELS, "odometry", "scan")
    launch = network.start("roslaunch", "robot_runtime_ros", "localisation.launch", *arguments)
    robot = network.robot()
    robot.call("listen", TOPIC, POSE)
    robot.call("listen", "/map", "nav_msgs/OccupancyGrid")
    robot.call("roll", 0.2)
    wall = [2 / math.cos(beam / 100) for beam in range(-50, 51)]
    robot.call("advertise", "/scan", "sensor_msgs/LaserScan")
    robot.call("repeat", "/scan", {"angle_min": -0.5, "angle_increment": 0.01, "ranges": wall})
    robot.call("advertise", "/imu", "sensor_msgs/Imu")
    robot.call("repeat", "/imu", {})
    fresh_pose(robot)
    robot.wait(lambda: any({0, 100} < set(grid["data"]) for grid in robot["/map"]))
    assert 'Add "imu" to its bridge\'s provides' in launch.says("the daemon drops /imu")

    robot.call("advertise", "/initialpose", POSE)
    hint = {"header.frame_id": "map", "pose.pose.position.y": 40.0, "pose.pose.orientation.w": 1.0}
    robot.call("publish", "/initialpose", hint)
    launch.says("event: origin_set")
    assert fresh_pose(robot)[0]["y"] == pytest.approx(40)
    assert launch.end(signal.SIGINT) == 0
