"""Detects that the robot has been carried, by a run of frames that no small motion explains."""

import math

from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine


class KidnapDetector:
    """Counts unexplained frames. Once `confirmed`, the old view is not expected to come back."""

    def __init__(self, tracking: TrackingStateMachine) -> None:
        self._tracking = tracking
        self.clear()

    def clear(self) -> None:
        self.failures = 0  # unexplained frames in a row
        self.first_stamp = math.inf  # of those frames
        self._first_odometer = math.inf
        self.confirmed = False
        self._tracking.clear_suspicion()

    def note_failure(self, stamp: float, odometer: float) -> None:
        if stamp < self.first_stamp:
            self.first_stamp, self._first_odometer = stamp, odometer
        self.failures += 1
        lasting = self.failures > 3  # a skid in a fast turn leaves fewer frames unexplained
        self._tracking.suspect_kidnap(stamp, contradicted=lasting)
        elapsed = stamp - self.first_stamp
        driving = odometer - self._first_odometer >= PARAMETERS.kidnap_driving_m
        needed = PARAMETERS.kidnap_driving_s if driving else PARAMETERS.kidnap_standing_s
        self.confirmed = lasting and elapsed >= needed
