"""Rising stamps for rows whose own step backwards, without the loss of a row."""

import itertools

import numpy as np
from numpy.typing import NDArray

from robot_runtime.recording.tables.stamps import STRAYS, find_leaps

Floats = NDArray[np.float64]

OVERTAKEN = 5.0  # s by which a row may be written late
CATCHING_UP = 0.5  # the pace of a clock that waits for stamps which have stepped back
USUAL_PERIOD = 0.1  # s, where the stamps do not tell


def put_in_order(times: Floats, poses: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The rows in the order in which they happened, and a stamp for each in that order.

    Either rows were written out of turn or their stamps are wrong. The wheels tell which: the
    wrong order makes their `poses` (x, y, yaw; NaN if there are none) go to and fro.
    """
    order = np.arange(len(times))
    if len(times) and (np.maximum.accumulate(times) - times).max() <= OVERTAKEN:
        by_stamp = np.argsort(times, kind="stable")
        if not _travel(poses[by_stamp]) > _travel(poses):
            order = by_stamp
    return order, _rising(times[order])


def _travel(poses: Floats) -> float:
    x, y, yaw = np.diff(poses, axis=0).T
    return float(np.hypot(x, y).sum() + np.abs(np.angle(np.exp(1j * yaw))).sum())


def _rising(times: Floats) -> Floats:
    """Changes as few stamps as it can."""
    steps = np.diff(times)
    period = float(np.median(steps[steps > 0])) if (steps > 0).any() else USUAL_PERIOD
    sound = np.ones(len(times), bool)
    leaps = enumerate(sorted(find_leaps(times.tolist())))
    for _, run in itertools.groupby(leaps, lambda pair: pair[1] - pair[0]):
        rows = [row for _, row in run]
        sound[rows] = len(rows) > STRAYS  # so many are no strays: the clock was set back
    if not sound.all():
        pace = period * np.arange(len(times))
        times = np.where(sound, times, pace + np.interp(pace, pace[sound], (times - pace)[sound]))
    stamps = times.copy()
    for row in range(1, len(times)):
        step = times[row] - times[row - 1]
        if step <= 0 or stamps[row - 1] > times[row - 1]:
            earliest = stamps[row - 1] + CATCHING_UP * (
                min(step, period) if step > 1e-4 else period
            )
            stamps[row] = max(times[row], earliest)
    return stamps
