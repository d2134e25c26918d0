"""Gives each scan the pose at its stamp, and tells the grid when the past has changed."""

import math
from array import array
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.grid.loop_correction import Drift, drift_of
from robot_runtime.estimation.grid.occupancy import Occupancy
from robot_runtime.estimation.grid.parameters import PARAMETERS
from robot_runtime.estimation.grid.scan_store import MAX_COORDINATE, UNANCHORED, KeyframeAnchor
from robot_runtime.estimation.grid.tiles import PackedScan
from robot_runtime.geometry.se2 import Triple, between, compose, wrap
from robot_runtime.geometry.site_frame import IDENTITY, SiteFrame
from robot_runtime.messages import Event, Grid, Pose, Scan
from robot_runtime.pipelines.estimate import PLANAR_BLOCK
from robot_runtime.pipelines.outputs import KeyframePoses, Refined
from robot_runtime.pipelines.parameters import PARAMETERS as PIPELINE

UNDRAWN = "the grid lacks the scans taken while the robot was lost: grid.lost counts them"
UNCERTAIN = "the heading became too uncertain for a true grid, so its walls may be bent or doubled"
WITH_COMPASS = ": set laser.compass = true"


class _DrawnScan(NamedTuple):
    time: float
    odom_from_robot: Triple
    scan: PackedScan


