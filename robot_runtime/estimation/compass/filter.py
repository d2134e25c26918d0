"""An EKF of the wheels' pose, their calibration, and the directions of the walls around.

A wing at another angle gets a direction of its own, so it is never taken for the building
however long the robot stays in it.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from robot_runtime.estimation.compass.difference import GATE, fuse_against, spread_against
from robot_runtime.estimation.compass.directions import (
    ASKEW,
    Direction,
    Reading,
    Walls,
    folded,
    lasting_variance,
)
from robot_runtime.estimation.compass.skid import SkidWatch
from robot_runtime.estimation.compass.slip import SlipLearner
from robot_runtime.estimation.compass.trend import HALL, Trend
from robot_runtime.estimation.core.ekf import OTHER, YAW, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, row_at
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, WheelPredictor

ROBOT_CELLS, MOST_DIRECTIONS = 6, 4
STAMP_SIGMA, RATE_WINDOW = 0.03, 0.2  # s: of a scan against the wheels, and for the turn rate
STRIDE = 0.1  # travel, in metres and radians, between two updates
# Floors change, so wheels that go unwatched may err by more than was learnt: this, per travel.
UNWATCHED, SKIDDING = math.radians(0.25), math.radians(2.0)  # the second, if they have skidded
FURNITURE = math.radians(1.5)  # the further error of one metre of wall
# The less sure the heading, the likelier that chance fills the gate. At this deviation it takes
# a metre of wall, and at twice that four, up to the PROOF.
SURE, PROOF, LEAST_BACKING = math.radians(4.0), 6.0, 0.8
DISTINCT, SAME = math.radians(6.0), math.radians(2.0)  # between two directions
ESTABLISHED = 3.0  # the weight from which the heaviest direction is never forgotten
SLIDE, SLIDE_RATE, SLIDE_WITHIN = math.radians(3.0), math.radians(45.0), 1.0  # rad, rad/s, s
# Where there are wings or bends, walls that come after a gap are likelier to be new than known.
# Against 3 to 7, a known direction only wins while the heading's deviation is under RETURNING.
CROOKED_FOR, AWAY, RETURNING = 30.0, 2.0, 3 / 7 * math.sqrt(math.pi / 8)


class _Match(NamedTuple):
    direction: Direction
    walls: Walls
    residual: float  # of the heading
    spread: float  # its variance


class _View(NamedTuple):
    """A scan whose dominant walls were matched."""

    time: float
    turned: float
    direction: Direction
    angles: list[float]  # of all its walls, in the map frame


class CompassFilter:
    """Move `robot` to a scan's instant, then `observe`. Scans of no use are counted."""

    def __init__(self, path: OdometryBuffer, noise: float, rejected: Counter[str]) -> None:
        self._state, self._rejected = Gaussian(ROBOT_CELLS + MOST_DIRECTIONS), rejected
        self.robot = WheelPredictor(self._state, path, noise)
        self.robot.learn_calibration()
        self._slip = SlipLearner(self.robot)
        self.directions: list[Direction] = []  # the heaviest first: that is the building's
        self._travel = self._matched_at = self._updated_at = 0.0
        self._trend, self._skids = Trend(), SkidWatch(self.robot)
        self._crooked = 0.0  # the travel for which the building still counts as not rectilinear
        self._view: _View | None = None

    def observe(self, seen: list[Walls]) -> Reading | None:
        """Returns a reading if these walls are the building's."""
        robot, travel = self.robot, self.robot.odometer + self.robot.turned
        moved, self._travel = travel - self._travel, travel
        timing = (STAMP_SIGMA * self._turn_rate()) ** 2
        seen = [w._replace(variance=w.variance + timing + FURNITURE**2 / w.support) for w in seen]
        self._forget()
        slip = robot.slip[YAW] * METRES_PER_RADIAN[YAW] * moved
        self._trend.add(seen, self._state.mean[YAW], moved, slip)
        if self._trend.bent > ESTABLISHED or self._has_wing():
            self._crooked = CROOKED_FOR
        if not (matches := self._use(seen, moved)):
            self._rejected[f"scan.{self._problem(seen)}"] += 1
        self._skids.mark()
        self.directions.sort(key=lambda each: -each.weight)
        for direction, walls, *_ in matches:
            if direction is self.directions[0]:
                return Reading(robot.row[0], robot.row[3], direction, walls.angle, walls.variance)
        return None

    def compare(self, lack: float, turn: float, distance: float) -> None:
        """The step since the last scan, and how much further the scans say that it turned."""
        episodes = self._skids.episodes
        self._slip.corrected(self._skids.note(lack, turn, distance))
        if self._skids.episodes > episodes:
            self._rejected["odometry.skid"] += 1

    def _use(self, seen: list[Walls], moved: float) -> list[_Match]:
        """The best match first. It pins the heading, so that other walls are judged finely."""
        view, self._view = self._view, None
        first = self._choose(seen, self.directions) or (view and self._slide(seen, view))
        if not first:
            if self._problem(seen) == "other_direction" and (
                not self.directions or (seen[0].strong and self._trend.steady >= PROOF)
            ):
                self._found(seen[0])
            return []
        since, matches = self._travel - self._updated_at, [first]
        self._slip.note(first.direction, first.residual, first.walls.variance)
        self._update(first, moved, since)
        self._crooked -= moved
        for walls in seen:
            if walls.strong and first.walls.strong and walls is not first.walls:
                taken = [match.direction for match in matches]
                if match := self._choose([walls], [d for d in self.directions if d not in taken]):
                    self._update(match, moved, since)
                    matches.append(match)
                else:
                    self._found(walls)
        if first.walls.dominant:
            angles = [self._state.mean[YAW] + walls.angle for walls in seen]
            self._view = _View(self.robot.row[0], self.robot.turned, first.direction, angles)
        return matches

    def _has_wing(self) -> bool:
        """One slanted wall in a large building makes none."""
        weights = [each.weight for each in self.directions]
        return len(weights) > 1 and weights[1] > max(ESTABLISHED, weights[0] / 10)

    def _turn_rate(self) -> float:
        """The faster of that just before and that just after."""
        path, (time, _, _, yaw, _) = self.robot.path, self.robot.row
        before = row_at(path.rows, time - RATE_WINDOW)[3]
        after = row_at(path.rows, min(time + RATE_WINDOW, path.last[0]))[3]
        return float(max(abs(yaw - before), abs(after - yaw))) / RATE_WINDOW

    def _problem(self, seen: list[Walls]) -> str:
        if self._trend.curving or (seen and seen[0].curved):
            return "curved_walls"
        return "other_direction" if seen and seen[0].dominant else "no_walls"

    def _match(self, direction: Direction, walls: Walls) -> _Match:
        mean, spread = self._state.mean, spread_against(self._state, direction.slot)
        residual = folded(mean[direction.slot] - walls.angle - mean[YAW])
        return _Match(direction, walls, residual, spread + walls.variance + ASKEW**2)

    def _choose(self, seen: list[Walls], directions: list[Direction]) -> _Match | None:
        """The likeliest pairing of walls with a direction, if any is in the gate."""
        if self._trend.curving:
            return None
        crooked = self._crooked > 0
        sound, skidding = (0.0, UNWATCHED) if crooked else (UNWATCHED, SKIDDING)
        rate = sound if self._skids.trusted else skidding
        unwatched = (rate * (self._travel - self._matched_at)) ** 2
        scraps = self._trend.spotless or not self._skids.trusted  # sound wheels beat furniture
        best, least = None, math.inf
        for walls in seen:
            backing = self._trend.backing(self._state.mean[YAW] + walls.angle)
            if not (walls.strong or (scraps and walls.usable and backing > LEAST_BACKING)):
                continue
            proof = walls.support + 2 * backing
            for direction in directions:
                match = self._match(direction, walls)
                spread = match.spread + unwatched
                misfit = match.residual**2 / spread
                gate = GATE
                if crooked and self._travel - direction.seen_at > AWAY:
                    gate = min(math.log(RETURNING**2 / spread), GATE)
                if misfit > gate or proof < min((spread - walls.variance) / SURE**2, PROOF):
                    continue
                cost = misfit + math.log(spread / (walls.support * (direction.weight + 0.2)) ** 2)
                if cost < least:
                    best, least = match, cost
        return best

    def _slide(self, seen: list[Walls], view: _View) -> _Match | None:
        """If all walls have turned a little since the last scan, it is the robot that has."""
        elapsed = self.robot.row[0] - view.time
        if elapsed > SLIDE_WITHIN or self._problem(seen) != "other_direction" or not seen[0].strong:
            return None
        match = self._match(view.direction, seen[0])
        possible = SLIDE + SLIDE_RATE * elapsed + self.robot.turned - view.turned
        angle = self._state.mean[YAW] + seen[0].angle
        # A wing comes into view while the old walls are still there.
        was_there = any(abs(folded(angle - old)) < SAME for old in view.angles[1:])
        still_there = any(abs(self._match(view.direction, w).residual) < SAME for w in seen[1:])
        return None if abs(match.residual) > possible or was_there or still_there else match

    def _update(self, match: _Match, moved: float, since: float) -> None:
        """`moved` is the travel since the last scan, and `since` that since the last update."""
        state, (direction, walls, residual, spread) = self._state, match
        if residual**2 > GATE * spread:  # it must not pass for an error in the calibration
            state.covariance[YAW, YAW] += residual**2
            since = math.inf
        # A new direction among clutter is likely to be a few crates that happen to be in line.
        doubtful = direction.weight < 1 and walls.support < HALL
        if since >= STRIDE and (not doubtful or self._trend.backing(state.mean[YAW] + walls.angle)):
            noise, self._updated_at = walls.variance + lasting_variance(since), self._travel
            # Furniture may mislead the heading for a while, but a wrong drift would last.
            calibrates = walls.support > HALL or (walls.telling and direction.weight > ESTABLISHED)
            correction = fuse_against(state, direction.slot, residual, noise, calibrates)
            self._trend.turn(correction)
            self._slip.corrected(correction)
            self._skids.corrected(correction)
        direction.seen_at = self._matched_at = self._travel
        direction.weight += min(moved, 0.5) * walls.share * walls.telling

    def _found(self, walls: Walls) -> None:
        """A new direction, unless these walls may yet turn out to have a known one."""
        if any(abs(self._match(each, walls).residual) < DISTINCT for each in self.directions):
            return
        state = self._state
        if len(self.directions) == MOST_DIRECTIONS:
            state.release(self.directions.pop().slot)
        slot, noise = state.allocate(OTHER), np.array([[walls.variance + ASKEW**2]])
        angle = np.array([state.mean[YAW] + walls.angle])
        state.assign(slot, angle, np.array([YAW]), np.ones((1, 1)), noise)
        self.directions.append(Direction(slot, self._travel))
        self._matched_at = self._travel

    def _forget(self) -> None:
        """A direction lasts unseen for ten times the way that it was seen for."""
        for rank, direction in reversed(list(enumerate(self.directions))):
            lasts = rank == 0 and direction.weight >= ESTABLISHED
            if not lasts and self._travel - direction.seen_at > 2 + 10 * direction.weight:
                self._state.release(self.directions.pop(rank).slot)
                self._view = None
