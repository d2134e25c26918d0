"""What a program sends to the bridge: ZeroMQ messages, or lines of text on a serial port.

A message is a topic, a msgpack map and, for an image or a scan, its bytes. A line is a topic and
the same map as `key=value` words. Whatever is wrong with either raises `ValueError`.
"""

from collections.abc import Sequence
from functools import reduce
from operator import xor
from typing import Annotated, Literal, Self

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from robot_drivers.pictures import Pixels, decode_grey
from robot_drivers.serial_line import Found
from robot_drivers.settings import Camera

MOST_FRAMES = 3
MOST_PIXELS = 2**22  # 2048 by 2048
LARGEST_FRAME = 2 * MOST_PIXELS  # bytes; a colour PNG can be larger than its grey pixels
LONGEST_LINE = 2048
_LARGEST_MAP = 32_768
_MOST_BEARINGS = 1000
_MOST_BEAMS = 16_384
_RANGE = np.dtype("<f4")

_Number = Annotated[float, Field(ge=-1e10, le=1e10)]  # wide enough for seconds since 1970
_Side = Annotated[int, Field(gt=0)]
_Identity = Annotated[int, Field(ge=0, lt=2**63)]


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    time: _Number | None = None
    clock: Literal["monotonic"] | None = None  # the sender names the clock of `time`


class PoseMessage(_Message):
    """Odometry as an integrated pose."""

    x: _Number
    y: _Number
    yaw: _Number
    continuous: bool = False  # the origin outlasts a silence of the sender


class SpeedsMessage(_Message):
    """Odometry as speeds."""

    v: _Number
    omega: _Number


class BearingsMessage(_Message):
    """One set of bearings."""

    angles: Annotated[list[_Number], Field(max_length=_MOST_BEARINGS)]
    ids: list[_Identity] | None = None

    @model_validator(mode="after")
    def _one_id_each(self) -> Self:
        if self.ids is not None and len(self.ids) != len(self.angles):
            raise ValueError("ids and angles differ in number")
        return self


class ImageMessage(_Message):
    """A picture: grey bytes if `size` is given, otherwise a JPEG or PNG file."""

    camera: Camera = "omni"
    size: tuple[_Side, _Side] | None = None
    content: bytes

    def pixels(self) -> Pixels | None:
        """The picture, or None if it is damaged or too large."""
        if self.size is None:
            return decode_grey(self.content, MOST_PIXELS)
        width, height = self.size
        if len(self.content) != width * height or width * height > MOST_PIXELS:
            return None
        return np.frombuffer(self.content, np.uint8).reshape(height, width).copy()


class ImuMessage(_Message):
    """One reading of an inertial unit, under the names of the columns of imu.csv."""

    wx: _Number
    wy: _Number
    wz: _Number
    ax: _Number | None = None
    ay: _Number | None = None
    az: _Number | None = None

    @model_validator(mode="after")
    def _all_accelerations_or_none(self) -> Self:
        if (self.ax, self.ay, self.az).count(None) not in (0, 3):
            raise ValueError("ax, ay and az come together")
        return self

    def accelerations(self) -> tuple[float, float, float] | None:
        if self.ax is None or self.ay is None or self.az is None:
            return None
        return self.ax, self.ay, self.az


class ScanMessage(_Message):
    """One sweep of a laser. Its content is the ranges, as little-endian float32."""

    first_angle: _Number
    angle_step: _Number
    content: Annotated[
        bytes, Field(min_length=_RANGE.itemsize, max_length=_MOST_BEAMS * _RANGE.itemsize)
    ]

    @model_validator(mode="after")
    def _whole_ranges(self) -> Self:
        if len(self.content) % _RANGE.itemsize:
            raise ValueError("the ranges are not float32")
        return self

    def ranges(self) -> NDArray[np.float64]:
        """NaN where nothing returned, which senders also say with zero or infinity."""
        with np.errstate(invalid="ignore"):
            ranges = np.frombuffer(self.content, _RANGE).astype(np.float64)
            return np.where((ranges > 0) & np.isfinite(ranges), ranges, np.nan)


Message = PoseMessage | SpeedsMessage | BearingsMessage | ImageMessage | ImuMessage | ScanMessage
_WITH_CONTENT: dict[bytes, type[ImageMessage | ScanMessage]] = {
    b"image": ImageMessage,
    b"scan": ScanMessage,
}


def decode_frames(frames: Sequence[bytes]) -> Message:
    """The message in the frames of one ZeroMQ message."""
    if len(frames) < 2 or len(frames) != (3 if frames[0] in _WITH_CONTENT else 2):
        raise ValueError("wrong number of frames")
    if len(frames[1]) > _LARGEST_MAP:
        raise ValueError("the map is too large")
    fields = msgpack.unpackb(frames[1], max_array_len=_MOST_BEARINGS)
    if not isinstance(fields, dict):
        raise ValueError("the second frame is not a map")
    if frames[0] in _WITH_CONTENT:
        return _WITH_CONTENT[frames[0]].model_validate(fields | {"content": frames[2]})
    return _measurement(frames[0], fields)


def decode_line(line: bytes) -> Message:
    """The message in one line. A closing `*HH` is the XOR of the bytes before the star."""
    text, star, check = line.partition(b"*")
    if star and int(check, 16) != reduce(xor, text, 0):
        raise ValueError("wrong checksum")
    topic, *words = text.split()
    fields: dict[str, object] = {}
    for word in words:
        key, value = word.decode("ascii").split("=")
        if key in fields:  # two lines whose break was lost
            raise ValueError(f"{key} is repeated")
        fields[key] = (value.split(",") if value else []) if key in ("angles", "ids") else value
    return _measurement(topic, fields)


def _measurement(topic: bytes, fields: dict[str, object]) -> Message:
    if topic == b"odometry":
        return (PoseMessage if "x" in fields else SpeedsMessage).model_validate(fields)
    if topic == b"bearings":
        return BearingsMessage.model_validate(fields)
    if topic == b"imu":
        return ImuMessage.model_validate(fields)
    raise ValueError("unknown topic")


class LineParser:
    """Yields each line that is not empty, whichever of CR and LF ends it."""

    def __init__(self) -> None:
        self._line: bytearray | None = bytearray()  # None: within a line that is too long

    def feed(self, chunk: bytes) -> list[Found]:
        """Take the next bytes, and return what they complete."""
        found = []
        for index, byte in enumerate(chunk):
            if byte in b"\r\n":
                if self._line:
                    found.append(Found(bytes(self._line), len(self._line) + len(chunk) - index))
                self._line = bytearray()
            elif self._line is not None:
                self._line.append(byte)
                if len(self._line) > LONGEST_LINE:
                    self._line = None
                    found.append(Found(None, len(chunk) - index))
        return found
