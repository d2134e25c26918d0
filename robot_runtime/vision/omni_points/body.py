"""Learns where the robot sees itself: edges that keep their place and direction as it turns."""

import cv2
import numpy as np

from robot_runtime.compiled import Canvas, kernel
from robot_runtime.vision.mirror.headings import RecentHeadings
from robot_runtime.vision.omni_points.harris import sobel
from robot_runtime.vision.omni_points.parameters import PARAMETERS
from robot_runtime.vision.omni_points.patches import Patches, Plane
from robot_runtime.vision.omni_points.picture import Bytes, RingLayout, RingPicture


class BodyLearner:
    """Gathers evidence of the robot's body, at every second pixel."""

    def __init__(self, layout: RingLayout) -> None:
        self._layout = layout
        self._headings = RecentHeadings()
        self._edges = np.full_like(layout.tangents, np.nan)
        self._evidence = np.zeros(layout.sectors.shape, np.uint8)
        self._allowed = layout.allowed[::2, ::2] > 0
        self._body = np.zeros_like(self._allowed)

    def observe(self, picture: RingPicture, heading: float) -> Bytes | None:
        """The pixels to hide, or None if they are unchanged. `heading` comes from the pictures."""
        if not self._headings.add_if_new(heading):
            return None
        _vote(picture.smooth, self._layout.tangents, self._edges, self._evidence)
        body = (self._evidence >= PARAMETERS.body_masked_evidence) & self._allowed
        if np.array_equal(body, self._body):
            return None
        self._body = body
        whole = np.zeros_like(self._layout.allowed)
        whole[::2, ::2] = body
        square = np.ones((PARAMETERS.body_dilation_px,) * 2, np.uint8)
        return np.asarray(cv2.dilate(whole, square), np.uint8)


@kernel
def _vote(smooth: Plane, tangents: Patches, edges: Patches, evidence: Canvas) -> None:
    """`edges` has the last picture's unit gradients, or NaN off an edge, and gets this one's."""
    for r in range(1, len(smooth) // 2):
        for c in range(1, smooth.shape[1] // 2):
            x, y = sobel(smooth, 2 * r - 1, 2 * c - 1)
            length = np.sqrt(x * x + y * y)
            crossing = abs(x * tangents[0, r, c] + y * tangents[1, r, c])
            least = max(PARAMETERS.body_min_gradient, PARAMETERS.body_min_radial_share * length)
            scale = np.float32(1) / length if crossing > least else np.float32(np.nan)
            x, y = scale * x, scale * y
            repeated = abs(x * edges[1, r, c] - y * edges[0, r, c]) < PARAMETERS.body_parallel_sine
            votes = evidence[r, c] + (1 if repeated else -1)
            evidence[r, c] = min(max(votes, 0), PARAMETERS.body_max_evidence)
            edges[0, r, c], edges[1, r, c] = x, y
