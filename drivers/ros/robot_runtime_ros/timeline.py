"""One rising map from ROS time to the daemon's clock, `time.monotonic`, and back.

The daemon takes no stamp from the future, and none that falls. ROS time steps either way, and in a
simulation it pauses and runs at any rate. The map is piecewise linear and its past never changes,
so samples that were simultaneous stay so, and a pose gets back the very stamp of its sample.
"""

from __future__ import annotations

import bisect
import math
import statistics
from collections import deque
from typing import NamedTuple

from robot_runtime_ros.parameters import NANOSECONDS, PARAMETERS

_LEAST_STEP = 1e-6  # seconds: keeps stamps in order without moving them noticeably


class _Delivery(NamedTuple):
    lag: float  # of the mapped stamp behind `latest`
    stamp: int
    latest: float


class Timeline:
    """`latest` is the last local time at which a sample can have been taken.

    That is its arrival, or, if its stamp is on this computer's wall clock, the exact time. The map
    follows the earliest of these. Simulated time need not keep up with a real sensor, so there the
    map keeps every interval as it is, unless the simulation is faster than life.
    """

    def __init__(self, simulated: bool) -> None:
        self.slope = 1.0  # local seconds in a ROS second
        self.steps_back = 0
        self._simulated = simulated
        self._stamps: list[int] = []
        self._times: list[float] = []
        self._leading = 0  # the last stamp that was led with
        self._led_at = -math.inf
        self._window_end = -math.inf
        self._quickest: _Delivery | None = None  # of this window
        self._quickest_before: _Delivery | None = None
        self._rates: deque[float] = deque(maxlen=PARAMETERS.windows)

    def lead(self, stamp: int, latest: float) -> float | None:
        """Map a stamp of the one topic that defines ROS time. None if it is out of order."""
        if not self._stamps or stamp < self._leading - PARAMETERS.step_back_s * NANOSECONDS:
            self._begin(stamp, latest)
        elif stamp <= self._leading:
            return None
        self._leading, self._led_at = stamp, latest
        return self._place(stamp, latest)

    def follow(self, stamp: int, latest: float) -> float | None:
        """Map a stamp of any other topic. None if it cannot be on the leading topic's clock."""
        if self._leads_at(latest):
            fits = abs(self.skew(stamp)) < PARAMETERS.skew_s
        else:
            fits = bool(self._stamps) and stamp > self._leading
        if not fits or self._local(stamp) > latest + PARAMETERS.newest_stamp_s:
            return None
        return self._place(stamp, latest)

    def skew(self, stamp: int) -> float:
        """Seconds by which a stamp is ahead of the leading topic's last."""
        return (stamp - self._leading) / NANOSECONDS

    @property
    def has_begun(self) -> bool:
        return bool(self._stamps)

    def to_ros(self, time: float) -> int | None:
        """None for a time from before the last step back, or that is forgotten."""
        if not self._times or time < self._times[0]:
            return None
        index = bisect.bisect_right(self._times, time) - 1
        slope = self._slope_after(index)
        return self._stamps[index] + round((time - self._times[index]) / slope * NANOSECONDS)

    def _leads_at(self, time: float) -> bool:
        return time - self._led_at < PARAMETERS.skew_s

    def _begin(self, stamp: int, latest: float) -> None:
        reached = self._times[-1] if self._times else -math.inf
        start = latest
        if self._simulated:
            start = max(latest - PARAMETERS.head_start_s, (reached + latest) / 2)
        self.steps_back += bool(self._stamps)
        self._stamps, self._times = [stamp], [max(start, reached + _LEAST_STEP)]
        self._quickest, self._quickest_before = None, _Delivery(0.0, stamp, latest)
        self._window_end = latest + PARAMETERS.window_s

    def _slope_after(self, index: int) -> float:
        if not 0 <= index < len(self._stamps) - 1:
            return self.slope
        seconds = (self._stamps[index + 1] - self._stamps[index]) / NANOSECONDS
        return (self._times[index + 1] - self._times[index]) / seconds or self.slope

    def _local(self, stamp: int) -> float:
        index = bisect.bisect_right(self._stamps, stamp) - 1
        slope, index = self._slope_after(index), max(index, 0)
        return self._times[index] + slope * (stamp - self._stamps[index]) / NANOSECONDS

    def _place(self, stamp: int, latest: float) -> float:
        paused_for = self._steer(latest) if stamp > self._stamps[-1] else 0.0
        time = self._local(stamp) + paused_for
        index = bisect.bisect_left(self._stamps, stamp)
        if index == len(self._stamps):
            time = max(min(time, latest), self._times[-1] + _LEAST_STEP)
        if self._stamps[index : index + 1] != [stamp]:
            self._stamps.insert(index, stamp)
            self._times.insert(index, time)
        delivery = _Delivery(latest - time, stamp, latest)
        # Of several that the map had to be held back for, the last shows the rate best.
        if self._quickest is None or delivery.lag <= self._quickest.lag:
            self._quickest = delivery
        return time

    def _steer(self, now: float) -> float:
        """At a window's end, choose the slope. Returns the length of a pause that is to be left."""
        quickest, before = self._quickest, self._quickest_before
        if now < self._window_end or quickest is None:
            return 0.0
        self._window_end = now + PARAMETERS.window_s
        self._quickest, self._quickest_before = None, quickest
        if before and quickest.stamp > before.stamp and quickest.latest > before.latest:
            seconds = (quickest.stamp - before.stamp) / NANOSECONDS
            self._rates.append((quickest.latest - before.latest) / seconds)
        self._forget()
        rate = statistics.median(self._rates or [1.0])
        if self._simulated:
            surplus = quickest.lag - PARAMETERS.reserve_s
            self.slope = min(rate * (1 + surplus / PARAMETERS.catch_up_s), 1.0)
        elif quickest.lag > PARAMETERS.longest_lag_s:
            self.slope = rate
            return quickest.lag
        else:
            self.slope = rate * (1 + max(quickest.lag, 0.0) / PARAMETERS.catch_up_s)
        return 0.0

    def _forget(self) -> None:
        old = bisect.bisect_left(self._times, self._times[-1] - PARAMETERS.history_s)
        del self._stamps[:old], self._times[:old]
