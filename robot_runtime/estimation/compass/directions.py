"""The directions of the walls around, as states of the compass's filter.

Scan matching carries the heading from one wall to the next, so walls are only taken for a known
direction if they fit it closely. Other walls begin a direction of their own, which holds the
heading as it was. A direction that has been seen for some way is merged with an older one if
that is likelier than a wing at this angle, and only then is the heading turned.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.estimation.compass.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import HEADING, YAW, Gaussian
from robot_runtime.geometry.right_angles import RIGHT_ANGLE, fold

_DIFFERENCE_JACOBIAN = np.array([[1.0, -1.0]])


class WallObservation(NamedTuple):
    """The walls of one direction in one scan."""

    angle: float  # in the robot frame, modulo a right angle
    range_variance: float  # of that angle, from the noise of the ranges alone
    support: float  # metres of wall
    curved: bool

    @property
    def variance(self) -> float:
        """Of the angle against the building's."""
        furniture = PARAMETERS.furniture_sigma_rad**2 / self.support
        return self.range_variance + PARAMETERS.wall_sigma_rad**2 + furniture


@dataclass(eq=False)
class Direction:
    """The direction of the building, or of one of its wings."""

    slot: int  # in the filter's state
    weight: float = 0.0  # the travel over which it has been observed
    unseen: float = 0.0  # the travel since then


def repeated_variance(variance: float, travel: float) -> float:
    """The same walls have the same error again, so an update after a short way counts for less."""
    return variance * max(1.0, PARAMETERS.correlation_travel / travel)


class DirectionMap:
    """`directions` has the heaviest first, which is the building's."""

    def __init__(self, state: Gaussian) -> None:
        self._state = state
        self.directions: list[Direction] = []

    def associate(self, walls: WallObservation) -> Direction | None:
        """The heaviest tracked direction that has these walls in its gate."""
        for direction, residual, variance in self._tracked(walls):
            if residual**2 < PARAMETERS.gate_chi_square * (variance + walls.variance):
                return direction
        return None

    def update(self, observations: list[WallObservation], travel: float) -> None:
        """Use one scan's walls. `travel` is that since the last call."""
        for each in self.directions:
            each.unseen += travel
        for walls in observations:
            direction = self.associate(walls)
            if direction is None:
                self.add(walls)
            elif direction.unseen:
                variance = repeated_variance(walls.variance, travel)
                self._fuse(YAW, direction.slot, walls.angle, variance)
                share = min(walls.support / PARAMETERS.full_support_m, 1.0)
                direction.weight += share * min(travel, PARAMETERS.correlation_travel)
                direction.unseen = 0.0
        self._merge()
        self.directions.sort(key=lambda each: -each.weight)
        self._forget()

    def add(self, walls: WallObservation) -> None:
        """Begin a direction, unless these walls may yet turn out to have a tracked one."""
        if any(abs(residual) < PARAMETERS.distinct_rad for _, residual, _ in self._tracked(walls)):
            return
        if len(self.directions) == PARAMETERS.max_directions:
            self._remove(self.directions[-1])
        state = self._state
        slot, angle = state.allocate(HEADING), np.array([state.mean[YAW] + walls.angle])
        state.assign(slot, angle, np.array([YAW]), np.ones((1, 1)), np.array([[walls.variance]]))
        self.directions.append(Direction(slot))

    def _tracked(self, walls: WallObservation) -> list[tuple[Direction, float, float]]:
        """Each direction that is well known against the heading, its residual and variance."""
        tracked = []
        for direction in self.directions:
            residual, variance = self._innovation(YAW, direction.slot, walls.angle)
            recent = direction.unseen < PARAMETERS.tracking_travel
            if recent and variance < PARAMETERS.tracking_sigma_rad**2 + walls.variance:
                tracked.append((direction, residual, variance))
        return tracked

    def _innovation(self, first: int, second: int, angle: float) -> tuple[float, float]:
        """The residual, and the state's variance, of: slot `first` + `angle` = slot `second`."""
        mean, covariance = self._state.mean, self._state.covariance
        variance = covariance.item(first, first) + covariance.item(second, second)
        variance -= 2 * covariance.item(first, second)
        return fold(mean.item(second) - mean.item(first) - angle), variance

    def _fuse(self, first: int, second: int, angle: float, variance: float) -> None:
        residual = np.array([self._innovation(first, second, angle)[0]])
        indices, noise = np.array([[first, second]]), np.array([variance])
        self._state.update(indices, _DIFFERENCE_JACOBIAN, residual, noise, invariant=True)

    def _merge(self) -> None:
        """Merge one pair of directions that are probably the same.

        The prior that they are is the heavier's weight. The prior that the lighter is a wing, at
        any angle, is the weight of all other wings.
        """
        total = PARAMETERS.wing_weight + sum(each.weight for each in self.directions)
        established = [
            each for each in self.directions if each.weight >= PARAMETERS.established_weight
        ]
        for heavier, lighter in itertools.combinations(established, 2):
            residual, variance = self._innovation(lighter.slot, heavier.slot, 0.0)
            variance += PARAMETERS.wall_sigma_rad**2
            density = math.exp(-(residual**2) / variance / 2) / math.sqrt(math.tau * variance)
            wing = (total - heavier.weight - lighter.weight) / RIGHT_ANGLE
            wing_probability = wing / (wing + heavier.weight * density)
            if wing_probability < PARAMETERS.max_wing_probability:
                self._fuse(lighter.slot, heavier.slot, 0.0, PARAMETERS.wall_sigma_rad**2)
                # If it is a wing after all, every angle is now off by the residual.
                angles = [YAW, *(2 * np.flatnonzero(self._state.kinds == HEADING))]
                self._state.covariance[np.ix_(angles, angles)] += wing_probability * residual**2
                heavier.weight += lighter.weight
                heavier.unseen = min(heavier.unseen, lighter.unseen)
                self._remove(lighter)
                return

    def _forget(self) -> None:
        for direction in list(self.directions):
            established = direction.weight >= PARAMETERS.established_weight
            is_building = established and direction is self.directions[0]
            lifetime = PARAMETERS.correlation_travel + PARAMETERS.lifetime_travel * direction.weight
            if direction.unseen > lifetime and not is_building:
                self._remove(direction)

    def _remove(self, direction: Direction) -> None:
        self.directions.remove(direction)
        self._state.release(direction.slot)
