"""Names what is wrong with the stamps, and says how much that leaves open of a pose."""

import math
from collections import Counter, deque
from typing import Any

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.motion.stamps.mender import StampMender
from robot_runtime.estimation.motion.stamps.parameters import PARAMETERS
from robot_runtime.geometry.se2 import between
from robot_runtime.pipelines.system import Context, System

_SAMPLES = {
    "odometry": "the wheels' samples",
    "imu": "the inertial readings",
    "image": "the camera's frames",
    "bearings": "the sets of bearings",
    "scan": "the scans",
}
_WHEN_TAKEN = "Stamp each when it is taken (the bridge takes `time`)"
_FLAWS = {
    "bunched": "come in bunches and are stamped on arrival, so even time stamps are rebuilt. "
    + _WHEN_TAKEN,
    "jittered": f"have time stamps that jitter, so even ones are rebuilt. {_WHEN_TAKEN}",
    "coarse": "have coarse time stamps, so even ones are rebuilt. Stamp them to a millisecond",
}
_STEP = (
    "have a step in their time stamps: their clock was set, or the recorder paused. Stamp with a "
    "monotonic clock"
)
_DISORDER = (
    "have time stamps that repeat or are out of order, and those are skipped. Send each once and "
    "in order, stamped with a monotonic clock"
)
_OUT_OF_ORDER = ("backward_stamp", "leaping_stamp", "out_of_order")


class ClockDiagnostics:
    """`observe` follows each sample. A problem ends some seconds after its last evidence."""

    def __init__(self, mender: StampMender, context: Context, system: System[Any, Any]) -> None:
        self._mender, self._system = mender, system
        self._rejected, self._odometry = context.rejected, context.odometry
        self._setup = context.diagnostics
        self._stamp = math.nan  # of the last look
        self._elapsed = 0.0  # s, which no step of a clock disturbs
        self._flawed_since: dict[str, float] = {}
        self._rejected_total = 0
        self._counted: Counter[str] = Counter()
        self._skips = {source: deque[float](maxlen=PARAMETERS.skips_to_tell) for source in _SAMPLES}
        self._seen_at: dict[str, float] = {}  # by problem

    @property
    def problems(self) -> tuple[str, ...]:
        since = self._elapsed - PARAMETERS.told_s
        return tuple(problem for problem, at in self._seen_at.items() if at > since)

    @property
    def past_problems(self) -> tuple[str, ...]:
        return tuple(self._seen_at)

    def observe(self, stamp: float) -> None:
        if not math.isfinite(stamp) or abs(stamp - self._stamp) < PARAMETERS.review_s:
            return
        self._stamp = stamp
        self._elapsed += PARAMETERS.review_s
        if (learnt_ms := self._system.calibration().get("delay_ms")) is not None:
            self._setup.learnt_offset = learnt_ms / 1e3 - self._odometry.delay
        for name, stream in self._mender.streams.items():
            flaw, period, silence, *_ = stream.verdict
            if flaw is None or (flaw == "jittered" and silence - period < PARAMETERS.told_jitter_s):
                self._flawed_since.pop(name, None)
            elif (
                self._elapsed - self._flawed_since.setdefault(name, self._elapsed)
                >= PARAMETERS.lasting_s
            ):
                self._tell(stream.source, _FLAWS[flaw])
        if self._rejected.total() != self._rejected_total:
            self._rejected_total = self._rejected.total()
            self._check_skips()

    def _check_skips(self) -> None:
        for source, skips in self._skips.items():
            if self._more(source, "clock_step"):
                self._tell(source, _STEP)
            # Two readings of motion within a millisecond are common, and one is as good as both.
            kinds = _OUT_OF_ORDER + ("repeated_stamp",) * (source not in ("odometry", "imu"))
            if more := sum(self._more(source, kind) for kind in kinds):
                skips.extend([self._elapsed] * more)
                if len(skips) == skips.maxlen and self._elapsed - skips[0] < PARAMETERS.skips_s:
                    self._tell(source, _DISORDER)

    def widened(self, covariance: Matrix, time: float) -> Matrix:
        """A pose may be that of a slightly other instant than its stamp says."""
        sigma = math.hypot(self._mender.sigma, self._setup.offset_sigma)
        if not sigma:
            return covariance
        speed = turn_rate = 0.0
        if self._odometry.measuring:
            window, pose_at = PARAMETERS.rate_window_s, self._odometry.pose_at
            end = min(time + window / 2, self._odometry.time)
            forward, _, turn = between(pose_at(end - window), pose_at(end))
            speed, turn_rate = abs(forward) / window, abs(turn) / window
        along = (speed + PARAMETERS.acceleration_m_s2 * sigma) * sigma
        around = (turn_rate + PARAMETERS.acceleration_rad_s2 * sigma) * sigma
        widened = covariance.copy()
        widened[0, 0] += along**2
        widened[1, 1] += along**2  # sideways too, as the robot may have turned
        widened[5, 5] += around**2
        return widened

    def _more(self, source: str, kind: str) -> int:
        """How many have been counted since the last call."""
        key = f"{source}.{kind}"
        more, self._counted[key] = self._rejected[key] - self._counted[key], self._rejected[key]
        return more

    def _tell(self, source: str, words: str) -> None:
        self._seen_at[f"{_SAMPLES[source]} {words}"] = self._elapsed
