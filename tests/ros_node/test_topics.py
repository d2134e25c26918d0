"""Each topic under real ROS 1 and ROS 2, with a stand-in for the daemon."""

import itertools
import math
import signal
import time

import numpy as np
import pytest
from robot_drivers.bridge_protocol import decode_frames

from robot_runtime.messages import TILE, Grid, Map
from robot_runtime.telemetry.codec import Packed, grid_body, packed_landmarks

pytestmark = pytest.mark.long

POSE = "geometry_msgs/PoseWithCovarianceStamped"
ODOMETRY = {
    "header.frame_id": "odom",
    "child_frame_id": "base_link",
    "pose.pose.orientation.w": 1.0,
}
PICTURE = {"width": 4, "height": 2, "step": 12, "encoding": "rgb8", "data": [255, 0, 0] * 8}
SCAN = {"angle_min": -1.0, "angle_increment": 0.5, "range_max": 8.0, "ranges": [1.0, 8.0, 2.5]}
HEALTH = {"time": 0.0, "state": "ok", "problems": []}


def start(network, stand_in, **parameters):
    network.master()
    return network.node(**stand_in.addresses, **parameters), network.robot()


def statuses(message):
    return {each["name"].removeprefix("robot_runtime: "): each for each in message["status"]}


def values(status):
    return {each["key"]: each["value"] for each in status["values"]}


def level(status):
    return ["OK", "WARN", "ERROR", "STALE"][np.ravel(status["level"])[0]]


def test_sensors_and_hints_reach_the_daemon(network, stand_in):
    node, robot = start(network, stand_in, image_topic="/eye", imu_topic="/imu", scan_topic="/scan")
    imu = {"angular_velocity.z": 0.5, "linear_acceleration.z": 9.8}
    for topic, kind, fields in [
        ("/odom", "nav_msgs/Odometry", {**ODOMETRY, "pose.pose.position.x": 3.0}),
        ("/eye", "sensor_msgs/Image", PICTURE),
        ("/imu", "sensor_msgs/Imu", imu),
        ("/scan", "sensor_msgs/LaserScan", SCAN),
    ]:
        robot.call("advertise", topic, kind)  # best effort
        robot.call("repeat", topic, fields)
    odometry, image, imu, scan = (
        decode_frames(stand_in.frames(topic)) for topic in ("odometry", "image", "imu", "scan")
    )
    assert (odometry.x, odometry.y, odometry.yaw) == (3, 0, 0)
    assert image.pixels().tolist() == [[77] * 4] * 2
    assert (imu.wz, imu.accelerations()) == (pytest.approx(0.5, rel=0.05), (0, 0, 9.8))
    assert (scan.first_angle, scan.angle_step) == (-1, 0.5)
    np.testing.assert_array_equal(scan.ranges(), [1, np.nan, 2.5])

    robot.call("advertise", "/initialpose", POSE, reliable=True)
    covariance = np.diag([0.25, 0.04, 0, 0, 0, 0.09]).ravel().tolist()
    hint = {"header.frame_id": "map", "pose.pose.position.y": 4.0, "pose.covariance": covariance}
    robot.call(
        "publish",
        "/initialpose",
        hint | {"pose.pose.orientation.z": 1.0, "pose.pose.orientation.w": 1.0},
    )
    assert stand_in.answer(ok=False, error="the daemon is starting: try again") == pytest.approx(
        {"version": 1, "command": "set-pose", "x": 0, "y": 4, "yaw": math.pi / 2}
        | {"position_sigma": 0.5, "yaw_sigma": 0.3}
    )
    node.says("refuses the hint: the daemon is starting: try again")
    assert node.end(signal.SIGTERM) == 0, node.output


