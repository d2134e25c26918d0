"""Turns the compass's readings into heading updates for a filter that has a camera.

The building's direction in that filter's map is kept here and not in its state, so that the
filter's smoother, map and particles need not know of it. The direction was learnt from the
filter's own heading, so the two share an error, which no update can take away.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from robot_runtime.estimation.compass.directions import repeated_variance
from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.geometry.right_angles import fold

MIN_GAIN = 1e-3  # under which an update is not worth making


class FilterHeading(NamedTuple):
    """A filter's heading in its map."""

    yaw: float
    variance: float
    correctable: float  # the part of that variance which an update can reduce


class HeadingCorrection(NamedTuple):
    """A measurement for a plain update of the correctable part."""

    residual: float
    variance: float


@dataclass(slots=True)
class HeadingAnchor:
    """One direction in one map. Each observation is an angle in the robot frame and its variance,
    with the travel since the last."""

    angle: float
    shared_variance: float  # of the error that the direction and the heading have in common
    own_variance: float  # of the rest of the direction's error
    withheld_variance: float = 0.0  # shared error that plain updates have taken from the heading's
    outlier_travel: float = 0.0  # for which the readings have been outside the gate

    @staticmethod
    def at(heading: FilterHeading, angle: float, variance: float) -> "HeadingAnchor":
        return HeadingAnchor(heading.yaw + angle, heading.variance, variance)

    def is_inlier(self, heading: FilterHeading, angle: float, variance: float) -> bool:
        innovation_variance = self._drift_variance(heading) + self.own_variance + variance
        return (
            self._residual(heading, angle) ** 2 < PARAMETERS.gate_chi_square * innovation_variance
        )

    def correct(
        self, heading: FilterHeading, angle: float, variance: float, travel: float
    ) -> HeadingCorrection | None:
        """Share the residual out between the direction and the heading."""
        residual, noise = self._residual(heading, angle), repeated_variance(variance, travel)
        drift = self._drift_variance(heading)
        correctable_drift = min(drift, heading.correctable)
        gain = correctable_drift / (correctable_drift + self.own_variance + noise)
        innovation_variance = drift + self.own_variance + noise
        self.angle -= residual * self.own_variance / innovation_variance
        self.shared_variance += drift * self.own_variance / innovation_variance
        self.own_variance *= noise / innovation_variance
        if not (gain > MIN_GAIN and math.isfinite(residual)):
            return None
        withheld = gain * (heading.correctable - correctable_drift)
        self.shared_variance -= withheld
        self.withheld_variance += withheld
        return HeadingCorrection(residual, heading.correctable * (1 - gain) / gain)

    def loosen(self, heading_variance: float) -> None:
        """A loop closure has moved the map by about the shared error."""
        self.own_variance += self.shared_variance
        self.shared_variance = min(self.shared_variance, heading_variance)

    def _residual(self, heading: FilterHeading, angle: float) -> float:
        return fold(self.angle - angle - heading.yaw)

    def _drift_variance(self, heading: FilterHeading) -> float:
        """Of the heading against the direction."""
        return max(heading.variance - self.shared_variance, 0.0)
