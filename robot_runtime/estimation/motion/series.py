"""The last few seconds of some numbers, to be read at any stamp."""

import bisect
import math
import operator
from collections import deque

from robot_runtime.estimation.motion.parameters import PARAMETERS

Values = tuple[float, ...]


class RateWindow:
    """Rates over the last few steps. Stamps bunch up, so the gap between two gives no rate."""

    def __init__(self) -> None:
        self._steps: deque[Values] = deque(maxlen=1000)  # each begins with its seconds

    def clear(self) -> None:
        self._steps.clear()

    def rates_after(self, step: Values, seconds: float) -> Values:
        """Take a step, which may be as long as the window by itself."""
        steps, window = self._steps, PARAMETERS.rate_window_s / 2
        steps.append((seconds, *step))
        span = sum([each[0] for each in steps])
        while span - steps[0][0] >= window:
            span -= steps.popleft()[0]
        span, *sums = map(sum, zip(*steps, strict=True))
        return tuple([total / max(span, window / 4) for total in sums])


class Series:
    """Values are interpolated between entries, and held beyond the first and the last."""

    def __init__(self, width: int) -> None:
        self._times: list[float] = []
        self._values: list[Values] = []
        self.end = -math.inf  # the last entry's stamp
        self.last: Values = (0.0,) * width

    def add(self, time: float, values: Values) -> None:
        """Stamps must rise."""
        times = self._times
        times.append(time)
        self._values.append(values)
        if len(times) > 2 and times[1] < self.end - 2 * PARAMETERS.buffer_s:
            old = bisect.bisect_left(times, self.end - PARAMETERS.buffer_s) - 1
            del times[:old], self._values[:old]
        self.end, self.last = time, values

    def accumulate(self, time: float, steps: Values) -> None:
        """Add an entry that is greater than the last by `steps`."""
        self.add(time, tuple(map(operator.add, self.last, steps)))

    @property
    def start(self) -> float:
        return self._times[0] if self._times else math.inf

    def covers(self, start: float, end: float) -> bool:
        return self.start <= start and end <= self.end

    def at(self, time: float) -> Values:
        if time >= self.end:
            return self.last
        index = bisect.bisect_right(self._times, time)
        if index == 0:
            return self._values[0]
        earlier, later = self._times[index - 1], self._times[index]
        if time == earlier:
            return self._values[index - 1]
        share = (time - earlier) / (later - earlier)
        pairs = zip(self._values[index - 1], self._values[index], strict=True)
        return tuple([before + share * (after - before) for before, after in pairs])

    def change(self, start: float, end: float) -> Values:
        return tuple(map(operator.sub, self.at(end), self.at(start)))
