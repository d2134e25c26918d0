"""Measures a mirror camera's direction of travel for the integrity monitor, when it is asked to."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from robot_runtime.estimation.integrity.evidence import Travel
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple, between
from robot_runtime.pipelines.diagnostics.mirror import RingImage
from robot_runtime.pipelines.mirror.ring import RingSearch
from robot_runtime.vision.lines.levelling import Levelling
from robot_runtime.vision.mirror.egomotion import EgomotionTracker


class Stretch(NamedTuple):
    """A measured stretch. `travel` is None if the camera has stood still."""

    start: float
    travel: Travel | None


class MirrorTravelMeter:
    """Tracks stretch after stretch while that is `wanted`, and otherwise one now and then."""

    def __init__(self, search: RingSearch) -> None:
        self._search = search
        self._mount = complex(*search.settings.position[:2])
        self._tracker: EgomotionTracker | None = None
        self._pixels = np.zeros((0, 0), np.uint8)
        self._start: tuple[float, Triple] | None = None  # the stamp, and the odometry's pose
        self._last = -math.inf, (0.0, 0.0, 0.0)  # the same of the last tracked picture

    @property
    def is_measuring(self) -> bool:
        return self._start is not None

    def show(self, image: RingImage) -> None:
        """Each readable picture, before `observe`."""
        if self._tracker is None:
            camera, shape = Levelling.of(self._search.settings, image.ring), image.pixels.shape
            self._tracker = EgomotionTracker(camera.model, not camera.measured, shape, image.mask)
        self._pixels = image.pixels

    def observe(self, stamp: float, odom: Triple, wanted: bool) -> Stretch | None:
        if self._tracker is None:
            return None
        tracked_at, tracked_odom = self._last
        if stamp - tracked_at > PARAMETERS.longest_step_s:
            self._start = None
        if self._start is None:
            if wanted or stamp - tracked_at > PARAMETERS.spot_check_s:
                self._tracker.start(self._pixels)
                self._start = self._last = stamp, odom
            return None
        moved = math.hypot(*between(tracked_odom, odom)) > PARAMETERS.picture_spacing
        if not (moved or stamp - tracked_at > PARAMETERS.picture_spacing_s):
            return None
        self._tracker.track(self._pixels)
        self._last = stamp, odom
        return self._finish(self._tracker, *self._start)

    def _finish(
        self, tracker: EgomotionTracker, started_at: float, started_odom: Triple
    ) -> Stretch | None:
        stamp, odom = self._last
        forward, left, turn = between(started_odom, odom)
        shift = complex(forward, left) + self._mount * (cmath.rect(1.0, turn) - 1)
        still = abs(shift) + abs(turn) < PARAMETERS.still_m
        longest_s = PARAMETERS.still_stretch_s if still else PARAMETERS.stretch_s
        long_enough = abs(shift) > PARAMETERS.stretch_m or stamp - started_at > longest_s
        if not (long_enough or abs(turn) > PARAMETERS.stretch_turn_rad):
            return None
        self._start = None
        if (motion := tracker.solve()) is None:
            return None
        travel = None if motion.direction is None else Travel(motion.direction, shift, turn)
        return Stretch(started_at, travel)
