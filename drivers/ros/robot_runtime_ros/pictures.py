"""sensor_msgs/Image and CompressedImage as the bridge takes them, with numpy alone."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from robot_runtime_ros.middleware import Message
from robot_runtime_ros.parameters import PARAMETERS
from robot_runtime_ros.problems import UnusableError

Pixels = Any  # Noetic's numpy has no typed arrays

_RED, _GREEN, _BLUE = 77, 150, 29  # ITU-R BT.601, in 256ths
# The weight of each channel in the grey. The planar YUV encodings start with a grey picture.
_WEIGHTS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("mono", "uc1", "nv12", "nv21", "nv24"), (256,)),
    **dict.fromkeys(("bayer_rggb", "bayer_bggr", "bayer_gbrg", "bayer_grbg"), (256,)),
    "rgb": (_RED, _GREEN, _BLUE),
    "rgba": (_RED, _GREEN, _BLUE, 0),
    **dict.fromkeys(("bgr", "uc3"), (_BLUE, _GREEN, _RED)),
    **dict.fromkeys(("bgra", "uc4"), (_BLUE, _GREEN, _RED, 0)),
    **dict.fromkeys(("yuv422", "uyvy"), (0, 256)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (256, 0)),
}
_DEPTH = re.compile(r"^(8|16)(?=uc)|(8|16)$")
_FILE_STARTS = (b"\xff\xd8\xff", b"\x89PNG")


class Camera:
    """One topic's pictures."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._bits = 8  # of 16 that the sensor is known to use

    def convert(self, message: Message) -> tuple[dict[str, Any], bytes]:
        """The keys and the content of the bridge's `image`."""
        if hasattr(message, "encoding"):
            size = [message.width, message.height]
            return {"camera": self._name, "size": size}, self._grey(message).tobytes()
        content = bytes(message.data)
        if not content.startswith(_FILE_STARTS):
            raise UnusableError(
                f"is compressed as {message.format!r}, and holds no JPEG or PNG file. Have the "
                "camera publish one of these, or name its raw topic."
            )
        return {"camera": self._name}, content

    def _grey(self, message: Message) -> Pixels:
        encoding = message.encoding.lower()
        plain = _DEPTH.sub("", encoding)
        if plain not in _WEIGHTS:
            raise UnusableError(
                f"has the encoding {message.encoding!r}. Have the camera publish mono8, or "
                "another mono, RGB, BGR, Bayer or YUV encoding."
            )
        weights, wide = _WEIGHTS[plain], "16" in encoding
        rows = _rows(message, len(weights) * (2 if wide else 1))
        if wide:
            rows = self._narrowed(rows.view(">u2" if message.is_bigendian else "<u2"))
        if plain.startswith("bayer"):
            return _from_mosaic(rows)
        if 256 in weights:
            return rows[:, weights.index(256) :: len(weights)]
        total = np.full((message.height, message.width), 128, np.uint16)
        for channel, weight in enumerate(weights[:3]):
            total += np.multiply(rows[:, channel :: len(weights)], weight, dtype=np.uint16)
        return (total >> 8).astype(np.uint8)

    def _narrowed(self, rows: Pixels) -> Pixels:
        """Sensors of 10 or 12 bits fill only the low ones."""
        used = int(rows.max()).bit_length()
        self._bits = max(self._bits, next(bits for bits in (8, 10, 12, 16) if bits >= used))
        return (rows >> (self._bits - 8)).astype(np.uint8)


def _rows(message: Message, pixel_bytes: int) -> Pixels:
    """The bytes of each row, without its padding."""
    width, height = message.width, message.height
    if width * height > PARAMETERS.most_pixels:
        raise UnusableError(
            f"has {width}x{height} pixels, and the limit is {PARAMETERS.most_pixels:,}. Lower the "
            "camera's resolution."
        )
    row = width * pixel_bytes
    step, size = message.step or row, len(message.data)
    # Some drivers pad a row, but none by a byte for each pixel.
    if min(width, height) < 2 or not row <= step < row + max(width, 256) or size < step * height:
        raise UnusableError(
            f"has {size} bytes in rows of {step}, which is no {width}x{height} picture in "
            f"{message.encoding}. Correct the encoding or the size in the camera's driver."
        )
    rows = np.frombuffer(message.data, np.uint8, step * height).reshape(height, step)
    return np.ascontiguousarray(rows[:, :row])


def _from_mosaic(mosaic: Pixels) -> Pixels:
    """Weights of 1, 2, 1 both ways take red, twice green and blue at any pixel of any pattern."""
    padded = np.pad(mosaic, 1, "reflect").astype(np.uint16)
    across = padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]
    return ((across[:-2] + 2 * across[1:-1] + across[2:] + 8) >> 4).astype(np.uint8)
