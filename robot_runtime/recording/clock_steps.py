"""Finds the streams of a recording whose clock was set while the others' ran on.

By its own stamps, a step forward is like a dropout. But the sensors of one recording end together,
and after a step one of them ends later than the others by just that much.
"""

from collections.abc import Sequence
from typing import NamedTuple

from robot_runtime.recording.tables.stamps import Stamps, Step

END_TOLERANCE = 0.5  # s between the ends of two streams that were stopped together
SAME_STEP = 0.3  # s between two streams' measures of one step: a period or two


class Clocked(NamedTuple):
    stamps: Stamps
    source: str
    shift: float  # that the settings add to its stamps
    leads: bool  # poses are published on its clock


class Correction(NamedTuple):
    """`seconds` are added to a stream's stamps from the step on."""

    step: Step
    seconds: float  # 0: every clock stepped, so they still agree
    own: bool = True  # else the step is that of the leading streams, and its row is not this one's


def corrections(streams: Sequence[Clocked]) -> list[Correction | None]:
    leading = [each for each in streams if each.leads]
    return [_correction(each, [o for o in leading if o.source != each.source]) for each in streams]


def _correction(stream: Clocked, others: list[Clocked]) -> Correction | None:
    step, end = stream.stamps.step, _end(stream)
    steps = [other.stamps.step for other in others]
    if step is None:
        common = steps[0] if steps and all(_same(steps[0], each) for each in steps) else None
        if common and not stream.leads and _explains(common, _end(others[0]) - end):
            return Correction(common, common.seconds, own=False)
        return None
    if all(_same(step, each) for each in steps):
        # In every stream at once, a step forward may as well be a pause of the recorder.
        return Correction(step, 0.0) if step.seconds < 0 else None
    for other in others:
        if not _same(step, other.stamps.step) and _explains(step, end - _end(other)):
            return Correction(step, -step.seconds)
    return None


def _end(stream: Clocked) -> float:
    """The last stamp, as it is written."""
    assert stream.stamps.span is not None
    step = stream.stamps.step
    return (step.last if step else stream.stamps.span[1]) + stream.shift


def _same(one: Step | None, other: Step | None) -> bool:
    if one is None or other is None:
        return False
    tolerance = SAME_STEP + one.period + other.period
    return abs(one.seconds - other.seconds) < tolerance and abs(one.time - other.time) < tolerance


def _explains(step: Step, overhang: float) -> bool:
    """Whether the step is why a stream ends so much later than another."""
    residual = abs(overhang - step.seconds)
    if step.seconds < 0:  # nothing else looks like this one
        return residual < abs(overhang)
    return residual < min(END_TOLERANCE, step.seconds / 3)
