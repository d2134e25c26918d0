"""Checks a mirror camera's hand, centre and delay against its pictures, whatever the pipeline."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.turn_match import MEMORY, TurnMatch, TurnMatcher
from robot_runtime.pipelines.diagnostics.setup import CALIBRATE, PAUSE, TOLERATED, SetupDiagnostics
from robot_runtime.vision.mirror.compass import VisualCompass
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.mirror.vanishing_point import VanishingPointVotes, rim_sharpness

JUDGE_EVERY = 8  # looks
SPOT_CHECK, REST = 16, 6.0  # looks in a row, and seconds between, while all is proven sound
MISPLACED, MISPLACED_SHARE = 6.0, 0.014  # pixels, or of the outer radius if that is more
CLEARLY = 1.25  # times the support of one centre, for another to be better
UPRIGHT, LEVEL = math.cos(math.radians(20)), math.cos(math.radians(2))


class RingImage(NamedTuple):
    """A picture as the front end reads it, which for a panorama is wrapped."""

    pixels: NDArray[np.uint8]
    ring: Ring
    mask: NDArray[np.uint8] | None = None


class MirrorDiagnostics:
    """Tells `watch` what it finds."""

    def __init__(
        self, configuration: Configuration, path: OdometryBuffer, watch: SetupDiagnostics
    ) -> None:
        self._settings, self._path, self._watch = configuration.omni, path, watch
        roll, pitch, _ = map(math.radians, self._settings.rotation_deg)
        self._upright = math.cos(roll) * math.cos(pitch)
        self._parts: tuple[VisualCompass, VanishingPointVotes] | None = None
        self._matcher = TurnMatcher(MEMORY)
        self._match: TurnMatch | None = None
        self._looked_at, self._looks = -math.inf, 0
        self._rests_until, self._centred = -math.inf, False

    def observe(self, stamp: float, shown: RingImage) -> None:
        """Every picture has the same size, ring and mask."""
        pixels, ring, mask = shown
        if stamp - self._looked_at < PAUSE or abs(self._upright) < UPRIGHT:
            return
        if stamp < self._rests_until:
            return
        if self._parts is None:
            self._parts = VisualCompass(ring, pixels.shape, mask), VanishingPointVotes(ring)
        compass, plumb = self._parts
        self._judge_turn(stamp, compass.measure_turn(pixels))
        self._looked_at, self._looks = stamp, self._looks + 1
        if abs(self._upright) > LEVEL and self._settings.projection == "mirror":
            plumb.add_votes(pixels, compass)
            if self._looks % JUDGE_EVERY == 0:
                self._judge_centre(stamp, pixels, ring, plumb)
        else:
            self._centred = True
        if self._looks % SPOT_CHECK == 0 and self._sound():
            self._rests_until = stamp + REST
            self._parts = (
                compass,
                VanishingPointVotes(ring),
            )  # old votes would hide a knock for many checks

    def _sound(self) -> bool:
        if (match := self._match) is None or self._watch.problems or not self._centred:
            return False
        return match.scale > 0 and abs(match.delay) + match.sigma < TOLERATED

    def _judge_turn(self, stamp: float, on_screen: float) -> None:
        settings, watch = self._settings, self._watch
        # The view turns against the robot.
        turn = -on_screen if settings.left_is_clockwise == (self._upright > 0) else on_screen
        self._matcher.add_turn(self._looked_at - settings.delay, stamp - settings.delay, turn)
        if self._matcher.learn(self._path.rows):
            self._match = self._matcher.match()
        if (match := self._match) is None:
            watch.pause("hand")
        elif match.scale > 0:
            watch.clear("hand")
        else:
            words = (
                "the image is mirrored: it turns the other way from the wheels. Set "
                f"omni.left_is_clockwise = {str(not settings.left_is_clockwise).lower()}, or "
                f"{CALIBRATE}"
            )
            watch.suspect("hand", stamp, 1.0, words)
        watch.check_match(stamp, match)

    def _judge_centre(
        self, stamp: float, pixels: NDArray[np.uint8], ring: Ring, plumb: VanishingPointVotes
    ) -> None:
        self._centred = False
        if (meeting := plumb.estimate()) is None:
            return
        error, outer = math.dist(meeting.point, ring.centre), ring.radii[1]
        # On a slope the edges meet elsewhere too, but the rim stays where it was.
        if (
            error < max(MISPLACED, MISPLACED_SHARE * outer)
            or meeting.gain < CLEARLY
            or rim_sharpness(pixels, ring.centre, outer)
            > CLEARLY * rim_sharpness(pixels, meeting.point, outer)
        ):
            self._centred = True
            self._watch.clear("centre")
            return
        column, row = meeting.point
        words = (
            f"the image's centre is about {error:.0f} px off: upright edges meet at "
            f"[{column:.0f}, {row:.0f}]. Set omni.centre to that, or {CALIBRATE}"
        )
        self._watch.suspect("centre", stamp, error, words)
