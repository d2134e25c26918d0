"""ROS messages to samples."""

import math
import re
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.errors import InputError
from robot_runtime.messages import Decoded, Fault, Image, Odometry, Sample, Scan, Velocity
from robot_runtime.recording.limits import check_pixels
from robot_runtime.recording.pictures import decode_picture
from robot_runtime.recording.tables.wheel_table import yaw_of

# The channels, and what makes them grey. OpenCV names a Bayer pattern by its second row.
_ENCODINGS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys(("mono", "uc1"), (1, None)),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    **dict.fromkeys(("bgr", "uc3"), (3, cv2.COLOR_BGR2GRAY)),
    **dict.fromkeys(("bgra", "uc4"), (4, cv2.COLOR_BGRA2GRAY)),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    **dict.fromkeys(("yuv422", "uyvy"), (2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, cv2.COLOR_YUV2GRAY_YUY2)),
    **dict.fromkeys(("nv12", "nv21", "nv24"), (1, None)),  # whose first plane is the grey one
}
_DEPTH = re.compile(r"^(8|16)(?=uc)|(8|16)$")


class Camera:
    """One topic's pictures."""

    def __init__(self, camera: str, name: str) -> None:
        self._camera, self._name = camera, name
        self._bits = 8  # of 16 that the sensor is known to use

    def image(self, time: float, message: Any) -> Image:
        if message is None:
            return Image(time, self._camera, None)
        if hasattr(message, "encoding"):
            return Image(time, self._camera, self._raw(message))
        if re.search("h26[45]|hevc|vp[89]|theora|compressedDepth", message.format):
            raise InputError(
                f"{self._name} is compressed as {message.format!r}. Record JPEG, PNG or raw images."
            )
        content = message.data.tobytes()
        pixels = decode_picture(content, f"an image on {self._name}")
        return Image(
            time, self._camera, pixels, None if pixels is None else Decoded.of(content, pixels)
        )

    def _raw(self, message: Any) -> NDArray[np.uint8] | None:
        width, height, encoding = message.width, message.height, message.encoding.lower()
        check_pixels(width, height, f"an image on {self._name}")
        if not (width and height and len(message.data)):
            return None
        if (plain := _DEPTH.sub("", encoding)) not in _ENCODINGS:
            raise InputError(
                f"{self._name} has the encoding {message.encoding!r}. Record mono, RGB, BGR, Bayer "
                "or YUV images, or name another topic in source.topics."
            )
        (channels, conversion), size = _ENCODINGS[plain], 2 if "16" in encoding else 1
        row = width * channels * size
        step = message.step or row
        if step < row or len(message.data) < step * height:
            return None
        rows = np.array(message.data[: step * height].reshape(height, step)[:, :row])
        if size == 2:
            wide = rows.view(">u2" if message.is_bigendian else "<u2")
            # Sensors of 10 or 12 bits fill only the low ones.
            used = int(wide.max()).bit_length()
            self._bits = max(self._bits, next(n for n in (8, 10, 12, 16) if n >= used))
            rows = (wide >> (self._bits - 8)).astype(np.uint8)
        if conversion is None:
            return rows
        try:
            return np.asarray(cv2.cvtColor(rows.reshape(height, width, -1), conversion), np.uint8)
        except cv2.error:
            return None


def wheel_sample(time: float, message: Any) -> Sample:
    """From odometry, a pose, a twist or a transform."""
    if message is None:
        return Fault(time, "odometry", "bad_packet")
    if hasattr(message, "transform"):
        place, turn = message.transform.translation, message.transform.rotation
    elif hasattr(message, "pose"):
        pose = getattr(message.pose, "pose", message.pose)
        place, turn = pose.position, pose.orientation
    else:
        return speed_sample(time, message)
    return Odometry(time, place.x, place.y, yaw_of(turn.x, turn.y, turn.z, turn.w))


def speed_sample(time: float, message: Any) -> Sample:
    if message is None:
        return Fault(time, "odometry", "bad_packet")
    twist = getattr(message.twist, "twist", message.twist)
    return Velocity(time, twist.linear.x, twist.angular.z)


def scan_sample(time: float, message: Any, upside_down: bool = False) -> Sample:
    """Seen from above, a laser that is `upside_down` sweeps the other way."""
    if message is None:
        return Fault(time, "scan", "bad_packet")
    with np.errstate(invalid="ignore"):
        ranges = message.ranges.astype(np.float64)
    farthest = message.range_max if message.range_max > 0 else math.inf
    # Drivers say "no return" with zero, infinity or their limit.
    ranges[~((ranges > 0) & (ranges >= message.range_min) & (ranges < farthest))] = np.nan
    if upside_down:
        last = message.angle_min + message.angle_increment * (len(ranges) - 1)
        return Scan(time, -last, message.angle_increment, ranges[::-1].copy())
    return Scan(time, message.angle_min, message.angle_increment, ranges)