class ScanDrawing:
    """It only listens: nothing here reaches the estimator.

    Each scan is drawn, or counted in `rejected` under the reason why not.
    """

    def __init__(
        self, configuration: Configuration, start: Grid | None, site_from_map: SiteFrame = IDENTITY
    ) -> None:
        self._site_from_map = site_from_map
        laser = configuration.laser
        self.occupancy = Occupancy(laser.cell, laser.robot_from_laser, start)
        self.rejected: Counter[str] = Counter()
        self.drawn = 0  # scans
        self.problems: set[str] = set()  # each that there has been
        self.time = 0.0  # of the newest pose
        self._delay = laser.delay
        self._scale_variance = configuration.wheels.distance_sigma**2
        # Dead reckoning has no map to be lost on. Its path is unbroken, however uncertain.
        self._dead_reckoning = configuration.pipeline == "wheels"
        self._uncertain = UNCERTAIN if laser.compass else UNCERTAIN + WITH_COMPASS
        self._poses: deque[Pose] = deque(
            maxlen=PIPELINE.grid_queue
        )  # in order of time, since the last jump
        self._keyframes: KeyframePoses | None = None
        self._scans: deque[Scan] = deque()
        self._drawn_times: deque[float] = deque(maxlen=PIPELINE.grid_queue)
        self._last_drawn_pose: Triple = (0.0, 0.0, 0.0)
        self._history: list[_DrawnScan] | None = None  # only for `refined`, as is the next
        self._frames = array("d")  # time and odom_from_robot

    def keep_history(self) -> None:
        """Keep what `refined` needs."""
        self._history = []

    def change_frame(self, site_from_map: SiteFrame) -> None:
        """The map has a new origin, and the poses will come in that frame."""
        new_from_old = site_from_map.after(self._site_from_map.inverse())
        self._site_from_map = site_from_map
        self.occupancy.change_frame(new_from_old)
        self._poses = deque(map(new_from_old.pose, self._poses), self._poses.maxlen)
        self._last_drawn_pose = new_from_old.planar_pose(self._last_drawn_pose)

    def take(self, scan: Scan) -> None:
        span = abs(scan.first_angle) + abs(scan.angle_step) * scan.ranges.size
        if not (math.isfinite(scan.time) and span < 100 and scan.ranges.ndim == 1):
            self.rejected["grid.bad_scan"] += 1
            return
        if len(self._scans) == PIPELINE.grid_queue:
            self._drop_oldest()
        self._scans.append(replace(scan, time=scan.time - self._delay) if self._delay else scan)

    def follow(
        self, poses: list[Pose], events: list[Event], keyframes: KeyframePoses | None = None
    ) -> None:
        """What one step of the pipeline gave."""
        events, new_from_old = list(events), None
        if keyframes and self._keyframes and keyframes.moves != self._keyframes.moves:
            new_from_old = self.occupancy.follow_keyframes(keyframes.poses)
        self._keyframes = keyframes
        for pose in poses:
            if not math.isfinite(pose.time):
                continue
            while events and (events[0].time <= pose.time or pose is poses[-1]):
                self._apply(events.pop(0), pose, new_from_old)
            self._add_pose(pose)
        for event in events:
            self._apply(event, None, new_from_old)
        while self._scans and self._poses:
            oldest, newest = self._scans[0].time, self._scans[-1].time
            if oldest <= self._poses[-1].time:
                self._place(self._scans.popleft())
            elif oldest > max(newest, self.time) + PARAMETERS.max_pose_gap_s:
                self._drop_oldest()  # a stamp far ahead must not hold up the rest
            else:
                break
        self.occupancy.work(PARAMETERS.redrawn_per_step)

    def finish(self) -> None:
        """No more poses will come."""
        while self._scans:
            self._drop_oldest()

    def refined(self, refined: Refined) -> Grid:
        """Each scan is placed from the nearest frame, by the odometry between the two."""
        frames = np.array(self._frames).reshape(-1, 4)
        times, ours, theirs = np.intersect1d(frames[:, 0], refined.poses[:, 0], return_indices=True)
        if not len(times):
            return self.occupancy.whole(self.time)
        odom_from_frames, frame_poses = frames[ours, 1:], refined.poses[theirs, 1:]
        halfway = (times[1:] + times[:-1]) / 2

        def posed_scans() -> Iterator[tuple[Triple, PackedScan]]:
            for time, odom_from_robot, scan in self._history or ():
                nearest = np.searchsorted(halfway, time)
                x, y, _, *orientation = frame_poses[nearest].tolist()
                frame_from_robot = between(odom_from_frames[nearest].tolist(), odom_from_robot)
                map_from_robot = compose((x, y, _yaw(*orientation)), frame_from_robot)
                if _is_in_bounds(map_from_robot):
                    yield map_from_robot, scan

        return self.occupancy.drawn_from(self.time, posed_scans())

    def _drop_oldest(self) -> None:
        self._scans.popleft()
        self.rejected["grid.no_pose"] += 1

    def _add_pose(self, pose: Pose) -> None:
        while self._poses and self._poses[-1].time >= pose.time:
            self._poses.pop()  # predictions, which a frame's pose replaces
        self._poses.append(pose)
        self.time = max(self.time, pose.time)
        if self._history is not None and not pose.predicted:
            self._frames.extend((pose.time, *_odom_from_robot(pose)))

    def _apply(self, event: Event, after: Pose | None, new_from_old: Triple | None) -> None:
        """`new_from_old` is how the newest scans have moved with their keyframe in this step."""
        if event.kind == "lost" and not self._dead_reckoning:
            self._erase_after(event.time - PARAMETERS.lost_latency_s)
        if event.kind not in ("loop_closure", "relocalisation"):
            return
        before = self._poses[-1] if self._poses else None
        self._poses.clear()  # no scan lies between a pose before the jump and one after it
        # A jump from nowhere says nothing of the path before the robot was lost.
        if not (before and after) or self._fault(before) or self._fault(after):
            return
        x, y, yaw = _map_from_robot(after)
        jump = event.jump[0], event.jump[1], event.turn
        origin = x - jump[0], y - jump[1], yaw - jump[2]
        if new_from_old:  # what is left of the jump arose since that keyframe
            origin = compose(new_from_old, origin)
            jump = x - origin[0], y - origin[1], wrap(yaw - origin[2])
        remaining = None if new_from_old else self._drift(after)
        self.occupancy.correct(origin, jump, self._drift(before), remaining)

    def _erase_after(self, time: float) -> None:
        erased = sum(each > time for each in self._drawn_times)
        if not erased:
            return
        self.occupancy.forget_after(time)
        for _ in range(erased):
            self._drawn_times.pop()
            if self._history:
                self._history.pop()
        self.drawn -= erased
        self.rejected["grid.lost"] += erased

    def _place(self, scan: Scan) -> None:
        """A scan that is no later than the newest pose."""
        index = len(self._poses) - 1
        while index and self._poses[index - 1].time >= scan.time:
            index -= 1
        later = self._poses[index]
        earlier = later if later.time == scan.time or not index else self._poses[index - 1]
        gap = later.time - earlier.time
        if earlier.time > scan.time or gap > PARAMETERS.max_pose_gap_s:
            self.rejected["grid.no_pose"] += 1
            return
        if fault := self._fault(earlier) or self._fault(later):
            self.rejected[f"grid.{fault}"] += 1
            if fault == "lost":
                self.problems.add(UNDRAWN)
            return
        share = (scan.time - earlier.time) / gap if gap else 0.0
        pose = _interpolate(_map_from_robot(earlier), _map_from_robot(later), share)
        if self._is_redundant(scan.time, pose):
            self.rejected["grid.redundant"] += 1
            return
        if later.state == "lost":
            self.problems.add(self._uncertain)
        packed = PackedScan(scan.first_angle, scan.angle_step, scan.ranges)
        self.occupancy.add(scan.time, pose, self._drift(later), packed, self._anchor())
        self.drawn += 1
        self._drawn_times.append(scan.time)
        self._last_drawn_pose = pose
        if self._history is not None:
            odom = _interpolate(_odom_from_robot(earlier), _odom_from_robot(later), share)
            self._history.append(_DrawnScan(scan.time, odom, packed))

    def _is_redundant(self, time: float, pose: Triple) -> bool:
        if not self._drawn_times or abs(time - self._drawn_times[-1]) >= PARAMETERS.max_interval_s:
            return False
        x, y, turn = between(self._last_drawn_pose, pose)
        return (
            math.hypot(x, y) <= PARAMETERS.min_distance_m
            and abs(wrap(turn)) <= PARAMETERS.min_turn_rad
        )

    def _fault(self, pose: Pose) -> str | None:
        """Why no scan can be drawn from this pose."""
        if not (_is_in_bounds(_map_from_robot(pose)) and math.isfinite(pose.covariance.sum())):
            return "no_pose"
        if pose.state == "lost" and not self._dead_reckoning:
            return "lost"
        return "no_scale" if pose.scale_free else None

    def _anchor(self) -> KeyframeAnchor:
        keyframes = self._keyframes
        if keyframes is None or keyframes.base is None:
            return UNANCHORED
        return KeyframeAnchor(keyframes.base, tuple(keyframes.poses[keyframes.base].tolist()))

    def _drift(self, pose: Pose) -> Drift:
        """Without the variance of the map's scale, which no loop removes. That grows from the
        map's first pose, wherever the site's origin is."""
        covariance, first = pose.covariance[PLANAR_BLOCK], self._site_from_map
        arm = np.array([pose.position[0] - first.x, pose.position[1] - first.y, 0.0])
        unscaled = covariance - self._scale_variance * arm * arm[:, None]
        (xx, xy, _), (_, yy, _), _ = unscaled.tolist()
        return drift_of(unscaled if xx > 0 and xx * yy > xy * xy else covariance)


def _is_in_bounds(pose: Triple) -> bool:
    return abs(pose[0]) + abs(pose[1]) + abs(pose[2]) < MAX_COORDINATE


def _yaw(x: float, y: float, z: float, w: float) -> float:
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def _map_from_robot(pose: Pose) -> Triple:
    return pose.position[0], pose.position[1], _yaw(*pose.orientation)


def _odom_from_robot(pose: Pose) -> Triple:
    return pose.odom_position[0], pose.odom_position[1], _yaw(*pose.odom_orientation)


def _interpolate(first: Triple, second: Triple, share: float) -> Triple:
    return (
        first[0] + share * (second[0] - first[0]),
        first[1] + share * (second[1] - first[1]),
        first[2] + share * wrap(second[2] - first[2]),
    )
