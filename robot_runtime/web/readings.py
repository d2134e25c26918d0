"""Telemetry as the page takes it. Nothing that a robot sends is trusted to have any form.

Each function raises one of UNREADABLE, or returns bounded text and finite numbers.
"""

import base64
import math
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robot_runtime.telemetry.codec import Body
from robot_runtime.web.shapes import LARGEST, drawn_id, landmark_rows, rounded, tile

UNREADABLE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, zlib.error)
LONGEST_TEXT = 600
MOST_ENTRIES = 64  # devices, problems, counts or tiles in one message
MOST_MARKS = 2000
LARGEST_SIDE = 256  # of a tile
LARGEST_JPEG, LARGEST_PICTURE = 1_000_000, 4_000_000  # bytes, and pixels
COUNTS = ("frames", "dropped_frames", "loop_closures", "relocalisations", "refused_clients")

Floats = NDArray[np.float64]


def numbers(values: Any, *shape: int) -> Floats:
    if not isinstance(values, list) or (shape[0] >= 0 and len(values) != shape[0]):
        raise ValueError("not a list of that length")
    cells = [cell for row in values for cell in row] if len(shape) > 1 else values
    if not all(type(cell) in (float, int) and abs(cell) < LARGEST for cell in cells):
        raise ValueError("not finite numbers")
    return np.array(values, np.float64).reshape(len(values), *shape[1:])


def number(value: Any) -> float | None:
    return value if type(value) in (float, int) and abs(value) < LARGEST else None


def text(value: Any, longest: int = 60) -> str:
    return value[:longest] if isinstance(value, str) else "?"


def rotation(quaternion: Any) -> Floats:
    x, y, z, w = numbers(quaternion, 4).tolist()
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    if (square := x * x + y * y + z * z + w * w) < 1e-6:
        raise ValueError("not a rotation")
    return np.asarray(np.eye(3) + 2 / square * (w * cross + cross @ cross))


def pose(body: Body) -> Body:
    turned, covariance = rotation(body["orientation"]), numbers(body["covariance"], 36)
    pitch = -math.asin(min(max(turned[2, 0], -1), 1))
    return {
        "position": numbers(body["position"], 3).round(4).tolist(),
        "heading": math.atan2(turned[1, 0], turned[0, 0]),
        "attitude": [math.atan2(turned[2, 1], turned[2, 2]), pitch],
        "covariance": covariance[[0, 1, 2, 7, 8, 14]].tolist(),
        "heading_variance": float(covariance[35]),
        "state": text(body["state"]),
        "scale_free": body.get("scale_free") is True,
    }


def landmarks(body: Body) -> Body:
    """Of `map` or `changes`. One bad landmark does not cost the rest."""
    if not isinstance(body["landmarks"], list):
        raise ValueError("not a list")
    rows = [row for row in body["landmarks"] if _is_landmark(row)]
    positions = np.array([row["position"] for row in rows], np.float64).reshape(-1, 3)
    covariances = np.array([row["covariance"] for row in rows], np.float64)
    return {
        "rows": landmark_rows([row["id"] for row in rows], positions, covariances),
        "removed": [drawn_id(name) for name in body.get("removed", ()) if type(name) is int],
    }


def _is_landmark(row: Any) -> bool:
    if not isinstance(row, dict) or type(row.get("id")) is not int:
        return False
    return all(
        isinstance(cells := row.get(key), list)
        and len(cells) == count
        and set(map(type, cells)) <= {float, int}
        for key, count in (("position", 3), ("covariance", 9))
    )


def event(body: Body) -> Body:
    jump = numbers(body.get("jump", [0, 0, 0]), 3).tolist()
    return {"kind": text(body["kind"]), "jump": jump, "turn": number(body.get("turn")) or 0}


def tiles(body: Body) -> Iterator[Body]:
    side, resolution = body["side"], body["resolution"]
    if type(side) is not int or not 0 < side <= LARGEST_SIDE or not 1e-4 < resolution < 1e3:
        raise ValueError("not a grid")
    for each in body["tiles"][:MOST_ENTRIES]:
        column, row = map(int, numbers([each["column"], each["row"]], 2))
        raw = zlib.decompressobj().decompress(each["cells"], side * side + 1)
        cells = np.frombuffer(raw, np.int8).reshape(side, side)
        yield tile(column, row, side * resolution, (cells >= 0) & (cells < 50), cells >= 50)


