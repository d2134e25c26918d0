"""Gives each scan the pose at its stamp, and tells the grid when the past has changed."""

import math
from array import array
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.grid.album import FARTHEST, LOOSE, Tie
from robot_runtime.estimation.grid.bending import doubt_of
from robot_runtime.estimation.grid.occupancy import Occupancy
from robot_runtime.estimation.grid.tiles import Sweep
from robot_runtime.geometry.se2 import Triple, between, compose, wrap
from robot_runtime.messages import Event, Grid, Pose, Scan
from robot_runtime.pipelines.common.planar_pose import PLANAR_AXES
from robot_runtime.pipelines.interface import KeyframePoses, Refined
from robot_runtime.pipelines.laser.gridded import HELD

LONGEST_GAP = 1.5  # s between two poses that a scan may still be placed between
MOVED, TURNED, RESTED = 0.2, math.radians(10), 1.0  # m, radians or s between two drawn scans
REDRAWN = 3  # scans a step
UNNOTICED = 1.0  # s that a robot may have been carried for before it knows that it is lost


class ScanDrawing:
    """It only listens: nothing here reaches the estimator."""

    def __init__(self, configuration: Configuration, start: Grid | None) -> None:
        laser = configuration.laser
        robot_from_laser = laser.position[0], laser.position[1], math.radians(laser.yaw_deg)
        self.occupancy = Occupancy(laser.cell, robot_from_laser, start)
        self.rejected: Counter[str] = Counter()
        self.time = 0.0  # of the newest pose
        self._delay = laser.delay
        self._scale_variance = configuration.wheels.distance_sigma**2
        self._poses: deque[Pose] = deque(maxlen=HELD)  # in order of time, since the last jump
        self._places: KeyframePoses | None = None
        self._scans: deque[Scan] = deque()
        self._last: tuple[float, Triple] = -math.inf, (0.0, 0.0, 0.0)  # drawn
        self._drawn: list[tuple[float, Triple, Sweep]] | None = None  # with the odometry's pose
        self._frames = array("d")  # time and the odometry's pose

    def remember(self) -> None:
        self._drawn = []

    def take(self, scan: Scan) -> None:
        span = abs(scan.first_angle) + abs(scan.angle_step) * scan.ranges.size
        if not (math.isfinite(scan.time) and span < 100 and scan.ranges.ndim == 1):
            self.rejected["grid.bad_scan"] += 1
            return
        if len(self._scans) == HELD:
            self._scans.popleft()
            self.rejected["grid.no_pose"] += 1
        self._scans.append(replace(scan, time=scan.time - self._delay) if self._delay else scan)

    def follow(
        self, poses: list[Pose], events: list[Event], places: KeyframePoses | None = None
    ) -> None:
        """What one step of the pipeline gave."""
        events, carried = list(events), None
        if places and self._places and places.moves != self._places.moves:
            carried = self.occupancy.follow_places(places.poses)
        self._places = places
        for pose in poses:
            if not math.isfinite(pose.time):
                continue
            while events and (events[0].time <= pose.time or pose is poses[-1]):
                self._heed(events.pop(0), pose, carried)
            while self._poses and self._poses[-1].time >= pose.time:
                self._poses.pop()  # forecasts, which a frame's pose knows better than
            self._poses.append(pose)
            self.time = max(self.time, pose.time)
            if self._drawn is not None and not pose.predicted:
                self._frames.extend((pose.time, *_odom(pose)))
        for event in events:
            self._heed(event, None, carried)
        while self._scans and self._poses:
            if self._scans[0].time <= self._poses[-1].time:
                self._place(self._scans.popleft())
            elif self._scans[0].time > max(self._scans[-1].time, self.time) + LONGEST_GAP:
                self._scans.popleft()  # a stamp far ahead must not hold up the rest
                self.rejected["grid.no_pose"] += 1
            else:
                break
        self.occupancy.work(REDRAWN)

    def refined(self, refined: Refined) -> Grid:
        """Each scan hangs on the nearest frame, by the odometry between the two."""
        frames = np.array(self._frames).reshape(-1, 4)
        _, ours, theirs = np.intersect1d(frames[:, 0], refined.poses[:, 0], return_indices=True)
        if not len(ours):
            return self.occupancy.whole(self.time)
        frames, rows = frames[ours], refined.poses[theirs]
        halfway = (frames[1:, 0] + frames[:-1, 0]) / 2

        def pages() -> Iterator[tuple[Triple, Sweep]]:
            for time, odom, sweep in self._drawn or ():
                nearest = np.searchsorted(halfway, time)
                x, y, _, *orientation = rows[nearest, 1:].tolist()
                frame_from_robot = between(frames[nearest, 1:].tolist(), odom)
                pose = compose((x, y, _yaw(*orientation)), frame_from_robot)
                if _is_sound(pose):
                    yield pose, sweep

        return self.occupancy.drawn_from(self.time, pages())

    def _heed(self, event: Event, after: Pose | None, carried: Triple | None) -> None:
        """`carried` is new_from_old for the newest scans, if they have followed their place."""
        before = self._poses[-1] if self._poses else None
        if event.kind == "lost" and self._last[0] > event.time - UNNOTICED:
            self.occupancy.forget_after(event.time - UNNOTICED)
            while self._drawn and self._drawn[-1][0] > event.time - UNNOTICED:
                self._drawn.pop()
        if event.kind not in ("loop_closure", "relocalisation"):
            return
        self._poses.clear()  # no scan lies between a pose before the jump and one after it
        # A jump from nowhere says nothing of the path before the robot was lost.
        if before and after and _is_placed(before) and _is_placed(after):
            (x, y, yaw), jump = _planar(after), (event.jump[0], event.jump[1], event.turn)
            origin = x - jump[0], y - jump[1], yaw - jump[2]
            remaining: tuple[float, float] | None = self._doubt(after)
            if carried:  # what is left of the jump arose since that place
                origin, remaining = compose(carried, origin), None
                jump = x - origin[0], y - origin[1], wrap(yaw - origin[2])
            self.occupancy.correct(origin, jump, self._doubt(before), remaining)

    def _place(self, scan: Scan) -> None:
        poses, index = self._poses, len(self._poses) - 1
        while index and poses[index - 1].time >= scan.time:
            index -= 1
        later = poses[index]
        earlier = later if later.time == scan.time or not index else poses[index - 1]
        gap = later.time - earlier.time
        if earlier.time > scan.time or gap > LONGEST_GAP:
            # Around the start and a jump, a few scans have a pose on one side only.
            if later.time - scan.time > LONGEST_GAP or gap:
                self.rejected["grid.no_pose"] += 1
            return
        share = (scan.time - earlier.time) / gap if gap else 0.0
        pose, (drawn_at, last) = _mixed(_planar(earlier), _planar(later), share), self._last
        moved = math.dist(pose[:2], last[:2]) > MOVED or abs(wrap(pose[2] - last[2])) > TURNED
        due = moved or abs(scan.time - drawn_at) >= RESTED
        if due and _is_placed(earlier) and _is_placed(later):
            self._last = scan.time, pose
            sweep = Sweep(scan.first_angle, scan.angle_step, scan.ranges)
            self.occupancy.add(scan.time, pose, self._doubt(later), sweep, self._tie())
            if self._drawn is not None:
                self._drawn.append((scan.time, _mixed(_odom(earlier), _odom(later), share), sweep))

    def _tie(self) -> Tie:
        places = self._places
        if places is None or places.base is None:
            return LOOSE
        return places.base, tuple(places.poses[places.base].tolist())

    def _doubt(self, pose: Pose) -> tuple[float, float]:
        """Without the doubt of the map's scale, which no loop removes."""
        covariance, arm = pose.covariance[PLANAR_AXES], np.array([*pose.position[:2], 0.0])
        without = covariance - self._scale_variance * arm * arm[:, None]
        (xx, xy, _), (_, yy, _), _ = without.tolist()
        return doubt_of(without if xx > 0 and xx * yy > xy * xy else covariance)


def _is_placed(pose: Pose) -> bool:
    """Whether it is on the map, and in metres."""
    sound = _is_sound(_planar(pose)) and math.isfinite(pose.covariance.sum())
    return sound and pose.state != "lost" and not pose.scale_free


def _is_sound(pose: Triple) -> bool:
    return abs(pose[0]) + abs(pose[1]) + abs(pose[2]) < FARTHEST


def _yaw(x: float, y: float, z: float, w: float) -> float:
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def _planar(pose: Pose) -> Triple:
    return pose.position[0], pose.position[1], _yaw(*pose.orientation)


def _odom(pose: Pose) -> Triple:
    return pose.odom_position[0], pose.odom_position[1], _yaw(*pose.odom_orientation)


def _mixed(first: Triple, second: Triple, share: float) -> Triple:
    return (
        first[0] + share * (second[0] - first[0]),
        first[1] + share * (second[1] - first[1]),
        first[2] + share * wrap(second[2] - first[2]),
    )
