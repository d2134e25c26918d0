"""Messages as msgpack maps: the same bytes go to clients and into the log."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import msgpack
import numpy as np

from robot_runtime.messages import TILE, Event, Grid, Map, Pose

VERSION = 1  # keys may be added under one version, but never removed or given a new meaning

Body = dict[str, Any]

_ZERO, _SHORT_ZERO = msgpack.packb(0.0), msgpack.packb(0.0, use_single_float=True)
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_LARGEST_SINGLE_POSITION = 2.0**14  # m, up to which float32 still resolves a millimetre
# For each type of id, a number that makes msgpack choose it.
_ID_OF_TYPE = {">u2": 2**16 - 1, ">u4": 2**32 - 1, ">i8": -(2**63)}


@dataclass(frozen=True, slots=True)
class Packed:
    """A value at the top of a body that is msgpack already."""

    content: bytes


def pack(body: Mapping[str, Any]) -> bytes:
    # A file name that is not UTF-8 must not cost the message that mentions it.
    packer = msgpack.Packer(default=_plain, unicode_errors="replace")
    if Packed not in map(type, body.values()):
        return bytes(packer.pack(body if type(body) is dict else dict(body)))
    parts = [packer.pack_map_header(len(body))]
    for key, value in body.items():
        parts += packer.pack(key), value.content if type(value) is Packed else packer.pack(value)
    return b"".join(parts)


def pack_pose(body: Mapping[str, Any]) -> bytes:
    """Most numbers of a planar pose are 0.0, which float32 holds exactly.

    No other bytes of a pose look like a packed 0.0: a tag that is not zero follows each number.
    """
    return pack(body).replace(_ZERO, _SHORT_ZERO)


def unpack(packed: bytes) -> Body:
    """Raises ValueError, and nothing else, for bytes that are not one map."""
    try:
        body = msgpack.unpackb(packed)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ValueError("not msgpack") from error
    if not isinstance(body, dict):
        raise ValueError("not a msgpack map")
    return body


def pose_body(pose: Pose) -> Body:
    return {
        "time": pose.time,
        "position": pose.position,
        "orientation": pose.orientation,
        "covariance": pose.covariance.ravel().tolist(),
        "state": pose.state,
        "odom_position": pose.odom_position,
        "odom_orientation": pose.odom_orientation,
        "predicted": pose.predicted,
        "scale_free": pose.scale_free,
    }


def event_body(event: Event) -> Body:
    return {"time": event.time, "kind": event.kind, "jump": event.jump, "turn": event.turn}


def grid_body(grid: Grid) -> Body:
    """Cells have the values of a ROS OccupancyGrid."""
    values = np.array([-1, 100, 0], np.int8)[np.sign(grid.cells)]
    tiles = [
        {"column": column, "row": row, "cells": zlib.compress(cells.tobytes(), 1)}
        for (column, row), cells in zip(grid.keys.tolist(), values, strict=True)
    ]
    sizes = {"resolution": grid.cell, "side": TILE, "total": grid.total}
    return {"time": grid.time, "edition": grid.edition, **sizes, "tiles": tiles}


def packed_landmarks(landmarks: Map, tight: bool = False) -> bytes:
    """The msgpack list of `id`, `position` and `covariance` maps. `tight` rounds to float32.

    Every row has one layout, so numpy fills them all in: through Python objects, a large map
    would hold the GIL for as long as many frames take.
    """
    ids, count = landmarks.ids, len(landmarks.ids)
    numbers = landmarks.positions, landmarks.covariances.reshape(count, 9)
    single = tight and all(np.abs(each).max(initial=0) < _LARGEST_SINGLE for each in numbers)
    single = single and np.abs(landmarks.positions).max(initial=0) < _LARGEST_SINGLE_POSITION
    id_type = ">i8"
    if tight and ids.min(initial=0) >= 0:
        highest = int(ids.max(initial=0))
        id_type = next((name for name, most in _ID_OF_TYPE.items() if highest <= most), id_type)
    blank, row = _layout(id_type, single)
    header = msgpack.Packer().pack_array_header(count)
    packed = np.empty(len(header) + count * row.itemsize, np.uint8)
    packed[: len(header)] = list(header)
    packed[len(header) :].reshape(count, row.itemsize)[:] = np.frombuffer(blank, np.uint8)
    rows = packed[len(header) :].view(row)
    rows["id"] = ids
    rows["position"]["value"], rows["covariance"]["value"] = numbers
    return packed.tobytes()


@cache
def _layout(id_type: str, single: bool) -> tuple[bytes, np.dtype[Any]]:
    """A landmark's bytes with no numbers in them, and where those go."""
    blank = {"id": _ID_OF_TYPE[id_type], "position": [0.0] * 3, "covariance": [0.0] * 9}
    number = np.dtype([("tag", "u1"), ("value", ">f4" if single else ">f8")])
    row = np.dtype(
        [
            ("before_id", "V5"),
            ("id", id_type),
            ("before_position", "V10"),
            ("position", number, 3),
            ("before_covariance", "V12"),
            ("covariance", number, 9),
        ]
    )
    return msgpack.packb(blank, use_single_float=single), row


def _plain(value: Any) -> Any:
    """numpy's arrays and scalars as Python's."""
    return value.tolist()
