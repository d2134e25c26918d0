import contextlib
import math
import struct
import zlib

import cv2
import msgpack
import numpy as np
import pytest
from drivers.driving import payloads
from hypothesis import given
from hypothesis import strategies as st
from robot_drivers.bridge_protocol import (
    LONGEST_LINE,
    BearingsMessage,
    LineParser,
    PoseMessage,
    SpeedsMessage,
    decode_frames,
    decode_line,
)
from robot_drivers.pictures import declared_size, decode_grey

PICTURE = np.arange(24 * 32, dtype=np.uint8).reshape(24, 32)
PNG, JPEG = (cv2.imencode(kind, PICTURE)[1].tobytes() for kind in (".png", ".jpg"))
KEYS = ["time", "x", "y", "yaw", "v", "omega", "angles", "ids", "size", "camera"]
numbers = st.floats(-1e6, 1e6)
anything = st.recursive(
    st.none() | st.floats() | st.integers(-(2**63), 2**64 - 1) | st.text() | st.binary(), st.lists
)


def assert_usable(message):
    for value in message.model_dump(
        exclude={"camera", "clock", "content"}, exclude_none=True
    ).values():
        assert np.isfinite(np.array(value, float)).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b"odometry x=1.5 y=-2 yaw=1e-1 time=7", PoseMessage(x=1.5, y=-2, yaw=0.1, time=7)),
        (b"odometry v=0.5 omega=0*1F", SpeedsMessage(v=0.5, omega=0)),
        (b"bearings angles=0.1,-2 ids=7,9", BearingsMessage(angles=[0.1, -2], ids=[7, 9])),
        (b"bearings angles=", BearingsMessage(angles=[])),
    ],
)
def test_lines_decode(line, message):
    assert decode_line(line) == message


@pytest.mark.parametrize(
    "line",
    [
        b" ",
        b"odometry x=1 y=2",
        b"odometry x=nan y=0 yaw=0",
        b"odometry v=0.6 omega=0*1F",
        b"odometry x=1 y=2 yaw=0 x=3 y=4 yaw=0",
        b"bearings angles=1,2 ids=3",
        b"image size=1,1 content=a",
    ],
)
def test_bad_lines_are_refused(line):
    with pytest.raises(ValueError):
        decode_line(line)


@pytest.mark.parametrize(
    "frames",
    [
        [b"odometry"],
        [b"odometry", msgpack.packb([1, 2, 3])],
        [b"odometry", msgpack.packb({"v": 1, "omega": 0}), b"extra"],
        [b"odometry", msgpack.packb({"v": 1, "omega": math.inf})],
        [b"odometry", msgpack.packb({"v": 1, "omega": 0, "note": bytes(40_000)})],
        [b"odometry", b"\x91" * 30_000],
        [b"bearings", msgpack.packb({"angles": [0] * 1001})],
        [b"bearings", b"\xdd\xff\xff\xff\xff"],
        [b"image", msgpack.packb({})],
    ],
)
def test_bad_messages_are_refused(frames):
    with pytest.raises(ValueError):
        decode_frames(frames)


@given(numbers, numbers, numbers)
def test_both_forms_carry_any_pose_exactly(x, y, yaw):
    packed = msgpack.packb({"x": x, "y": y, "yaw": yaw, "seq": 3})
    line = f"odometry x={x} y={y} yaw={yaw}".encode()
    assert decode_frames([b"odometry", packed]) == PoseMessage(x=x, y=y, yaw=yaw)
    assert decode_line(line) == PoseMessage(x=x, y=y, yaw=yaw)


@given(
    st.sampled_from([b"odometry", b"bearings", b"image"]),
    st.binary() | st.dictionaries(st.sampled_from(KEYS), anything).map(msgpack.packb),
)
def test_any_message_is_usable_or_refused(topic, packed):
    with contextlib.suppress(ValueError):
        assert_usable(decode_frames([topic, packed, *([PNG] if topic == b"image" else [])]))


@given(st.binary(max_size=6), st.integers(0, 30))
def test_any_damaged_line_is_usable_or_refused(noise, at):
    line = b"odometry x=1.5 y=2e1 yaw=0.25"
    with contextlib.suppress(ValueError):
        assert_usable(decode_line(line[:at] + noise + line[at:]))


@given(st.binary(), st.sampled_from([b"\n", b"\r", b"\r\n"]), st.lists(st.integers(0, 5000)))
def test_a_line_survives_noise_and_an_endless_line_before_it(noise, end, cuts):
    stream = noise + end + b"a" * (2 * LONGEST_LINE) + end + b"good" + end
    assert payloads(LineParser(), stream, cuts)[-2:] == [None, b"good"]


@pytest.mark.parametrize("file", [PNG, JPEG], ids=["png", "jpeg"])
def test_pictures_are_measured_and_limited(file):
    assert declared_size(file) == (32, 24)
    assert decode_grey(file, PICTURE.size).shape == (24, 32)
    assert decode_grey(file, PICTURE.size - 1) is None


def test_a_huge_picture_never_reaches_the_decoder(monkeypatch):
    header = b"IHDR" + struct.pack(">II", 30_000, 30_000) + PNG[24:29]
    huge = PNG[:12] + header + struct.pack(">I", zlib.crc32(header)) + PNG[33:]
    monkeypatch.delattr(cv2, "imdecode")
    assert declared_size(huge) == (30_000, 30_000)
    assert decode_grey(huge, 2**22) is None


@given(st.sampled_from([PNG, JPEG]), st.integers(0, 2000), st.integers(0, 255))
def test_a_cut_picture_is_refused_and_a_changed_one_stays_within_the_limit(file, at, byte):
    at %= len(file)
    assert decode_grey(file[:at], 10_000) is None
    pixels = decode_grey(file[:at] + bytes([byte]) + file[at + 1 :], 10_000)
    assert pixels is None or (pixels.ndim == 2 and pixels.size <= 10_000)
