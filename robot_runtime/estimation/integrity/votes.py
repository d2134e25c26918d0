"""Counts the windows in which a sensor and the odometry agree on a motion's sign."""

from robot_runtime.estimation.integrity.parameters import PARAMETERS


class SignVotes:
    def __init__(self) -> None:
        self.balance = 0  # windows that agree, less those that are opposite

    @property
    def proves_opposite(self) -> bool:
        return self.balance <= -PARAMETERS.opposite_windows

    def add(self, sensed: float, reported: float) -> None:
        most = PARAMETERS.trusted_windows
        vote = 1 if sensed * reported > 0 else -1
        self.balance = min(max(self.balance + vote, -most), most)
