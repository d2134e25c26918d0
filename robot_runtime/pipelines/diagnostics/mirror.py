"""Checks a mirror camera's handedness, centre and delay against its pictures."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.turn_match import TurnMatch, TurnMatcher
from robot_runtime.pipelines.diagnostics.findings import opposite_turns
from robot_runtime.pipelines.diagnostics.parameters import PARAMETERS
from robot_runtime.pipelines.diagnostics.setup import CALIBRATE, SetupDiagnostics
from robot_runtime.vision.mirror.compass import VisualCompass
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.mirror.vanishing_point import (
    VanishingPoint,
    VanishingPointVotes,
    rim_sharpness,
)


class RingImage(NamedTuple):
    """A picture as the front end reads it, which for a panorama is wrapped."""

    pixels: NDArray[np.uint8]
    ring: Ring
    mask: NDArray[np.uint8] | None = None


class MirrorDiagnostics:
    """Runs the checks, and reports to `diagnostics`. Once all is right, it only spot-checks."""

    def __init__(
        self, configuration: Configuration, odometry: OdometryBuffer, diagnostics: SetupDiagnostics
    ) -> None:
        self._settings = configuration.omni
        self._mirrored = opposite_turns(configuration)
        self._odometry = odometry
        self._diagnostics = diagnostics
        roll, pitch, _ = map(math.radians, self._settings.rotation_deg)
        cosine = math.cos(roll) * math.cos(pitch)
        tilt_deg = math.degrees(math.acos(abs(cosine)))
        self._upside_down = cosine < 0
        self._checks_turns = tilt_deg <= PARAMETERS.max_turn_tilt_deg
        is_mirror = self._settings.projection == "mirror"
        self._checks_centre = is_mirror and tilt_deg < PARAMETERS.max_centre_tilt_deg
        self._centred = not self._checks_centre
        self._compass: VisualCompass | None = None
        self._votes: VanishingPointVotes | None = None
        self._matcher = TurnMatcher(MOTION.match_memory)
        self._match: TurnMatch | None = None
        self._stamp = self._rests_until = -math.inf
        self._frames = 0

    def observe(self, stamp: float, image: RingImage) -> None:
        """Every picture has the same size, ring and mask."""
        too_soon = stamp - self._stamp < PARAMETERS.frame_period_s or stamp < self._rests_until
        if too_soon or not self._checks_turns:
            return
        self._compass = self._compass or VisualCompass(image.ring, image.pixels.shape, image.mask)
        self._check_turn(stamp, self._compass.measure_turn(image.pixels))
        self._stamp = stamp
        self._frames += 1
        if self._checks_centre:
            self._votes = self._votes or VanishingPointVotes(image.ring)
            self._votes.add_votes(image.pixels, self._compass)
            if self._frames % PARAMETERS.centre_period_frames == 0:
                self._check_centre(stamp, image, self._votes.estimate())
        if self._frames % PARAMETERS.spot_check_frames == 0 and self._all_right():
            self._rests_until = stamp + PARAMETERS.rest_s
            self._votes = None  # old votes would hide a knock for many checks

    def _all_right(self) -> bool:
        match = self._match
        if match is None or self._diagnostics.problems or not self._centred:
            return False
        offset = max(abs(match.delay) + match.sigma, abs(self._diagnostics.learnt_offset))
        return match.scale > 0 and offset < PARAMETERS.tolerated_delay_s

    def _check_turn(self, stamp: float, on_screen: float) -> None:
        settings, diagnostics = self._settings, self._diagnostics
        # The view turns against the robot.
        turn = on_screen if settings.left_is_clockwise == self._upside_down else -on_screen
        self._matcher.add_turn(self._stamp - settings.delay, stamp - settings.delay, turn)
        if self._matcher.learn(self._odometry.rows):
            self._match = self._matcher.match()
        if self._match is None:
            diagnostics.pause("handedness")
        elif self._match.scale > 0:
            diagnostics.clear("handedness")
        else:
            diagnostics.suspect("handedness", stamp, 1.0, self._mirrored)
        diagnostics.check_match(stamp, self._match)

    def _check_centre(self, stamp: float, image: RingImage, found: VanishingPoint | None) -> None:
        self._centred = found is not None and not _is_better_centre(found, image)
        if self._centred:
            self._diagnostics.clear("centre")
        elif found is not None:
            column, row = found.point
            error = math.dist(found.point, image.ring.centre)
            message = (
                f"the image's centre is about {error:.0f} px off: upright edges meet at "
                f"[{column:.0f}, {row:.0f}]. Set omni.centre to that, or {CALIBRATE}"
            )
            self._diagnostics.suspect("centre", stamp, error, message)


def _is_better_centre(found: VanishingPoint, image: RingImage) -> bool:
    """On a slope the edges meet off centre too, but the rim stays where it was."""
    centre, outer = image.ring.centre, image.ring.radii[1]
    tolerance = max(PARAMETERS.centre_tolerance_px, PARAMETERS.centre_tolerance_share * outer)
    ratio = PARAMETERS.better_centre_ratio
    if math.dist(found.point, centre) < tolerance or found.gain < ratio:
        return False
    configured = rim_sharpness(image.pixels, centre, outer)
    return configured <= ratio * rim_sharpness(image.pixels, found.point, outer)