def test_the_daemon_s_outputs_reach_ros_and_nothing_else_does(network, stand_in):
    node, robot = start(network, stand_in, transform_tolerance=2)
    robot.call("listen", "/robot_runtime/pose", POSE)
    robot.call("listen", "/tf", "tf2_msgs/TFMessage")
    robot.call("listen", "/diagnostics", "diagnostic_msgs/DiagnosticArray")
    robot.call("advertise", "/odom", "nav_msgs/Odometry")
    ways, ages = itertools.count(0.0, 0.125), []

    def step(state, **options):
        """Odometry, until some reaches the bridge, and the pose for that. Returns its stamp."""

        def attempt():
            way = next(ways)
            stamp = time.clock_gettime_ns(time.CLOCK_REALTIME) - 300_000_000  # a slow driver
            robot.call("publish", "/odom", {**ODOMETRY, "pose.pose.position.x": way}, stamp)
            frames = stand_in.frames("odometry", lambda fields: fields["x"] == way, seconds=0.5)
            return frames and (stamp, decode_frames(frames))

        stamp, odometry = robot.wait(attempt)
        ages.append(
            (
                time.clock_gettime(time.CLOCK_REALTIME) - stamp / 1e9,
                time.monotonic() - odometry.time,
            )
        )
        stand_in.pose(odometry.time, 10 + odometry.x, state, **options)
        return stamp

    def transforms(stamp):
        links = [link for message in robot["/tf"] for link in message["transforms"]]
        ahead = [round((link["header"]["stamp"] - stamp) / 1000) for link in links]
        return {each: link for each, link in zip(ahead, links, strict=True) if each in (0, 2e6)}

    def poses():
        return {each["header"]["stamp"]: each for each in robot["/robot_runtime/pose"]}

    robot.wait(lambda: step("starting") and robot["/tf"] and poses())
    unusable = [step("lost"), step("a later state"), step("tracking", scale_free=True)]
    stamp = step("tracking")
    robot.wait(lambda: stamp in poses())
    assert min(abs(in_ros - in_daemon) for in_ros, in_daemon in ages) < 0.02
    assert poses()[stamp]["header"]["frame_id"] == "map"
    assert poses()[stamp]["pose"]["covariance"] == list(range(36))
    assert set(robot.wait(lambda: transforms(stamp))) == {0, 2e6}
    for link in transforms(stamp).values():
        assert (link["header"]["frame_id"], link["child_frame_id"]) == ("map", "odom")
        assert link["transform"]["translation"] == {"x": 10, "y": 2, "z": 0}
    assert [(each in poses(), transforms(each)) for each in unusable] == [(True, {})] * 3

    cells = np.zeros((2, TILE, TILE), np.int8)
    cells[0, 1, 2], cells[1, 0, 0] = 5, -5
    stand_in.publish(
        "grid", grid_body(Grid(0.0, 1.0, 0.125, 2, np.array([[-1, 0], [0, 1]]), cells))
    )
    robot.call("listen", "/robot_runtime/landmarks", "sensor_msgs/PointCloud2")
    marks = Map(0.0, np.array([7, 9]), np.array([[1.0, 2, 0], [3, 4, 5]]), np.zeros((2, 3, 3)))
    body = {"landmarks": Packed(packed_landmarks(marks))}
    cloud = robot.wait(lambda: stand_in.publish("map", body) or robot["/robot_runtime/landmarks"])[
        0
    ]
    assert [field["name"] for field in cloud["fields"]] == ["x", "y", "z", "id"]
    assert np.frombuffer(bytes(cloud["data"]), "<f4,<f4,<f4,<u4").tolist() == [
        (1, 2, 0, 7),
        (3, 4, 5, 9),
    ]
    time.sleep(0.5)  # so that only a latched grid can come
    robot.call("listen", "/map", "nav_msgs/OccupancyGrid", latched=True)
    (grid,) = robot.wait(lambda: robot["/map"])
    assert grid["info"]["origin"]["position"] == {"x": -8, "y": 0, "z": 0}
    drawn = np.reshape(grid["data"], (grid["info"]["height"], grid["info"]["width"]))
    assert (drawn.shape, drawn[1, 2], drawn[TILE, TILE], (drawn != -1).sum()) == (
        (128, 128),
        100,
        0,
        2,
    )

    stand_in.publish("event", {"time": 0.0, "kind": "a later kind", "why": "news"})
    health = {**HEALTH, "state": "degraded", "problems": ["it rains"], "later": {"key": 3}}

    def diagnosed():
        stand_in.publish("health", health)
        step("lost")
        found = statuses(robot["/diagnostics"][-1]) if robot["/diagnostics"] else {}
        return [level(each) for each in found.values()][:2] == ["WARN", "ERROR"] and found

    found = robot.wait(diagnosed)
    assert (found["daemon"]["message"], values(found["daemon"])["later.key"]) == ("it rains", "3")
    assert values(found["localisation"])["last_event.why"] == "news"
    robot.next("/diagnostics", lambda message: level(statuses(message)["daemon"]) == "STALE")
    assert set(robot.call("published_by", "robot_runtime")) - {"/rosout", "/parameter_events"} == {
        "/diagnostics", "/map", "/robot_runtime/landmarks", "/robot_runtime/pose", "/tf"
    }  # fmt: skip
    assert node.end(signal.SIGINT) == 0, node.output
    assert "Traceback" not in node.output


