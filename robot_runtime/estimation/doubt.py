"""Notices a view that fits nothing: the robot has been carried."""

import math

PATIENCE = 0.8  # s of strange frames after which the pose is not to be trusted
STRIDE = 0.3  # metres driven under them after which the old view will not come back


class ViewDoubt:
    """While the robot stands, it may only be that something stands round it."""

    def __init__(self) -> None:
        self._since = math.inf, math.inf  # the stamp and odometer of the first strange frame
        self.frames = 0  # strange ones in a row
        self.lost = self.for_good = False

    def note_strange(self, stamp: float, odometer: float) -> None:
        self._since = min(self._since, (stamp, odometer))
        self.frames += 1
        self.lost = self.frames > 2 and stamp - self._since[0] > PATIENCE
        self.for_good = self.lost and odometer - self._since[1] > STRIDE

    def clear(self) -> None:
        self._since, self.frames = (math.inf, math.inf), 0
        self.lost = self.for_good = False
