"""Messages as msgpack maps: the same bytes go to clients and into the log."""

from collections.abc import Mapping
from typing import Any

import msgpack

from robot_runtime.messages import Map, Pose

VERSION = 1  # keys may be added under one version, but never removed or given a new meaning

Body = dict[str, Any]


def pack(body: Mapping[str, Any]) -> bytes:
    # A file name that is not UTF-8 must not cost the message that mentions it.
    packed: bytes = msgpack.packb(body, default=_plain, unicode_errors="replace")
    return packed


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
    }


def map_body(landmarks: Map) -> Body:
    rows = zip(
        landmarks.ids.tolist(),
        landmarks.positions.tolist(),
        landmarks.covariances.reshape(-1, 9).tolist(),
        strict=True,
    )
    return {
        "time": landmarks.time,
        "landmarks": [
            {"id": number, "position": position, "covariance": covariance}
            for number, position, covariance in rows
        ],
    }


def _plain(value: Any) -> Any:
    """numpy's arrays and scalars as Python's."""
    return value.tolist()
