"""Says why the camera does not constrain the pose, when that lasts."""

from collections import deque
from collections.abc import Mapping

from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.pipelines.parameters import PARAMETERS


class CameraDiagnostics:
    """`reasons` has the words for each way in which a frame can fail."""

    def __init__(self, reasons: Mapping[str, str], odometry: OdometryBuffer) -> None:
        self._reasons = reasons
        self._odometry = odometry
        self._recent: deque[str | None] = deque(maxlen=PARAMETERS.failures_to_report)
        self._past: dict[str, None] = {}  # as an ordered set
        self.problems: tuple[str, ...] = ()

    @property
    def past_problems(self) -> tuple[str, ...]:
        return tuple(self._past)

    def note_frame(self, failure: str | None) -> None:
        self._recent.append(failure)
        if failure is None:
            self.problems = ()
            return
        lasting = len(self._recent) == self._recent.maxlen and None not in self._recent
        # The frames that it takes to start tracking again do not change the reason.
        if lasting and (not self.problems or len(set(self._recent)) == 1):
            self.report(failure)

    def report(self, reason: str) -> None:
        if reason not in self._reasons:
            return
        has_wheels = self._odometry.period > 0
        effect = "falls back to the wheels" if has_wheels else "is a guess, as there are no wheels"
        self.problems = (f"{self._reasons[reason]}: the pose {effect}",)
        self._past[self.problems[0]] = None
