"""What the scans of the last few metres have in common. One scan alone is easily fooled."""

import cmath
import math

from robot_runtime.estimation.compass.directions import Walls, folded

MEMORY = 5.0  # travel
AT_REST = 0.02  # the travel that a view of a whole hall counts for, even if the robot stands
HALL = 6.0  # metres of wall
TIDY, SPOTLESS = 0.5, 0.8  # coherence: what clutter reaches by chance, and what it never does
ALONG = math.radians(15.0)  # of walls against the trend, which lags with the wheels' error
STEADY = math.radians(2.0)
CURVING = 0.4  # the share of the way in which the walls were curved


class Trend:
    """Evidence is counted in metres of wall times travel. Angles are in the map frame."""

    def __init__(self) -> None:
        self._sum, self._total = 0j, 0.0  # directions times four, so that right angles coincide
        self._curved = 0.0
        self._lead = 0.0
        self.bent = 0.0  # the way along a corridor that curves gently, while it lasts
        self.steady = 0.0  # the evidence since the dominant walls last changed their direction

    @property
    def curving(self) -> bool:
        return self._curved > CURVING

    @property
    def spotless(self) -> bool:
        return abs(self._sum) > SPOTLESS * self._total

    def add(self, seen: list[Walls], yaw: float, moved: float, slip: float) -> None:
        """`slip` is the variance that the heading has gathered since the last scan."""
        best = seen[0] if seen else None
        way = max(min(moved, 1.0), AT_REST if best and best.support > HALL else 0.0)
        kept = math.exp(-max(moved, way) / MEMORY)
        self._sum, self._total = kept * self._sum, kept * self._total
        if best is None:
            return
        self._total += way
        for walls in seen:
            self._sum += cmath.rect(way * walls.share, 4 * (yaw + walls.angle))
        if best.support >= 1.0:
            self._curved += (best.curved - self._curved) * min(moved / 2 + 0.01, 0.25)
        gentle = self.curving and abs(self._sum) > TIDY * self._total
        self.bent = self.bent + moved if gentle else 0.0
        change = folded(yaw + best.angle - self._lead)
        if best.dominant and change**2 < STEADY**2 + 9 * (best.variance + slip):
            self.steady += way * best.support
        else:
            self.steady = 0.0
        self._lead = yaw + best.angle

    def turn(self, angle: float) -> None:
        """The heading has been corrected by this much."""
        self._sum, self._lead = self._sum * cmath.rect(1.0, 4 * angle), self._lead + angle

    def backing(self, angle: float) -> float:
        """The evidence for walls of this direction. There is none among clutter."""
        along = abs(folded(angle - cmath.phase(self._sum) / 4)) < ALONG
        tidiness = (abs(self._sum) / (self._total + 1e-9) - TIDY) / (SPOTLESS - TIDY)
        return abs(self._sum) * min(max(tidiness, 0.0), 1.0) * along
