"""A user's word on where the robot is. It narrows the search of the map, and proves nothing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.slam.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple, between, compose, inverse, wrap
from robot_runtime.messages import TrackingState

Match = TypeVar("Match")
Verdict = Literal["confirmed", "contradicted", "expired"]


class Candidate(NamedTuple):
    """A pose at which a system has recognised the view."""

    map_from_robot: Triple
    score: float = 1.0  # in any measure that is proportional to the evidence
    proven: bool = True  # it would be believed if it had no rival


@dataclass(eq=False)
class HintedRegion:
    """The poses that a hint allows. They move with the odometry, and spread by its drift."""

    map_from_start: Triple  # the hint itself
    position_sigma: float
    yaw_sigma: float
    odom_from_start: Triple
    scale_free: bool = False  # the odometry's unit of length is not the map's

    def __post_init__(self) -> None:
        self.distance = 0.0  # driven since the start
        self._turned = 0.0
        self._start_from_robot: Triple = (0.0, 0.0, 0.0)

    def move(self, odom_from_robot: Triple) -> None:
        start_from_robot = between(self.odom_from_start, odom_from_robot)
        x, y, turn = between(self._start_from_robot, start_from_robot)
        # Shorter steps are summed as one, or the jitter of a robot at rest would count as driving.
        if math.hypot(x, y, wrap(turn)) > PARAMETERS.hint_step:
            self.distance += math.hypot(x, y)
            self._turned += abs(wrap(turn))
            self._start_from_robot = start_from_robot

    @property
    def centre(self) -> tuple[float, float]:
        return compose(self.map_from_start, self._start_from_robot)[:2]

    @property
    def radius(self) -> float:
        """Around the `centre`. A wrong heading at the start has swung the whole drive since."""
        arm = math.hypot(*self._start_from_robot[:2])
        return self._shift_limit + 2 * arm * math.sin(min(self._turn_limit, math.pi) / 2)

    def contains(self, map_from_robot: Triple) -> bool:
        """The pose is carried back to the start, where the hint's two errors are independent."""
        x, y, yaw = compose(map_from_robot, inverse(self._start_from_robot))
        near = math.dist((x, y), self.map_from_start[:2]) <= self._shift_limit
        return near and abs(wrap(yaw - self.map_from_start[2])) <= self._turn_limit

    def reaches(
        self, viewpoints: Matrix, reach: float = PARAMETERS.hint_reach_m
    ) -> NDArray[np.bool_]:
        """Whether the robot may be within `reach` of each of these rows, which begin with x, y."""
        return np.asarray(np.hypot(*(viewpoints[:, :2] - self.centre).T) <= self.radius + reach)

    @property
    def _shift_limit(self) -> float:
        drift = (1.0 if self.scale_free else PARAMETERS.hint_drift_share) * self.distance
        return PARAMETERS.hint_sigmas * self.position_sigma + PARAMETERS.hint_margin_m + drift

    @property
    def _turn_limit(self) -> float:
        drift = PARAMETERS.hint_drift_share * self._turned
        drift += PARAMETERS.hint_drift_rad_per_m * self.distance
        return PARAMETERS.hint_sigmas * self.yaw_sigma + PARAMETERS.hint_margin_rad + drift


class HintCheck:
    """Holds the hint that awaits its verdict, and weighs the evidence for and against it.

    While a region is `sought`, a system searches there, even if it is tracking somewhere else. It
    passes what it recognises anywhere through `narrow`, or through a `LoopConfirmer`.
    """

    def __init__(self) -> None:
        self.sought: HintedRegion | None = None  # the hint's, unless the robot is there already
        self._region: HintedRegion | None = None
        self._was_lost = False
        self._contradictions = 0  # searches and tracked poses that had the robot elsewhere
        self._contradicted_at = math.inf  # the time of the first

    @property
    def pending(self) -> bool:
        return self._region is not None

    def begin(self, region: HintedRegion | None) -> None:
        """A new hint takes the place of any other."""
        self._region = self.sought = region
        self._forget_contradictions()

    def narrow(
        self, matches: Sequence[Match], candidate_of: Callable[[Match], Candidate]
    ) -> list[Match]:
        """The matches of one search that the hint allows. It decides between look-alikes, but
        does not save a match that another place beats by far."""
        if self.sought is None or not matches:
            return list(matches)
        candidates = [candidate_of(match) for match in matches]
        allowed = [self.sought.contains(each.map_from_robot) for each in candidates]
        ranked = sorted(zip(candidates, allowed, strict=True), key=lambda pair: -pair[0].score)
        best = ranked[0][0]
        inside = next((candidate for candidate, is_inside in ranked if is_inside), None)
        if inside is None or inside.score < PARAMETERS.hint_score_share * best.score:
            self._contradictions += best.proven
            return []
        if inside.proven:
            self._forget_contradictions()
        return [match for match, is_inside in zip(matches, allowed, strict=True) if is_inside]

    def judge(
        self, time: float, map_from_robot: Triple, odom_from_robot: Triple, state: TrackingState
    ) -> Verdict | None:
        """Take a published pose. A verdict ends the hint."""
        if (region := self._region) is None:
            return None
        region.move(odom_from_robot)
        lost = state == "lost"
        if lost and not self._was_lost:  # the pose that spoke against the hint was itself wrong
            self._forget_contradictions()
        self._was_lost = lost
        agrees = not lost and region.contains(map_from_robot)
        self.sought = None if agrees else region
        self._contradictions += state == "tracking" and not agrees
        verdict: Verdict | None = None
        if agrees and state == "tracking":
            verdict = "confirmed"
        elif self._is_contradicted(time):
            verdict = "contradicted"
        elif region.distance > PARAMETERS.hint_lifetime_m:
            verdict = "expired"
        if verdict:
            self.begin(None)
        return verdict

    def _is_contradicted(self, time: float) -> bool:
        if self._contradictions:
            self._contradicted_at = min(self._contradicted_at, time)
        lasting = time - self._contradicted_at >= PARAMETERS.hint_patience_s
        return lasting and self._contradictions >= PARAMETERS.hint_contradictions

    def _forget_contradictions(self) -> None:
        self._contradictions, self._contradicted_at = 0, math.inf
