"""What a pose hint does to a pipeline: it places a new map on the site, or is checked on a map."""

import math
from array import array
from dataclasses import replace
from typing import Any

import numpy as np

from robot_runtime.configuration.maps import hint_fault
from robot_runtime.estimation.slam.pose_hint import HintedRegion, Verdict
from robot_runtime.estimation.slam.tracking_state import Jump
from robot_runtime.geometry.se2 import Triple, between, compose, wrap
from robot_runtime.geometry.se3 import planar_from_pose, pose_from_parts
from robot_runtime.geometry.site_frame import IDENTITY, SiteFrame
from robot_runtime.messages import Pose, PoseHint
from robot_runtime.pipelines.outputs import HintState, HintStatus, Refined, Status
from robot_runtime.pipelines.parameters import PARAMETERS
from robot_runtime.pipelines.system import Context, System

_REASONS: dict[Verdict, str] = {
    "contradicted": "the camera recognises another place",
    "expired": "the robot has driven far without recognising the place",
}
_NOT_REFINED = (
    "--refine kept the live estimates: a hint moved the robot away from a place that it was "
    "tracking, and no one path fits both"
)


class HintFollower:
    """Takes each step's poses and events in the estimator's frame, and gives them in the site's.

    Make it after the system, which may find that it cannot use the saved map.
    """

    def __init__(self, context: Context) -> None:
        self._tracking, self._rejected = context.tracking, context.rejected
        self._has_map = context.configuration.pipeline != "wheels"
        is_new = not self._tracking.off_map
        self._origin_is_open = is_new  # a hint may still set it
        self.site_from_map = IDENTITY if is_new else context.saved_site_from_map
        self._placed_at: tuple[float, float] | None = None  # the odometry, at the origin's hint
        self._waiting: PoseHint | None = None  # for a pose at its stamp
        self._newest: Pose | None = None
        self._status: HintStatus | None = None
        self._problem: str | None = None  # of the last hint
        self._problem_until = -math.inf
        self._past_problems: dict[str, None] = {}
        self._overruled = False  # a hint has moved a robot that was not lost
        self._live: array[float] | None = None  # each frame's time and pose, for `unrefined`
        settings = context.configuration.map
        if settings.initial_pose:
            self.add(PoseHint(-math.inf, *settings.initial_pose, *settings.initial_pose_sigma))
            if is_new:  # from the start, so that nothing jumps
                self.site_from_map = SiteFrame.placing((0.0, 0.0, 0.0), settings.initial_pose)
                self._placed_at, self._waiting = (0.0, 0.0), None
                self._set_state("origin")

    @property
    def is_pending(self) -> bool:
        """Whether a hint waits for its pose, or for its verdict."""
        return self._waiting is not None or self._tracking.hint.pending

    def add(self, hint: PoseHint) -> None:
        """One with bad numbers is counted and told, and leaves the last one in force."""
        if fault := hint_fault(hint):
            self._rejected["pose_hint.bad_value"] += 1
            self._tell(f"a pose hint is ignored: {fault}")
            return
        self._waiting, self._problem = hint, None
        number = self._status.number + 1 if self._status else 1
        self._status = HintStatus(number, "pending", (hint.x, hint.y, hint.yaw))

    def follow(self, poses: list[Pose], earlier_events: int) -> list[Pose]:
        """The events after so many are this step's. They are changed in place."""
        tracking, before = self._tracking, self.site_from_map
        if tracking.hint.sought and self._newest and self._newest.state == "tracking":
            kinds = [event.kind for event in tracking.events[earlier_events:]]
            self._overruled |= "relocalisation" in kinds
        for pose in poses:
            if self._live is not None and not pose.predicted:
                self._live.extend((pose.time, *pose.position, *pose.orientation))
            if self._newest and 0 < self._newest.time - pose.time < PARAMETERS.silence_s:
                continue  # a frame's pose, behind those predicted since
            if self._origin_is_open and self._placed_at:
                driven = math.dist(pose.odom_position[:2], self._placed_at)
                self._origin_is_open = driven < PARAMETERS.origin_correction_m
            if self._waiting and _is_due(self._waiting, pose):
                self._take(self._waiting, pose)
            if tracking.hint.pending and not self._waiting:
                self._judge(pose)
            self._newest = pose
        events = tracking.events
        if len(events) > earlier_events:
            events[earlier_events:] = map(self.site_from_map.event, events[earlier_events:])
        if self.site_from_map is not before:
            old, new = (
                each.planar_pose(_in_map(poses[0])) for each in (before, self.site_from_map)
            )
            jump = Jump((new[0] - old[0], new[1] - old[1], 0.0), wrap(new[2] - old[2]))
            tracking.report(poses[0].time, "origin_set", jump)
        return poses if self.site_from_map is IDENTITY else [*map(self.site_from_map.pose, poses)]

    def keep_history(self) -> None:
        self._live = array("d")

    def unrefined(self, system: System[Any, Any]) -> Refined | None:
        """The live estimates in their own frame, if a hint has made the run unfit to smooth."""
        if not self._overruled:
            return None
        live, landmarks = np.array(self._live).reshape(-1, 8), system.map()
        return Refined(live, landmarks.ids, landmarks.positions, _NOT_REFINED)

    def merged(self, status: Status) -> Status:
        """The pipeline's status, with the last hint's."""
        recent = self._newest is None or self._newest.time < self._problem_until
        problems = (self._problem,) if self._problem and recent else ()
        return replace(
            status,
            hint=self._status,
            problems=status.problems + problems,
            past_problems=(*status.past_problems, *self._past_problems),
        )

    def _take(self, hint: PoseHint, pose: Pose) -> None:
        self._waiting = None
        in_site, odom = (hint.x, hint.y, hint.yaw), self._odom_at(hint.time, pose)
        if self._sets_origin(pose):
            in_map = compose(_in_map(pose), between(_in_odom(pose), odom))
            self.site_from_map = SiteFrame.placing(in_map, in_site)
            self._placed_at = odom[:2]
            self._set_state("origin")
            return
        self._origin_is_open = False  # the user relies on the frame as it is
        map_from_site = self.site_from_map.inverse()
        sigmas = map_from_site.scale * hint.position_sigma, hint.yaw_sigma
        region = HintedRegion(map_from_site.planar_pose(in_site), *sigmas, odom, pose.scale_free)
        self._tracking.hint.begin(region)

    def _sets_origin(self, pose: Pose) -> bool:
        """A new map is placed once, since a later rough hint must not move all that is mapped.
        Until the robot drives off, a second hint is a correction of the first."""
        if not self._has_map:
            return True
        return self._origin_is_open and pose.state != "lost" and not self._tracking.kidnap_suspected

    def _odom_at(self, time: float, pose: Pose) -> Triple:
        """Between the newest pose so far and this one."""
        later, earlier = _in_odom(pose), self._newest
        if earlier is None or time >= pose.time:
            return later
        if time <= earlier.time:
            return _in_odom(earlier)
        x, y, turn = between(later, _in_odom(earlier))
        share = (pose.time - time) / (pose.time - earlier.time)
        return compose(later, (share * x, share * y, share * wrap(turn)))

    def _judge(self, pose: Pose) -> None:
        verdict = self._tracking.hint.judge(pose.time, _in_map(pose), _in_odom(pose), pose.state)
        if verdict == "confirmed":
            self._tracking.report(pose.time, "hint_confirmed", Jump())
            self._set_state("confirmed")
        elif verdict:
            assert self._status
            self._tracking.report(pose.time, "hint_rejected", Jump())
            self._set_state("rejected")
            x, y, yaw = self._status.pose
            self._tell(
                f"the pose hint {x:.2f} {y:.2f} {yaw:.2f} is rejected: {_REASONS[verdict]}. "
                "Check its frame and units, or give it a larger deviation"
            )

    def _set_state(self, state: HintState) -> None:
        assert self._status
        self._status = replace(self._status, state=state)

    def _tell(self, problem: str) -> None:
        self._problem = problem
        now = self._newest.time if self._newest else -math.inf
        self._problem_until = now + PARAMETERS.hint_problem_s
        if len(self._past_problems) < PARAMETERS.most_hint_problems:
            self._past_problems[problem] = None


def _is_due(hint: PoseHint, pose: Pose) -> bool:
    """A stamp far ahead, or one that is no number, is another clock's: the hint means now."""
    return not pose.time < hint.time < pose.time + PARAMETERS.silence_s


def _in_map(pose: Pose) -> Triple:
    return planar_from_pose(pose_from_parts(pose.position, pose.orientation))


def _in_odom(pose: Pose) -> Triple:
    return planar_from_pose(pose_from_parts(pose.odom_position, pose.odom_orientation))
