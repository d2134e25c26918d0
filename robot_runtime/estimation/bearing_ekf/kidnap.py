"""Notices a view that fits nothing: the robot has been carried."""

import math

# The old view will not come back after strange frames for so many seconds and metres.
DRIVING, STANDING = (0.6, 0.2), (4.0, 0.0)


class KidnapDetector:
    """While the robot stands, it may only be that something stands round it."""

    def __init__(self) -> None:
        self.since = math.inf, math.inf  # the stamp and odometer of the first strange frame
        self.failures = 0  # strange ones in a row
        self.lost = self.confirmed = False

    @property
    def first_stamp(self) -> float:
        return self.since[0]

    def note_failure(self, stamp: float, odometer: float) -> None:
        self.since = min(self.since, (stamp, odometer))
        self.failures += 1
        elapsed, driven = stamp - self.since[0], odometer - self.since[1]
        self.lost = self.failures > 1
        self.confirmed = self.failures > 3 and any(
            elapsed >= seconds and driven >= metres for seconds, metres in (DRIVING, STANDING)
        )

    def clear(self) -> None:
        self.since, self.failures = (math.inf, math.inf), 0
        self.lost = self.confirmed = False
