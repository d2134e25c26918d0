"""Learns where the robot sees itself: edges that keep their place and direction as it turns."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.vision.mirror.headings import RecentHeadings
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.picture import Bytes, RingPicture


class _Edges(NamedTuple):
    """A picture's unit gradients, and where they are edges."""

    x: NDArray[np.floating]
    y: NDArray[np.floating]
    strong: NDArray[np.bool_]


class BodyLearner:
    """Gathers evidence of the robot's body, at every second pixel."""

    def __init__(self) -> None:
        self._headings = RecentHeadings()
        self._last: _Edges | None = None
        self._evidence: NDArray[np.int8] | None = None
        self._hiding = False

    def observe(self, picture: RingPicture, heading: float) -> Bytes | None:
        """The pixels to hide, or None if they are unchanged. `heading` comes from the pictures."""
        if not self._headings.add_if_new(heading):
            return None
        layout = picture.layout
        x, y = picture.across[::2, ::2], picture.down[::2, ::2]
        tangent_x, tangent_y = (part[::2, ::2] for part in layout.tangents)
        length = np.sqrt(x * x + y * y) + 1e-6
        least = np.maximum(PARAMETERS.body_min_gradient, PARAMETERS.body_min_radial_share * length)
        strong = np.abs(x * tangent_x + y * tangent_y) > least
        last, self._last = self._last, _Edges(x / length, y / length, strong)
        if last is None or self._evidence is None:
            self._evidence = np.zeros(strong.shape, np.int8)
            return None

        parallel = np.abs(x * last.y - y * last.x) < PARAMETERS.body_parallel_sine * length
        votes = 2 * (strong & last.strong & parallel).view(np.int8) - 1
        self._evidence = (self._evidence + votes).clip(0, PARAMETERS.body_max_evidence)
        body = self._evidence >= PARAMETERS.body_masked_evidence
        body &= layout.allowed[::2, ::2].view(bool)
        was_hiding, self._hiding = self._hiding, bool(body.any())
        if not (was_hiding or self._hiding):
            return None
        whole = np.zeros_like(layout.allowed)
        whole[::2, ::2] = body
        square = np.ones((PARAMETERS.body_dilation_px,) * 2, np.uint8)
        return np.asarray(cv2.dilate(whole, square), np.uint8)
