"""Stamps as they are written, to seconds: dates, and counts of s, ms, µs or ns."""

import itertools
import math
import re
import statistics
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from decimal import Decimal

POWERS = {"s": 0, "sec": 0, "seconds": 0, "ms": 3, "us": 6, "µs": 6, "μs": 6, "ns": 9}
SAMPLED, ENOUGH = 200, 20  # stamps that a unit is judged by: at most, and to doubt seconds
EPOCH = (9e8, 4.2e9)  # seconds since 1970, from 1998 to 2103
SLOW = 2.0  # s between the rows of a sensor, at most, as a rule

_DATE = re.compile(
    r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)[T _-]+(\d\d?)[-:_.]?(\d\d)[-:_.]?(\d\d)(?:[.,_-]?(\d+))?"
    r"\s*(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)


def date_seconds(text: str, within: bool = False) -> str | None:
    """The seconds since 1970 of a date that begins with its year, with every digit that it has.

    One without a zone is taken as UTC. `within` looks for it in a longer text.
    """
    found = _DATE.search(text) if within else _DATE.fullmatch(text)
    if not found:
        return None
    year, month, day, hour, minute, second = map(int, found.groups()[:6])
    fraction, sign, hours, minutes = found.groups("0")[6:]
    try:
        whole = int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError:
        return None
    zone = (int(hours) * 3600 + int(minutes) * 60) * (-1 if sign == "-" else 1)
    return str(whole - zone + Decimal(f"0.{fraction}"))


class Clock:
    """The unit of one file's stamps: as declared, or else by their size and their pace."""

    def __init__(self, numbers: Callable[[], Iterator[float]], declared: int | None = None) -> None:
        self._numbers = numbers
        self.power, self.sure = declared or 0, declared is not None
        self.step = 0.0  # the usual one, in the file's unit; 0 if there are too few to say
        self._declared = self.sure
        if not self.sure:
            self._judge()
        self._doubted = not self.sure

    def assumption(self, owner: object) -> list[str]:
        """Nothing if the unit is declared, or is plainly seconds."""
        if self._declared or not (self.power or self._doubted):
            return []
        unit = {0: "", 3: "milli", 6: "micro", 9: "nano"}[self.power]
        return [f"the stamps of {owner} are {unit}seconds, by their size and their pace"]

    def seconds(self, text: str) -> float:
        """Rounded once, so that every unit gives the same float."""
        number = float(text)
        if self.power == 0 or not math.isfinite(number) or number == 0:
            return number
        return float(Decimal(text).scaleb(-self.power))

    def duration(self) -> float:
        first = last = 0.0
        for index, last in enumerate(filter(math.isfinite, self._numbers())):
            first = first if index else last
        return (last - first) / 10.0**self.power

    def _judge(self) -> None:
        finite = filter(math.isfinite, itertools.islice(self._numbers(), 100 * SAMPLED))
        stamps = [stamp for stamp, _ in itertools.islice(itertools.groupby(finite), SAMPLED)]
        steps = [late - early for early, late in itertools.pairwise(stamps) if late > early]
        size = abs(statistics.median_low(stamps or [0.0]))
        step = statistics.median_low(steps) if len(steps) > 1 else 0.0
        many = len(stamps) >= ENOUGH
        for power in (0, 3, 6, 9):
            # A clock that counts from its computer's start may reach a date's size in another unit.
            paced = step / 10**power <= (10 if power and many else 600)
            counted = power == 0 or not 0 < step < 1  # no sensor is as quick as that
            if EPOCH[0] <= size / 10**power <= EPOCH[1] and paced and counted:
                self.power, self.sure = power, True
                return
        self.step = step
        if step > 1e3 * SLOW or (size > 1e11 and not step):
            self.power = 6 if 0 < step <= 1e6 * SLOW else 9
            either = 1e5 * SLOW < step <= 1e6 * SLOW  # slow in µs, or quick in ns
            self.sure = not step or (many and not either)
        elif step:
            self.sure = step < SLOW or not many


def agree(clocks: Iterable[Clock]) -> None:
    """Rows 40 apart may be slow seconds or quick milliseconds: the other files tell which.

    The frames' clock comes last.
    """
    clocks = list(clocks)
    sure = next((clock for clock in clocks if clock.sure), None)
    for clock in clocks:
        if clock.sure:
            continue
        if sure is None:
            # In milliseconds, frames under 10 apart would come at over 100 Hz.
            clock.power = clock.power or (3 if clocks[-1].step >= 10 else 0)
        elif not clock.step:
            clock.power = sure.power
        else:
            counts = clock.duration() * 10**clock.power
            longest = math.sqrt(1e3) * max(sure.duration(), 1.0)
            clock.power = next((power for power in (0, 3, 6) if counts / 10**power <= longest), 9)
        clock.sure = True
