"""The parts of the node that need no ROS."""

import math
import zlib
from types import SimpleNamespace as Fields

import cv2
import numpy as np
import pytest
from robot_runtime_ros import inputs
from robot_runtime_ros.grid import GridAssembler
from robot_runtime_ros.link import Link, control_address
from robot_runtime_ros.pictures import Camera
from robot_runtime_ros.problems import Problems, UnusableError
from robot_runtime_ros.settings import Settings, SettingsError, read_settings

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.recording.ros import sensors
from robot_runtime.service import access

NOISE = np.random.default_rng(0).integers(0, 256, (24, 32 * 8 + 4), np.uint8)


def picture(encoding, pixel_bytes, rows=NOISE, **changes):
    data = np.ascontiguousarray(rows[:, : 32 * pixel_bytes + 4]).ravel()
    fields = {"width": 32, "height": 24, "step": 32 * pixel_bytes + 4, "is_bigendian": 0}
    return Fields(**{**fields, "encoding": encoding, "data": data, **changes})


def grey(message):
    return np.frombuffer(Camera("omni").convert(message)[1], np.uint8).reshape(24, 32).astype(int)


@pytest.mark.parametrize(
    ("encoding", "pixel_bytes"),
    [
        *[("mono8", 1), ("8UC1", 1), ("nv21", 1), ("mono16", 2), ("yuv422", 2), ("yuv422_yuy2", 2)],
        *[("rgb8", 3), ("bgr8", 3), ("8UC3", 3), ("rgba8", 4), ("bgra8", 4), ("rgb16", 6)],
    ],
)
@pytest.mark.parametrize("is_bigendian", [0, 1])
def test_a_picture_is_as_grey_as_opencv_makes_it_for_a_bag(encoding, pixel_bytes, is_bigendian):
    message = picture(encoding, pixel_bytes, is_bigendian=is_bigendian)
    assert np.abs(grey(message) - sensors.Camera("omni", "").image(0, message).pixels).max() <= 1


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_coloured_wall_shows_no_bayer_pattern(pattern):
    cell = np.reshape([{"r": 200, "g": 100, "b": 40}[each] for each in pattern], (2, 2))
    assert (
        grey(picture(f"bayer_{pattern}8", 1, np.tile(cell.astype(np.uint8), (12, 18)))) == 110
    ).all()


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (picture("32FC1", 4), "publish mono8"),
        (picture("mono8", 1, width=640, step=1920, data=bytes(1920 * 24)), "Correct the encoding"),
        (picture("rgb8", 1), "Correct the encoding"),
        (picture("mono8", 1, data=b"cut"), "Correct the encoding"),
        (picture("mono8", 1, width=0), "Correct the encoding"),
        (picture("mono8", 1, width=4000, height=3000), "Lower the camera's resolution"),
        (Fields(format="h264", data=b"\0\0\0\1"), "name its raw topic"),
    ],
)
def test_a_picture_of_no_use_is_refused_with_the_cure(message, words):
    with pytest.raises(UnusableError, match=words):
        Camera("omni").convert(message)


@pytest.mark.parametrize("kind", [".png", ".jpg"])
def test_a_file_passes_as_it_is(kind):
    file = cv2.imencode(kind, NOISE)[1].tobytes()
    assert Camera("left").convert(Fields(format="", data=file)) == ({"camera": "left"}, file)


@pytest.mark.parametrize("upside_down", [False, True])
def test_a_scan_is_as_from_a_bag(upside_down):
    ranges = np.array([0.05, 1.5, np.inf, 8, np.nan, 2], np.float32)
    message = Fields(ranges=ranges, angle_min=-1, angle_increment=0.25, range_min=0.1, range_max=8)
    fields, content = inputs.scan(message, upside_down)
    scan = sensors.scan_sample(0, message, upside_down)
    assert fields == {"first_angle": scan.first_angle, "angle_step": scan.angle_step}
    np.testing.assert_array_equal(np.frombuffer(content, "<f4"), scan.ranges)


