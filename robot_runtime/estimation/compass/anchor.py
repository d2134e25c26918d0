"""Turns the compass's readings into heading updates for a filter that has a camera.

The building's direction in that filter's map is kept here and not in its state, so that the
filter's smoother, atlas and particles need not know of it. The direction was learnt from the
filter's own heading, so the two share an error, which no update can take away.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from robot_runtime.estimation.compass.difference import GATE
from robot_runtime.estimation.compass.directions import ASKEW, folded, lasting_variance

PATIENCE = 5.0  # travel in disagreement, after which the direction is learnt again
LEAST_GAIN = 1e-3


class Heading(NamedTuple):
    """A filter's heading in its map."""

    yaw: float
    variance: float
    movable: float  # the part of that variance which an update can reach


class Correction(NamedTuple):
    """A measurement for a plain update of the movable part."""

    residual: float
    variance: float


@dataclass(slots=True)
class Anchor:
    """One direction in one map."""

    angle: float
    shared: float  # the variance that it shares with the heading
    own: float  # the rest of its variance
    hidden: float = 0.0  # what plain updates have taken from the heading's variance without right
    disagreed: float = 0.0  # travel

    @staticmethod
    def at(heading: Heading, angle: float, variance: float) -> "Anchor":
        """From walls at `angle` in the robot frame."""
        return Anchor(heading.yaw + angle, heading.variance, variance + ASKEW**2)

    def agrees(self, heading: Heading, angle: float, variance: float, travel: float) -> bool:
        """`travel` is that since the last reading."""
        spread = max(heading.variance - self.shared, 0.0) + self.own + variance + ASKEW**2
        agrees = folded(self.angle - angle - heading.yaw) ** 2 < GATE * spread
        self.disagreed = 0.0 if agrees else self.disagreed + min(travel, 1.0)
        return agrees

    def correct(
        self, heading: Heading, angle: float, variance: float, travel: float
    ) -> Correction | None:
        """Share the residual out between the direction and the heading."""
        residual = folded(self.angle - angle - heading.yaw)
        drift, noise = max(heading.variance - self.shared, 0.0), variance + lasting_variance(travel)
        spread, reached = drift + self.own + noise, min(drift, heading.movable)
        gain = reached / (reached + self.own + noise)
        self.angle -= residual * self.own / spread
        self.shared += drift * self.own / spread
        self.own *= noise / spread
        if not (gain > LEAST_GAIN and math.isfinite(residual)):
            return None
        taken = gain * (heading.movable - reached)
        self.shared, self.hidden = self.shared - taken, self.hidden + taken
        return Correction(residual, heading.movable * (1 - gain) / gain)

    def loosen(self, variance: float) -> None:
        """A loop has moved the map by about the shared error, and left this in the heading."""
        self.own, self.shared = self.own + self.shared, min(self.shared, variance)
