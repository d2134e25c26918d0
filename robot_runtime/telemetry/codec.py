"""Messages as msgpack maps: the same bytes go to clients and into the log."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from robot_runtime.messages import TILE, Event, Grid, Map, Pose

VERSION = 1  # keys may be added under one version, but never removed or given a new meaning

Body = dict[str, Any]

# Only the lowest integer makes msgpack choose the int64 that every id is written as.
_BLANK_ROW = np.frombuffer(
    msgpack.packb({"id": -(2**63), "position": [0.0] * 3, "covariance": [0.0] * 9}), np.uint8
)
_FLOAT = np.dtype([("tag", "u1"), ("value", ">f8")])
_ROW = np.dtype(
    [
        ("before_id", "V5"),
        ("id", ">i8"),
        ("before_position", "V10"),
        ("position", _FLOAT, 3),
        ("before_covariance", "V12"),
        ("covariance", _FLOAT, 9),
    ]
)


@dataclass(frozen=True, slots=True)
class Packed:
    """A value at the top of a body that is msgpack already."""

    content: bytes


def pack(body: Mapping[str, Any]) -> bytes:
    # A file name that is not UTF-8 must not cost the message that mentions it.
    packer = msgpack.Packer(default=_plain, unicode_errors="replace")
    parts = [packer.pack_map_header(len(body))]
    for key, value in body.items():
        parts += packer.pack(key), value.content if type(value) is Packed else packer.pack(value)
    return b"".join(parts)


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


def map_body(landmarks: Map) -> Body:
    return {"time": landmarks.time, "landmarks": Packed(packed_landmarks(landmarks))}


def packed_landmarks(landmarks: Map) -> bytes:
    """The msgpack list of `id`, `position` and `covariance` maps.

    Every row has one layout, so numpy fills them all in: through Python objects, a large map
    would hold the GIL for as long as many frames take.
    """
    count = len(landmarks.ids)
    header = msgpack.Packer().pack_array_header(count)
    packed = np.empty(len(header) + count * _ROW.itemsize, np.uint8)
    packed[: len(header)] = list(header)
    packed[len(header) :].reshape(count, _ROW.itemsize)[:] = _BLANK_ROW
    rows = packed[len(header) :].view(_ROW)
    rows["id"] = landmarks.ids
    rows["position"]["value"] = landmarks.positions
    rows["covariance"]["value"] = landmarks.covariances.reshape(count, 9)
    return packed.tobytes()


def _plain(value: Any) -> Any:
    """numpy's arrays and scalars as Python's."""
    return value.tolist()
