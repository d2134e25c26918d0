"""Odometry as the exporters of ROS bags write it."""

import math

import pytest

from robot_runtime.errors import InputError
from robot_runtime.messages import Odometry, Velocity
from robot_runtime.recording.source import open_recording
from robot_runtime.recording.tables.columns import wheels_first

START = 1_700_000_000
ROWS = [
    {
        "s": START + n // 4, "ns": n % 4 * 250_000_000, "t": START + n / 4,
        "whole": START * 10**9 + n * 250_000_000, "late": START + n / 4 + 0.03,
        "x": math.sin(n / 8), "y": 1 - math.cos(n / 8), "yaw": n / 8, "deg": math.degrees(n / 8),
        "z": math.sin(n / 16), "w": math.cos(n / 16),
    }
    for n in range(24)
]  # fmt: skip
POSE = ["position.x", "position.y", "position.z", *(f"orientation.{axis}" for axis in "xyzw")]
CELLS = "{x},{y},0,0,0,{z},{w}"


def labels(prefix, separator="."):
    return ",".join(prefix + name.replace(".", separator) for name in POSE)


EXPORTS = {
    "rostopic": (
        f"%time,field.header.stamp,field.child_frame_id,{labels('field.pose.pose.')}",
        f"{{whole}}1,{{whole}},base_link,{CELLS}",
    ),
    "rostopic without stamps": (
        f"%time,field.header.stamp,{labels('field.pose.')}", f"{{whole}},0,{CELLS}",
    ),
    "plotjuggler": (
        f"__time,/r1/odom/header/stamp,{labels('/r1/odom/pose/pose/', '/')},"
        "/imu/header/stamp,/imu/orientation/x,/cmd_vel/linear/x,/cmd_vel/angular/z",
        f"{{late}},{{t}},{CELLS},,,,\n{{late}},,,,,,,,,{{late}},0.5,9,9",
    ),
    "plotjuggler's own yaw": (
        "__time,/odom/header/stamp/sec,/odom/header/stamp/nanosec,/odom/pose/position/x,"
        "/odom/pose/position/y,/odom/pose/orientation/yaw_deg",
        "{late},{s}.000,{ns}.000,{x},{y},{deg}",
    ),
    "bagpy": (
        f"Time,header.stamp.secs,header.stamp.nsecs,{labels('pose.pose.')},pose.covariance",
        f'{{late}},{{s}},{{ns}},{CELLS},"(0.0, 0.0)"',
    ),
    "leading dots": (
        f"time,.header.stamp.secs,.header.stamp.nsecs,{labels('.pose.pose.')}",
        f"2023/11/14/22:13:20.1,{{s}},{{ns}},{CELLS}",
    ),
    "nested": (
        "rosbagTimestamp,header,seq,stamp,secs,nsecs,pose,pose,position,x,y,z,orientation,x,y,z,w,"
        "twist,twist,linear,x,y,z,angular,x,y,z,goal,x,y",
        "{whole},,1,,{s},{ns},,,,{x},{y},0,,0,0,{z},{w},,,,9,0,0,,0,0,9,,9,9",
    ),
    "ros2 topic echo": ("", f"{{s}},{{ns}},odom,base_link,{CELLS}" + ",0.0" * 78),
    "a script": ("sec,nanosec,pos_x,pos_y,quat_z,quat_w,vel_x", "{s},{ns},{x},{y},{z},{w},9"),
    "two whole stamps": ("stamp_sec,stamp_nanosec,x,y,theta", "{t},{whole},{x},{y},{yaw}"),
    "tum with no header": ("", f"{{t}} {CELLS.replace(',', ' ')}"),
    "tum": ("# timestamp tx ty tz qx qy qz qw", f"{{t}} {CELLS.replace(',', ' ')}"),
}  # fmt: skip


def opened(folder, header, row, *overrides):
    lines = [header] * bool(header) + [row.format(**each) for each in ROWS]
    (folder / "odometry.csv").write_text("\n".join(lines) + "\n")
    return open_recording(folder, ["pipeline=wheels", *overrides])


def assert_is_the_drive(recording):
    for sample, row in zip(recording.samples(), ROWS, strict=True):
        assert isinstance(sample, Odometry) and sample.time == row["t"]
        assert (sample.x, sample.y, sample.yaw) == pytest.approx((row["x"], row["y"], row["yaw"]))
    assert recording.damage == []


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_same_drive(tmp_path, name):
    assert_is_the_drive(opened(tmp_path, *EXPORTS[name]))


def test_a_row_of_units_under_an_exports_header(tmp_path):
    header, row = EXPORTS["bagpy"]
    assert_is_the_drive(opened(tmp_path, f"{header}\ns,-,-,m,m,m,-,-,-,-,-", row))


def test_the_unit_of_the_stamps_and_the_other_columns_are_told(tmp_path):
    account = opened(tmp_path, *EXPORTS["rostopic"]).account
    assert "24 wheel samples in 5.8 s" in account.read[0]
    assert "are nanoseconds" in account.assumed[0]
    assert account.unused[0].endswith(": time, field.pose.pose.position.z")


def test_of_several_topics_the_wheels_own_is_suggested(tmp_path):
    header = f"__time,{labels('/odometry/filtered/', '/')},{labels('/wheel_odom/pose/', '/')}"
    row = f"{{t}},9,9,0,0,0,0,1,{CELLS}"
    with pytest.raises(InputError, match=r"source\.topics\.odometry=/wheel_odom\.$"):
        opened(tmp_path, header, row)
    assert_is_the_drive(opened(tmp_path, header, row, "source.topics.odometry=/wheel_odom"))


@pytest.mark.parametrize(
    "topics",
    [
        ["/odometry/filtered", "/odometry/gps", "/husky_velocity_controller/odom"],
        ["/zed/odom", "/gt", "/rtabmap/odom", "/odom"],
        ["/odom", "/odom_raw"],
        ["/ground_truth/state", "/RosAria/pose"],
    ],
)
def test_the_wheels_own_topic(topics):
    assert wheels_first(topics)[0] == topics[-1]


def test_speeds_alone_or_beside_a_pose_that_stays_at_zero(tmp_path):
    speeds = "field.twist.twist.linear.x,field.twist.twist.angular.z"
    first = next(opened(tmp_path, f"%time,{speeds}", "{whole},0.5,0.1").samples())
    recording = opened(tmp_path, f"t,{labels('field.')},{speeds}", "{t},0,0,0,0,0,0,1,0.5,0.1")
    assert first == next(recording.samples()) == Velocity(START, 0.5, 0.1)
    assert "stays at zero" in recording.account.assumed[0]


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        (
            "time,delta_x,delta_y,delta_yaw",
            "{t},0.1,0,0",
            "no column called x .* among time, delta",
        ),
        (
            f"%time,field.transforms0.child_frame_id,{labels('field.transforms0.transform.')}",
            f"{{whole}},odom,{CELLS}\n{{whole}},base_link,{CELLS}",
            "several frames: base_link, odom",
        ),
    ],
)
def test_what_is_not_the_wheels_pose_is_not_taken_for_it(tmp_path, header, row, words):
    with pytest.raises(InputError, match=words):
        opened(tmp_path, header, row)
