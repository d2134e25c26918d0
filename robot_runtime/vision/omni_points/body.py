"""Learns where the robot sees itself in the ring: edges that keep place and slant as it turns."""

import cv2
import numpy as np

from robot_runtime.geometry.se2 import wrap
from robot_runtime.vision.omni_points.picture import Bytes, RingPicture

TURN_BETWEEN_LOOKS = 0.15  # radians; far more than an edge is wide
HEADINGS_REMEMBERED = 4  # weaving between two headings shows the same far edges again and again
EDGE = 2.5  # grey levels per pixel
PARALLEL = 0.2  # the sine of the angle between two looks at one edge
HIDDEN_FROM, MOST_EVIDENCE = 5, 14  # one up for a look that repeats the edge, else one down
SPREAD = 9  # pixels across what is hidden round an edge


class BodyLearner:
    """It works on every second pixel."""

    def __init__(self) -> None:
        self._headings: list[float] = []
        self._last: tuple[np.ndarray, ...] | None = None
        self._evidence: np.ndarray | None = None
        self._hidden = False

    def look(self, picture: RingPicture, heading: float) -> Bytes | None:
        """What to hide, if that may have changed. `heading` is as the pictures show it."""
        if any(abs(wrap(heading - earlier)) <= TURN_BETWEEN_LOOKS for earlier in self._headings):
            return None
        self._headings = [heading, *self._headings][:HEADINGS_REMEMBERED]
        x, y, round_x, round_y = (
            part[::2, ::2] for part in (picture.across, picture.down, *picture.layout.round_about)
        )
        # The horizon keeps its place too, so an edge must not run round the ring.
        length = np.sqrt(x * x + y * y) + 1e-6
        edges = np.abs(x * round_x + y * round_y) > np.maximum(EDGE, 0.4 * length)
        last, self._last = self._last, (x / length, y / length, edges)
        if last is None or self._evidence is None:
            self._evidence = np.zeros(edges.shape, np.int8)
            return None
        repeated = edges & last[2] & (np.abs(x * last[1] - y * last[0]) < PARALLEL * length)
        self._evidence = (self._evidence + 2 * repeated.view(np.int8) - 1).clip(0, MOST_EVIDENCE)
        body = (self._evidence >= HIDDEN_FROM) & picture.layout.allowed[::2, ::2].view(bool)
        before, self._hidden = self._hidden, bool(body.any())
        if not (before or self._hidden):
            return None
        whole = np.zeros_like(picture.layout.allowed)
        whole[::2, ::2] = body
        return np.asarray(cv2.dilate(whole, np.ones((SPREAD, SPREAD), np.uint8)), np.uint8)
