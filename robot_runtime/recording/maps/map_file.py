"""A saved map as bytes, as in docs/formats.md. What it writes must open for ever."""

import hashlib
import io
import math
import os
from array import array
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.maps import LARGEST_COORDINATE
from robot_runtime.geometry.site_frame import IDENTITY, SiteFrame
from robot_runtime.messages import Map
from robot_runtime.pipelines.outputs import SavedMap
from robot_runtime.recording.maps.schemas import schema_of
from robot_runtime.telemetry.codec import packed_landmarks

FORMAT, VERSION = "robot-runtime map", 3
PLAIN_VERSION = 2  # has no site frame. A map that needs none keeps it, for earlier releases.
DTYPES = {"float64": "<f8", "float32": "<f4", "int64": "<i8", "uint8": "u1"}
# Loading takes several times the file's size, so a small computer has a lower limit.
LARGEST_FILE = min(500_000_000, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 16)
LARGEST_SCALE = 1000.0  # metres in the unit of a scale-free map, and its inverse
MOST_ENTRIES = 1000  # in any msgpack map of the file
SMALL_VALUE = 1000  # bytes; nothing longer is decoded into Python objects in one piece
CHECKSUM_BYTES = 32
OPENING_BYTES = 64  # enough to tell a map from another kind of file
_MARK = msgpack.packb("format") + msgpack.packb(FORMAT)
_FIVE_KEYS = 0x85  # how version 1 opens, which has neither tables nor a checksum
# By version, what stands for the keys that it lacks.
_NO_SITE = {"site_from_map": list(IDENTITY)}
_ABSENT: dict[int, dict[str, Any]] = {1: {"tables": {}, **_NO_SITE}, 2: _NO_SITE, 3: {}}
_MALFORMED = (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException)
_RESTORE = "Restore it from a copy, or move it away and map again"


class MapError(Exception):
    """The text follows the name of the file, and ends with the cure."""


def pack_map(saved: SavedMap) -> bytes:
    return b"".join(map_parts(saved))


def map_parts(saved: SavedMap) -> list[bytes | memoryview]:
    """The file in pieces, since joining large tables would hold the GIL, and with it the poses.

    Raises MapError for a map that could not be read back.
    """
    landmarks, packer, schema = saved.landmarks, msgpack.Packer(), schema_of(saved.pipeline)
    if not _is_finite(landmarks):
        raise MapError("would hold landmarks that are not finite. Begin a new map")
    head: dict[str, Any] = {
        "format": FORMAT,
        "version": PLAIN_VERSION,
        "pipeline": saved.pipeline,
        "time": float(landmarks.time),
    }
    if saved.site_from_map != IDENTITY:
        head |= {"version": VERSION, "site_from_map": list(map(float, saved.site_from_map))}
    parts: list[bytes | memoryview] = [packer.pack_map_header(len(head) + 4)]
    parts += [packer.pack(each) for entry in head.items() for each in entry]
    parts += [packer.pack("landmarks"), packed_landmarks(landmarks)]
    parts += [packer.pack("tables"), packer.pack_map_header(len(saved.tables))]
    for name, table in schema.stored(saved.tables).items():
        if table.dtype.name not in DTYPES:
            raise TypeError(f"the table {name} is of {table.dtype}, which a map cannot hold")
        numbers = np.ascontiguousarray(table, DTYPES[table.dtype.name]).ravel().view(np.uint8)
        parts += [packer.pack(name), packer.pack_map_header(3)]
        parts += map(packer.pack, ("dtype", table.dtype.name, "shape", table.shape, "bytes"))
        parts += [b"\xc6" + numbers.size.to_bytes(4, "big"), numbers.data]
    parts += [packer.pack("schema"), packer.pack(schema.version)]
    parts += [packer.pack("checksum"), b"\xc4" + bytes([CHECKSUM_BYTES])]
    if sum(map(len, parts)) + CHECKSUM_BYTES > LARGEST_FILE or len(saved.tables) > MOST_ENTRIES:
        limit = f"the limit is {LARGEST_FILE // 10**6} MB and {MOST_ENTRIES} tables"
        raise MapError(f"would be too large to load: {limit}. Map a smaller area")
    checksum = hashlib.sha256()
    for part in parts:
        checksum.update(part)
    return [*parts, checksum.digest()]


def check_opening(opening: bytes, size: int) -> None:
    """Refuse from its first bytes a file that is not worth reading."""
    if not opening:
        raise MapError(f"is empty. {_RESTORE}")
    if not _MARK.startswith(opening[1 : 1 + len(_MARK)]) or not 0x80 < opening[0] <= 0x8F:
        raise MapError("is not a robot-runtime map. Name another file, or move this one away")
    if size > LARGEST_FILE:
        raise MapError(
            f"is larger than the {LARGEST_FILE // 10**6} MB that a map may have on this computer. "
            "Check the file, or map a smaller area"
        )