def sightings(body: Body) -> Body:
    """In the map frame."""
    turned, rays = rotation(body["orientation"]), numbers(body["rays"][:MOST_MARKS], -1, 3)
    origin = numbers(body["position"], 3) + turned @ numbers(body["origin"], 3)
    return {
        "origin": origin.tolist(),
        "rays": rounded((rays @ turned.T).clip(-1, 1)),
        "bearings": np.arctan2(rays[:, 1], rays[:, 0]).round(3).tolist(),
        "outcomes": _outcomes(body, len(rays)),
        "ids": [drawn_id(name) if type(name) is int else -1 for name in body["ids"][: len(rays)]],
        "counts": numbers(body["counts"], 3).tolist(),
    }


def preview(body: Body) -> Body:
    jpeg, marks, size = body["jpeg"], body["marks"][:MOST_MARKS], numbers(body["size"], 2)
    if len(jpeg) > LARGEST_JPEG or _jpeg_pixels(jpeg) > LARGEST_PICTURE or size.min() < 1:
        raise ValueError("not a preview")
    width = 4 if marks and len(marks[0]) == 4 else 2
    return {
        "jpeg": base64.b64encode(jpeg).decode(),
        "size": size.tolist(),
        "marks": numbers(marks, -1, width).round(1).tolist(),
        "outcomes": _outcomes(body, len(marks)),
        "counts": numbers(body["counts"], 3).tolist(),
    }


def _jpeg_pixels(jpeg: bytes) -> int:
    """By its header: a small file can claim enough of them to exhaust a browser."""
    if jpeg[:2] != b"\xff\xd8":
        raise ValueError("not a JPEG")
    at = 2
    while jpeg[at] == 0xFF and jpeg[at + 1] in (0xC4, 0xDB, 0xDD, *range(0xE0, 0xF0), 0xFE):
        at += 2 + int.from_bytes(jpeg[at + 2 : at + 4])
    if jpeg[at : at + 2] not in (b"\xff\xc0", b"\xff\xc1", b"\xff\xc2"):
        raise ValueError("no frame header")
    return int.from_bytes(jpeg[at + 5 : at + 7]) * int.from_bytes(jpeg[at + 7 : at + 9])


def _outcomes(body: Body, count: int) -> list[int]:
    return [min(max(int(each), 0), 2) for each in numbers(body["outcomes"][:count], count)]


def health(body: Body) -> Body:
    """What is missing or odd is left blank, since the rest may tell what is wrong."""
    problems = body.get("problems")
    problems = problems[:MOST_ENTRIES] if isinstance(problems, list) else []
    log, kept, steps = (_table(body.get(key)) for key in ("recording", "map", "step_ms"))
    devices = [
        {
            "name": name,
            "state": text(_table(device).get("state")),
            "rates": _counts(_table(device).get("rates")),
            "reconnects": number(_table(device).get("reconnects")),
        }
        for name, device in _entries(body.get("devices"))
    ]
    recording = {
        "state": text(log.get("state")),
        "run": text(log.get("run") or "", LONGEST_TEXT),
        "free_mb": number(log.get("free_mb")),
        "exact": log.get("exact") is not False,
    }
    saved = {"state": text(kept.get("state")), "saved_ago": number(kept.get("saved_ago"))}
    return {
        **{key: text(body.get(key, "")) for key in ("estimator", "pipeline", "integrity")},
        **{key: number(body.get(key)) for key in (*COUNTS, "last_step_ms")},
        **{key: _counts(body.get(key)) for key in ("rejected", "calibration")},
        "state": text(body.get("state")),
        "problems": [text(problem, LONGEST_TEXT) for problem in problems],
        "devices": devices,
        "recording": recording if log else None,
        "map": saved if kept else None,
        "step_ms": {key: number(steps.get(key)) for key in ("p50", "p99", "max")},
    }


def _table(value: Any) -> Body:
    return value if isinstance(value, dict) else {}


def _entries(value: Any) -> list[tuple[str, Any]]:
    return [(text(key, 120), each) for key, each in islice(_table(value).items(), MOST_ENTRIES)]


def _counts(value: Any) -> list[tuple[str, float | None]]:
    return [(key, number(each)) for key, each in _entries(value)]
