"""The tracking state of every pipeline, and the events that tell of its changes."""

import math
from collections import Counter
from typing import Literal, NamedTuple, Self

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.slam.parameters import PARAMETERS
from robot_runtime.estimation.slam.pose_hint import HintCheck
from robot_runtime.geometry.se2 import Triple, wrap
from robot_runtime.geometry.se3 import planar_from_pose
from robot_runtime.messages import Event, EventKind, TrackingState

# The integrity monitor's: the evidence holds, is too weak to tell, or contradicts the pose.
Verdict = Literal["sound", "unverified", "failed"]


class Jump(NamedTuple):
    """A correction of the robot's pose, in the map frame."""

    shift: Triple = (0.0, 0.0, 0.0)
    turn: float = 0.0

    @classmethod
    def between(cls, before: Vector | Matrix, after: Vector | Matrix) -> Self:
        """Two map_from_robot poses: both (x, y, yaw), or both 4 by 4."""
        if before.ndim == 1:
            x, y, turn = (after - before).tolist()
            return cls((x, y, 0.0), wrap(turn))
        x, y, z = (after[:3, 3] - before[:3, 3]).tolist()
        return cls((x, y, z), wrap(planar_from_pose(after)[2] - planar_from_pose(before)[2]))

    @property
    def size(self) -> float:
        """Metres and radians."""
        return math.hypot(*self.shift, self.turn)


class TrackingStateMachine:
    """A system reports its evidence here, and never chooses a state or an event itself.

    | State | Meaning |
    |---|---|
    | `starting` | No frame has been tracked yet |
    | `tracking` | Recent frames constrain the pose |
    | `dead_reckoning` | Only the motion model does, or the pose is in question |
    | `lost` | The robot's place or heading is unknown, or the evidence contradicts the pose |
    """

    def __init__(self, starts_lost: bool = False) -> None:
        self.off_map = starts_lost  # only a relocalisation can give the pose in the map
        self.tracked_at = -math.inf  # the stamp of the last tracked frame
        self.origin_lost_at = -math.inf
        self.failures = 0  # frames that have failed since then
        self.counts: Counter[EventKind] = Counter()
        self.events: list[Event] = []  # in order, until they are taken
        self.hint = HintCheck()
        self.verdict: Verdict = "sound"
        self._started = False
        self._state: TrackingState = "lost" if starts_lost else "starting"
        self._tracked_travel = 0.0
        self._lost_after = math.inf  # finite while a kidnapping is suspected
        self.slipped_at = -math.inf
        self._episode_slip: Vector | None = None  # summed, until the episode is reported

    def note_frame(self, time: float, tracked: bool, failed: bool, travel: float) -> None:
        """`travel` is the metres and radians that the odometry has reported in all."""
        if tracked:
            self.tracked_at, self._tracked_travel = time, travel
            self.failures = 0
            self._started = True
        elif failed:
            self.failures += 1

    def start_without_camera(self) -> None:
        """The camera is absent or of no use, so there is no first tracked frame to wait for."""
        self._started = True

    def start_new_map(self) -> None:
        """Before the first frame: the saved map cannot be used."""
        self.off_map = False
        self._state = "starting"

    def could_be_kidnapped(self, time: float, travel: float) -> bool:
        """Whether the camera has been blind for a while, with the odometry standing still."""
        blind = PARAMETERS.kidnap_blind_s < time - self.tracked_at < math.inf
        return blind and travel - self._tracked_travel < PARAMETERS.kidnap_travel

    @property
    def kidnap_suspected(self) -> bool:
        return self._lost_after < math.inf

    def suspect_kidnap(self, time: float, contradicted: bool = False) -> None:
        """The view has not been matched with the map. Unless that is cleared soon, the state
        becomes `lost`. It does so at once if the view has `contradicted` the map."""
        deadline = -math.inf if contradicted else time + PARAMETERS.kidnap_timeout_s
        self._lost_after = min(self._lost_after, deadline)

    def clear_suspicion(self) -> None:
        self._lost_after = math.inf

    def lose_map(self, time: float) -> None:
        """The robot is not where the estimate has it."""
        self.off_map = True
        self.clear_suspicion()
        self._enter("lost", time)

    def lose_origin(self, time: float) -> None:
        """The same, but with no map on which to find the robot again."""
        self.origin_lost_at = time

    def relocalise(self, time: float, jump: Jump) -> None:
        """The robot has been recognised at a pose to which its odometry does not lead."""
        self.off_map = False
        self.clear_suspicion()
        self.report(time, "relocalisation", jump)

    def correct(self, time: float, jump: Jump, closes_loop: bool) -> bool:
        """The map has corrected a pose that had drifted. Returns whether that is reported: it is
        when the robot returns to ground that it had left, and when the jump is notable."""
        reported = closes_loop or jump.size > PARAMETERS.notable_correction
        if reported:
            self.report(time, "loop_closure", jump)
        return reported

    def is_slipping(self, time: float) -> bool:
        return time - self.slipped_at < PARAMETERS.slip_episode_gap_s

    def note_slip(self, time: float, jump: Jump) -> bool:
        """The camera has overruled the wheels by `jump`. Returns whether that is reported: it is
        once in an episode, when the sum becomes notable."""
        if not self.is_slipping(time):
            self._episode_slip = np.zeros(4)
        self.slipped_at = time
        if self._episode_slip is None or self.verdict == "failed":  # then it is not slip
            return False
        self._episode_slip += (*jump.shift, jump.turn)
        x, y, z, turn = self._episode_slip.tolist()
        total = Jump((x, y, z), turn)
        if total.size <= PARAMETERS.notable_slip:
            return False
        self._episode_slip = None
        self.report(time, "wheel_slip", total)
        return True

    def take_events(self) -> list[Event]:
        events, self.events = self.events, []
        return events

    def has_reported(self, kind: EventKind, time: float) -> bool:
        """Within the frame that has this stamp."""
        return bool(self.events) and (kind, time) in [(one.kind, one.time) for one in self.events]

    def is_unlocalised(self, time: float) -> bool:
        """Whether the robot may be anywhere on the map."""
        return self.off_map or time > self._lost_after or self.verdict == "failed"

    def advance(self, time: float, heading_variance: float) -> TrackingState:
        """The state of the pose that is published for `time`."""
        recent = time - self.tracked_at <= PARAMETERS.tracking_timeout_s
        tracked = recent and self.failures < PARAMETERS.failures_to_stop_tracking
        if self.is_unlocalised(time):
            self._enter("lost", time)
        elif tracked and not self.kidnap_suspected and self.verdict == "sound":
            self._enter("tracking", time)
        elif heading_variance > PARAMETERS.lost_heading_sigma_rad**2:
            self._enter("lost", time)
        else:
            self._enter("dead_reckoning" if self._started else "starting", time)
        return self._state

    def _enter(self, state: TrackingState, time: float) -> None:
        if state == "lost" and self._state != "lost":
            self.report(time, "lost", Jump())
        self._state = state

    def report(self, time: float, kind: EventKind, jump: Jump) -> None:
        """An event that changes no state."""
        self.events.append(Event(time, kind, jump.shift, jump.turn))
        self.counts[kind] += 1