def test_an_imu_gives_only_what_it_measures_at_the_daemon_s_pace():
    def reading(up=9.8, rates=0, accelerations=0):
        return Fields(
            angular_velocity=Fields(x=0.0, y=0.0, z=0.5),
            angular_velocity_covariance=[rates],
            linear_acceleration=Fields(x=0.0, y=0.0, z=up),
            linear_acceleration_covariance=[accelerations],
        )

    assert inputs.imu(reading(), 0.5) == {"wx": 0, "wy": 0, "wz": 1, "ax": 0, "ay": 0, "az": 9.8}
    for without in (reading(0.0), reading(math.nan), reading(accelerations=-1)):
        assert inputs.imu(without, 1.0) == {"wx": 0, "wy": 0, "wz": 0.5}
    with pytest.raises(UnusableError, match="imu_topic"):
        inputs.imu(reading(rates=-1), 1.0)


def test_a_hint_has_the_deviation_of_its_longer_axis_or_none():
    def hint(covariance, w=1.0):
        pose = Fields(position=Fields(x=1, y=2, z=0), orientation=Fields(x=0, y=0, z=0, w=w))
        message = Fields(header=Fields(frame_id="/map"), pose=Fields(pose=pose))
        message.pose.covariance = [covariance.get(index, 0) for index in range(36)]
        return inputs.hint(message, "map")

    assert hint({}) == {"x": 1, "y": 2, "yaw": 0}
    assert hint({0: 2.5, 1: 1.5, 7: 2.5})["position_sigma"] == 2
    for covariance, w in (({35: -1}, 1.0), ({0: math.nan}, 1.0), ({}, 0.0)):
        with pytest.raises(UnusableError):
            hint(covariance, w)


def test_a_grid_is_given_when_whole_and_changed_and_never_mixes_editions():
    def add(edition, total, column, value):
        tile = {"column": column, "row": 0, "cells": zlib.compress(bytes([value]))}
        sizes = {"resolution": 0.5, "side": 1, "total": total}
        assembler.add({"edition": edition, **sizes, "tiles": [tile]})
        grid = assembler.take()
        return grid and (grid.origin[0], grid.cells.ravel().tolist())

    assembler = GridAssembler()
    assert add(1, 2, -1, 100) is None
    assert add(1, 2, 1, 0) == (-0.5, [100, -1, 0])
    assert add(1, 2, 1, 0) is None
    assert add(2, 2, 4, 0) is None
    assert add(2, 2, 5, 100) == (2, [0, 100])
    with pytest.raises(UnusableError, match=r"laser\.cell"):
        add(2, 3, 2**30, 0)


def test_a_problem_is_told_once_when_it_has_lasted_and_again_after_it_was_over():
    told, now = [], 0.0
    problems = Problems(lambda level, text: told.append(text), lambda: now)
    for now in (0.0, 4.0, 5.0):  # noqa: B007
        assert not problems.report("key", "it is wet. Dry it.", patient=True)
    for now in (6.0, 7.0):  # noqa: B007
        assert problems.report("key", "it is wet. Dry it.", patient=True)
    assert problems.current() == told == ["it is wet. Dry it."]
    now = 20.0
    assert problems.current() == [] and problems.report("key", "again")
    assert told[1:] == ["no longer so: it is wet", "again"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"transform_tolerance": -1}, "0 or more"),
        ({"reliable": "yes"}, "true or false"),
        ({"odom_frame": "/map"}, "three different names"),
        ({"key": "a"}, "set both"),
        ({"key": __file__, "server_key": "a"}, "robot-runtime keygen"),
        ({"key": f"{__file__}.absent", "server_key": "a"}, "cannot read"),
    ],
)
def test_wrong_settings_name_the_cure(given, words):
    with pytest.raises(SettingsError, match=words):
        Link(read_settings(given)[0])


def test_the_default_addresses_are_the_daemon_s():
    configuration = build_configuration({}, ())
    assert Settings().telemetry == configuration.telemetry.bind
    assert control_address(Settings()) == access.control_address(configuration)
