"""The messages that are made only on request: sightings, previews and changes of the map."""

import math
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from robot_runtime.messages import Map, Pose
from robot_runtime.pipelines.outputs import FrameObservations
from robot_runtime.telemetry.codec import Body, Packed, packed_landmarks

MOST_SIGHTINGS = 400
PREVIEW_PIXELS = 480 * 360
JPEG_QUALITY = 55
MOST_CHANGES = 150
MOVED = 0.02  # m that a landmark must move to count as changed
SHRUNK = 1.3  # or the factor by which its variance must change


def sightings_body(seen: FrameObservations, pose: Pose) -> Body:
    """`pose` is that of the same frame."""
    shown = _some(len(seen.outcomes))
    residuals = seen.residuals[shown].tolist()
    return {
        "time": seen.time,
        "position": pose.position,
        "orientation": pose.orientation,
        "origin": seen.origin,
        "rays": _single(seen.rays[shown].tolist()),
        "outcomes": seen.outcomes[shown].tolist(),
        "ids": seen.ids[shown].tolist(),
        "residuals": _single([each if math.isfinite(each) else None for each in residuals]),
        "counts": _counts(seen.outcomes),
    }


def preview_body(
    time: float, picture: NDArray[Any], marks: NDArray[Any], outcomes: NDArray[Any]
) -> Body:
    import cv2

    rows, columns = picture.shape
    scale = min(math.sqrt(PREVIEW_PIXELS / picture.size), 1.0)
    size = max(round(columns * scale), 1), max(round(rows * scale), 1)
    if scale < 1:
        method = cv2.INTER_LINEAR if scale > 0.5 else cv2.INTER_AREA
        picture = cv2.resize(picture, size, interpolation=method)
    jpeg = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1]
    shown = _some(len(outcomes))
    return {
        "time": time,
        "jpeg": jpeg.tobytes(),
        "size": (columns, rows),
        "marks": _single(marks[shown].astype(np.float64).tolist()),
        "outcomes": outcomes[shown].tolist(),
        "counts": _counts(outcomes),
    }


class Changes:
    """Finds the landmarks that have changed since a client last received them."""

    def __init__(self, whole: Map) -> None:
        self._ids, self._rows = whole.ids.copy(), _summary(whole)

    def body(self, now: Map, near: tuple[float, float, float]) -> Body | None:
        """The changed landmarks nearest the robot. The rest wait for a later message."""
        rows, told = _summary(now), np.full((len(now.ids), 4), np.nan)
        _, ours, theirs = np.intersect1d(self._ids, now.ids, return_indices=True)
        told[theirs] = self._rows[ours]
        same = np.linalg.norm(rows[:, :3] - told[:, :3], axis=1) < MOVED
        same &= np.abs(rows[:, 3] - told[:, 3]) < math.log(SHRUNK)
        news = np.flatnonzero(~same)
        news = news[np.argsort(np.linalg.norm(rows[news, :3] - near, axis=1))[:MOST_CHANGES]]
        removed = np.setdiff1d(self._ids, now.ids)
        told[news] = rows[news]
        known = ~np.isnan(told[:, 0])
        self._ids, self._rows = now.ids[known], told[known]
        if not len(news) and not len(removed):
            return None
        part = Map(now.time, now.ids[news], now.positions[news], now.covariances[news])
        landmarks = Packed(packed_landmarks(part, tight=True))
        return {"time": now.time, "landmarks": landmarks, "removed": removed.tolist()}


def _summary(landmarks: Map) -> NDArray[np.float64]:
    """Rows of x, y, z and the logarithm of the level variance."""
    variances = landmarks.covariances[:, 0, 0] + landmarks.covariances[:, 1, 1]
    return np.column_stack([landmarks.positions, np.log(np.maximum(variances, 1e-12))])


def _counts(outcomes: NDArray[Any]) -> NDArray[Any]:
    return np.bincount(outcomes.astype(np.int64), minlength=3)


def _some(count: int) -> slice:
    return slice(None, None, max(math.ceil(count / MOST_SIGHTINGS), 1))


def _single(values: list[Any]) -> Packed:
    return Packed(msgpack.packb(values, use_single_float=True))
