"""Names and message layouts of the log. What is written here must stay readable for ever."""

import re
from pathlib import Path

import cv2
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from robot_runtime.messages import (
    TOPICS,
    Bearings,
    Decoded,
    Fault,
    Image,
    Imu,
    Odometry,
    PoseHint,
    Sample,
    Scan,
    Velocity,
)
from robot_runtime.recording.log import differences
from robot_runtime.recording.pictures import decode_or_none, holds
from robot_runtime.telemetry.codec import Body

FORMAT = 2  # 1 had no inertial unit and no pose hints, and every picture was a file
METADATA = "robot-runtime"  # the MCAP metadata record that holds the format's version
START, END, INPUT = "log/start", "log/end", "input/"
SAMPLE_KINDS: dict[type[Sample], str] = {
    Odometry: "odometry",
    Velocity: "velocity",
    Image: "image",
    Bearings: "bearings",
    Fault: "fault",
    Scan: "scan",
    Imu: "imu",
    PoseHint: "pose_hint",
}
OUTPUTS = tuple(name for name, topic in TOPICS.items() if topic.logged)
CHANNELS = (START, END, *(INPUT + kind for kind in SAMPLE_KINDS.values()), *OUTPUTS)
KEEP = "keep"  # a file of this name shields its run from retention
STARTING_MAP = "starting-map.msgpack"  # once in a run's folder, not in each of its segments
RUN_NAME = re.compile(r"run-([0-9]{6,})-[0-9a-f]{6}")
SEGMENT_NAME = re.compile(r"[0-9]{6,}\.mcap")
JPEG_QUALITY = 90


def segments_of(run: Path) -> list[Path]:
    """A run's segments, oldest first."""
    found = [path for path in run.iterdir() if SEGMENT_NAME.fullmatch(path.name)]
    return sorted(found, key=lambda path: int(path.stem))


def through_jpeg(image: Image) -> Image:
    """The image as a JPEG log will hold it. Replay is exact only if the pipeline gets this one."""
    if image.pixels is None or (image.encoded or b"").startswith(b"\xff\xd8"):
        return image
    fits, encoded = cv2.imencode(".jpg", image.pixels, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])
    if not fits:
        return image
    pixels = decode_or_none(content := encoded.tobytes())
    return Image(image.time, image.camera, pixels, Decoded.of(content, pixels))


def picture_body(pixels: NDArray[np.uint8] | None, encoded: bytes | None = None) -> Body | None:
    if pixels is None:
        return None
    if encoded and holds(encoded, pixels):
        return {"file": encoded, "crc32": _checksum(pixels)}
    packed, size = differences.encode(pixels), pixels.shape[::-1]
    return {"differences": packed, "size": size, "crc32": _checksum(pixels)}


def picture_from(body: Body | None) -> tuple[NDArray[np.uint8] | None, bool]:
    """The pixels, and whether they are the logged ones: JPEG decoders may differ."""
    if body is None:
        return None, True
    if "differences" in body:
        pixels: NDArray[np.uint8] | None = differences.decode(body["differences"], *body["size"])
    else:
        pixels = decode_or_none(body["file"])
    return pixels, pixels is not None and _checksum(pixels) == body["crc32"]


def sample_body(sample: Sample) -> tuple[str, Body]:
    """The sample's topic and message."""
    topic = INPUT + SAMPLE_KINDS[type(sample)]
    if isinstance(sample, Image):
        picture = picture_body(sample.pixels, sample.encoded)
        return topic, {"time": sample.time, "camera": sample.camera, "picture": picture}
    return topic, {name: getattr(sample, name) for name in sample.__slots__}


def sample_from(topic: str, body: Body) -> tuple[Sample, bool]:
    """The sample, and whether it is exactly the logged one."""
    time = float(body["time"])
    match topic.removeprefix(INPUT):
        case "odometry":
            return Odometry(time, float(body["x"]), float(body["y"]), float(body["yaw"])), True
        case "velocity":
            return Velocity(time, float(body["forward"]), float(body["turn"])), True
        case "fault":
            return Fault(time, str(body["source"]), str(body["kind"])), True
        case "bearings":
            ids = None if body["ids"] is None else np.array(body["ids"], np.int64)
            return Bearings(time, np.array(body["angles"], np.float64), ids), True
        case "scan":
            angles = float(body["first_angle"]), float(body["angle_step"])
            return Scan(time, *angles, np.array(body["ranges"], np.float64)), True
        case "imu":
            felt = None if body["accelerations"] is None else _triple(body["accelerations"])
            return Imu(time, _triple(body["rates"]), felt), True
        case "pose_hint":
            names = "x", "y", "yaw", "position_sigma", "yaw_sigma"
            return PoseHint(time, *(float(body[name]) for name in names)), True
        case "image":
            pixels, exact = picture_from(body["picture"])
            is_file = pixels is not None and "file" in body["picture"]
            encoded = Decoded.of(body["picture"]["file"], pixels) if is_file else None
            return Image(time, str(body["camera"]), pixels, encoded), exact
    raise ValueError(f"unknown topic {topic}")


def _triple(numbers: list[float]) -> tuple[float, float, float]:
    x, y, z = map(float, numbers)
    return x, y, z


def _checksum(pixels: NDArray[np.uint8]) -> int:
    return isal_zlib.crc32(np.ascontiguousarray(pixels).data)
