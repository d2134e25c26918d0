"""Checks a sensor's delay by the turns that it sees, apart from any filter."""

from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.turn_match import SEEN_VARIANCE, TurnMatch, TurnMatcher
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics


class TurnCheck:
    """Matches the sensor's turns with the wheels', and reports the delay to `diagnostics`."""

    def __init__(self, odometry: OdometryBuffer, diagnostics: SetupDiagnostics) -> None:
        self._odometry = odometry
        self._diagnostics = diagnostics
        self._matcher = TurnMatcher(MOTION.match_memory)
        self._match: TurnMatch | None = None

    def add_turn(
        self, start: float, end: float, turn: float, variance: float = SEEN_VARIANCE
    ) -> None:
        """The turn between two of the sensor's stamps, or NaN."""
        delay = self._odometry.delay
        self._matcher.add_turn(start - delay, end - delay, turn, variance)
        if self._matcher.learn(self._odometry.rows):
            self._match = self._matcher.match()
        self._diagnostics.check_match(end, self._match)