def unpack_map(content: bytes, pipeline: str | None) -> SavedMap:
    """Raises MapError, and nothing else. It takes a few times `content` in memory at most."""
    check_opening(content[:OPENING_BYTES], len(content))
    try:
        cursor = _Cursor(content)
        keys = cursor.keys()
        # These two come first in every version, whatever else a later one changes.
        head = {next(keys, ""): cursor.small() for _ in range(2)}
        version = head["version"]
        if type(version) is not int or version < 1:
            raise ValueError("no version")
        if version > VERSION:
            raise MapError(
                f"has map version {version}, and this release reads up to {VERSION}. "
                "Upgrade robot-runtime, or name another file"
            )
        if (version, content[0]) != (1, _FIVE_KEYS):
            checksum = hashlib.sha256(memoryview(content)[:-CHECKSUM_BYTES]).digest()
            if checksum != content[-CHECKSUM_BYTES:]:
                raise MapError(f"is cut short or damaged: its checksum is wrong. {_RESTORE}")
        saved = _body(cursor, keys, _ABSENT[version])
    except _MALFORMED as error:
        raise MapError(f"is cut short or damaged. {_RESTORE}") from error
    except MemoryError as error:
        raise MapError("does not fit into the memory that is left. Free some") from error
    if pipeline not in (None, saved.pipeline):
        raise MapError(
            f"was made with the pipeline {saved.pipeline!r}, not {pipeline!r}. "
            "Use that pipeline, or name another file"
        )
    return saved


class _Cursor:
    """Walks msgpack without building more than is asked for: one byte can stand for a list."""

    def __init__(self, content: bytes) -> None:
        self.size = len(content)
        self._content = memoryview(content)
        self._reader = msgpack.Unpacker(io.BytesIO(content), max_buffer_size=LARGEST_FILE)

    def keys(self) -> Iterator[str]:
        """The caller takes each key's value before the next key."""
        count = self._reader.read_map_header()
        if count > MOST_ENTRIES:
            raise ValueError("too many entries")
        for _ in range(count):
            if not isinstance(key := self.small(), str):
                raise ValueError("a key is not text")
            yield key

    def at_end(self) -> bool:
        return bool(self._reader.tell() == self.size)

    def rows(self) -> Iterator[Any]:
        return (self.small() for _ in range(self._reader.read_array_header()))

    def skip(self) -> memoryview:
        start = self._reader.tell()
        self._reader.skip()
        return self._content[start : self._reader.tell()]

    def small(self) -> Any:
        if len(packed := self.skip()) > SMALL_VALUE:
            raise ValueError("a value is too long")
        return msgpack.unpackb(packed)

    def binary(self) -> memoryview:
        packed = self.skip()
        return packed[{0xC4: 2, 0xC5: 3, 0xC6: 5}[packed[0]] :]


def _body(cursor: _Cursor, keys: Iterator[str], defaults: dict[str, Any]) -> SavedMap:
    found = {"schema": 1, **defaults}
    for key in keys:
        if key == "landmarks":
            found[key] = _landmarks(cursor)
        elif key == "tables":
            found[key] = {name: _table(cursor) for name in cursor.keys()}  # noqa: SIM118
        elif key in ("pipeline", "time", "schema", "site_from_map"):
            found[key] = cursor.small()
        else:
            cursor.skip()  # keys may be added under one version
    landmarks = Map(found["time"], *found["landmarks"])
    if not isinstance(found["pipeline"], str) or not _is_finite(landmarks) or not cursor.at_end():
        raise ValueError("not a sound map")
    schema, version = schema_of(found["pipeline"]), found["schema"]
    if type(version) is not int or version < 1:
        raise ValueError("no schema version")
    if version > schema.version:
        raise MapError(
            f"has version {version} of its pipeline's tables, and this release reads up to "
            f"{schema.version}. Upgrade robot-runtime, or name another file"
        )
    tables = schema.loaded(found["tables"], version)
    return SavedMap(found["pipeline"], landmarks, tables, _site_frame(found["site_from_map"]))


def _site_frame(numbers: Any) -> SiteFrame:
    x, y, yaw, scale = array("d", numbers if isinstance(numbers, list) else [])
    bounded = all(abs(each) <= 2 * LARGEST_COORDINATE for each in (x, y, yaw))
    if not (bounded and 1 / LARGEST_SCALE <= scale <= LARGEST_SCALE):
        raise ValueError("not a site frame")
    return SiteFrame(x, y, yaw, scale)


def _landmarks(cursor: _Cursor) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    ids, positions, covariances = array("q"), array("d"), array("d")
    for row in cursor.rows():
        if (len(row["position"]), len(row["covariance"])) != (3, 9):
            raise ValueError("a landmark has the wrong size")
        ids.append(row["id"])
        positions.fromlist(row["position"])
        covariances.fromlist(row["covariance"])
    return (
        np.array(ids, np.int64),
        np.array(positions).reshape(-1, 3),
        np.array(covariances).reshape(-1, 3, 3),
    )


def _table(cursor: _Cursor) -> NDArray[Any]:
    keys = cursor.keys()
    table: dict[str, Any] = {
        key: cursor.binary() if key == "bytes" else cursor.small() for key in keys
    }
    shape = table["shape"]
    # A table of no bytes could still claim any number of rows, for someone to allocate by.
    longest = max(cursor.size, 65_536)
    if not isinstance(shape, list) or not all(type(n) is int and 0 <= n <= longest for n in shape):
        raise ValueError("not a shape")
    stored = np.frombuffer(table["bytes"], DTYPES[table["dtype"]]).reshape(shape)
    return stored.astype(table["dtype"])  # aligned, writable and in this machine's byte order


def _is_finite(landmarks: Map) -> bool:
    numbers = landmarks.positions, landmarks.covariances
    return math.isfinite(landmarks.time) and all(np.isfinite(each).all() for each in numbers)