def test_each_mistake_gets_one_message_with_its_cure(network, stand_in):
    topics = {"image_topic": "/depth", "left_topic": "/lft", "right_topic": "/late"}
    topics |= {"imu_topic": "/sonar", "scan_topic": "/scan", "odom_fame": "odom"}
    network.master()
    robot = network.robot()
    for topic, kind in [
        ("/odom", "nav_msgs/Odometry"),
        ("/scan", "sensor_msgs/LaserScan"),
        ("/sonar", "sensor_msgs/Range"),
        ("/initialpose", POSE),
        *((topic, "sensor_msgs/Image") for topic in ("/depth", "/left", "/late")),
    ]:
        robot.call("advertise", topic, kind, reliable=True, awaited=False)
    robot.call("repeat", "/odom", {**ODOMETRY, "header.frame_id": "/odom_combined"})
    robot.call("repeat", "/depth", {**PICTURE, "encoding": "32FC1"})
    robot.call("repeat", "/late", PICTURE, offset=-60 * 10**9)
    robot.call("repeat", "/initialpose", {"header.frame_id": "odom"})
    node = network.node(**stand_in.addresses, **topics)
    cures = {
        "/depth has the encoding '32FC1'": "publish mono8",
        "/odom leads from the frame 'odom_combined'": "Set odom_frame to 'odom_combined'",
        "/lft has no publisher": "set left_topic to /depth or /late or /left",
        "/sonar carries sensor_msgs/Range, not sensor_msgs/Imu": "set imu_topic",
        "/scan has a publisher, but is silent": "Check its driver",
        "/late has stamps -": "the same use_sim_time",
        "/initialpose is in the frame 'odom'": "Fixed Frame to 'map'",
        "the parameter odom_fame is unknown": "Did you mean odom_frame?",
        "no daemon publishes": "robot-runtime run",
    }
    node.wait(lambda: all(words in node.output for words in cures))
    time.sleep(1)  # ten more of each
    for words, cure in cures.items():
        assert cure in node.says(words)
    # A busy computer can also keep a topic silent for a while.
    others = [line for line in node.complaints if not any(words in line for words in cures)]
    assert [line for line in others if "publisher" not in line] == []


@pytest.mark.parametrize("network", [2], indirect=True)
def test_a_wrong_qos_gets_one_message_with_its_cure(network, stand_in):
    node, robot = start(network, stand_in, reliable=True)
    robot.call("advertise", "/odom", "nav_msgs/Odometry", awaited=False)
    robot.call("repeat", "/odom", ODOMETRY)
    robot.call("listen", "/robot_runtime/pose", POSE, latched=True)
    assert "Make it volatile" in node.says("/robot_runtime/pose asks for a QoS of another durab")
    assert "Set reliable to false" in node.says("/odom has a QoS of another reliability")
    assert "is silent" not in node.output and "incompatible" not in node.output


def test_a_wrong_parameter_ends_the_node_with_one_message(network):
    network.master()
    for words, parameters in {
        "transform_tolerance is 'soon'": {"transform_tolerance": "soon"},
        "'/a+b' is no name": {"scan_topic": "/a+b"},
    }.items():
        node = network.node(**parameters)
        assert node.end() == 2, node.output
        assert len(node.lines) == 1 and words in node.output
        if network.version == 1:  # the master keeps a node's parameters
            network.set_parameter("/robot_runtime", {})
