"""The lines of a CARMEN log: `NAME fields.. ipc_time host logger_time`."""

import bz2
import gzip
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

ODOM = b"ODOM"
LASERS = (b"ROBOTLASER1", b"FLASER", b"RAWLASER1")  # the front laser, best described first
MESSAGE_NAME = re.compile(rb"[A-Z][A-Z0-9_-]{2,31}")
LONGEST_LINE = 1 << 20

_PACKINGS: dict[bytes, Callable[[Path], Any]] = {
    b"BZh": bz2.open,
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
}
_SIGN = re.compile(rb"# CARMEN Logfile|(ODOM|FLASER|R(OBOT|AW)LASER1)\s+[-\d]|PARAM robot_")
_OPENING = 1 << 17  # bytes in which a log must show what it is
_NO_POSE = (math.nan,) * 3


class Line(NamedTuple):
    """A wheel or laser message. What it does not have is NaN."""

    stamps: tuple[float, float]  # the sender's and the logger's
    robot: tuple[float, ...]  # x, y, yaw by the wheels
    laser: tuple[float, ...] = _NO_POSE  # which a mapper may have corrected
    ranges: NDArray[np.float64] = np.zeros(0)
    optics: tuple[float, ...] = _NO_POSE  # first angle, angle step, farthest range
    speed: float = math.nan  # forward


def read_lines(path: Path, damage: list[str]) -> Iterator[bytes]:
    """Unpacked as its first bytes say. An endless line comes cut to LONGEST_LINE."""
    with path.open("rb") as file:
        mark = file.read(8)
        file.seek(0)
        unpack = next((way for sign, way in _PACKINGS.items() if mark.startswith(sign)), None)
        with unpack(path) if unpack else file as text:
            try:
                begins = True
                while line := text.readline(LONGEST_LINE):
                    if begins:
                        yield line.removeprefix(b"\xef\xbb\xbf")
                    begins = line.endswith(b"\n")
            except (OSError, EOFError, lzma.LZMAError, zlib.error):
                damage.append(f"{path} is cut short or damaged, and was read up to there")


def is_carmen(path: Path) -> bool:
    if ".clf" in path.name.lower():
        return True
    seen = 0
    for line in read_lines(path, []):
        if _SIGN.match(line):
            return True
        if (seen := seen + len(line)) > _OPENING:
            break
    return False


def parse(words: list[bytes]) -> Line:
    """Raises ValueError if an ODOM or laser message is garbled."""
    name, numbers = words[0], list(map(float, words[1:-2]))
    if len(numbers) < 4:
        raise ValueError("too short")
    stamps = numbers.pop(), float(words[-1])
    if name == ODOM:
        _require(len(numbers) <= 6, *stamps, *numbers[:3])
        return Line(stamps, tuple(numbers[:3]), speed=(*numbers, math.nan)[3])
    if name == b"FLASER":
        ranges, rest = _counted(numbers)
        _require(len(rest) == 6 and len(ranges) > 1, *stamps, *rest[3:])
        return Line(stamps, tuple(rest[3:]), tuple(rest[:3]), np.array(ranges))
    ranges, rest = _counted(numbers[7:])
    optics = numbers[1], numbers[3], numbers[4]
    _require(len(ranges) > 1 and 0 < abs(optics[1]) * (len(ranges) - 1) < 7, *stamps, *optics)
    if name == b"RAWLASER1":
        _require(not rest or not _counted(rest)[1])
        return Line(stamps, _NO_POSE, _NO_POSE, np.array(ranges), optics)
    if len(rest) != 10:  # the first loggers wrote no count of remissions, and no turn axis
        rest = _counted(rest)[1]
    _require(len(rest) in (10, 11), *rest[3:6])
    return Line(stamps, tuple(rest[3:6]), tuple(rest[:3]), np.array(ranges), optics)


def _counted(numbers: list[float]) -> tuple[list[float], list[float]]:
    """A list that begins with its length, and what follows it."""
    _require(bool(numbers) and numbers[0].is_integer() and 0 <= numbers[0] < len(numbers))
    end = 1 + int(numbers[0])
    return numbers[1:end], numbers[end:]


def _require(sound: bool, *finite: float) -> None:
    if not (sound and math.isfinite(sum(finite))):
        raise ValueError("garbled")
