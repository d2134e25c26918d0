"""CARMEN logs, plain or compressed: the wheels and the front laser."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from robot_runtime.geometry.se2 import wrap
from robot_runtime.messages import Fault, Odometry, Sample, Scan
from robot_runtime.recording.formats import carmen_lines as lines
from robot_runtime.recording.formats.carmen_survey import CarmenSurvey
from robot_runtime.recording.formats.layout import Layout
from robot_runtime.recording.formats.rising import Floats
from robot_runtime.recording.streams import Stream, Streams
from robot_runtime.recording.tables.stamps import Stamps

# Degrees between a SICK's beams, by half their number. Many logs leave the last beam out.
SICK_STEPS = {50: 1.0, 90: 1.0, 100: 0.5, 180: 0.5, 200: 0.25}
# What a SICK reports for no return, in each of its modes: the log's longest range tells which.
SICK_CODES = ((8.18, 8.2), (16.37, 16.39), (32.75, 32.77), (51.0, 51.2), (81.0, 82.0))
LEAST_CLIPPED = 20.0  # m: a longest range of so many whole metres is where the logger clipped
FARTHEST = 80.0  # m, where the log does not say
NEARLY = 0.998  # of the stated limit: the codes for no return lie just under it


class Carmen(Layout):
    """Read twice: once for the stamps and the wheels, and then for the ranges."""

    @functools.cached_property
    def _log(self) -> CarmenSurvey:
        return CarmenSurvey(self.path)

    @functools.cached_property
    def _no_return(self) -> float:
        """The range from which this log's readings are codes for no return."""
        longest = self._log.longest
        if longest >= LEAST_CLIPPED and longest.is_integer():
            return longest
        return next((low for low, high in SICK_CODES if low <= longest <= high), math.inf)

    def cameras(self) -> list[str]:
        return []

    def holds(self) -> str:
        log = self._log
        damage = f" ({log.damage[0]})" if log.damage else ""
        return f"{len(log.scans.rows)} scans and {len(log.wheels)} wheel poses{damage}"

    def settings(self) -> dict[str, Any]:
        names = (f"robot_frontlaser_{name}offset" for name in ("", "side_", "angular_"))
        x, y, yaw = (self._log.parameters.get(name, 0.0) for name in names)
        if not (x or y or yaw) and (mount := self._log.mount()) is not None:
            x, y, yaw = mount.tolist()
        elif "robot_frontlaser_offset" not in self._log.parameters and not (y or yaw):
            return {"pipeline": "wheels"}
        position = [round(x, 3) + 0.0, round(y, 3) + 0.0, 0.0]
        laser = {"position": position, "yaw_deg": round(math.degrees(wrap(yaw)), 2) + 0.0}
        return {"pipeline": "wheels", "laser": laser}

    def note_unused(self) -> None:
        others = sorted(self._log.others.items())
        self.account.leave(self.path, (f"{name.decode()} ({count})" for name, count in others))

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        raise NotImplementedError

    def _has_wheels(self) -> bool:
        return bool(len(self._log.wheels))

    def _has_scans(self) -> bool:
        return bool(len(self._log.scans.rows))

    def _wheels(self) -> Stream:
        def rows() -> Iterator[Sequence[Sample]]:
            yield from ([Odometry(*row.tolist())] for row in self._log.wheels)
            if not self._has_scans():  # among which they would come
                yield from ([_fault(source)] for source in self._log.garbled.values())

        return Stream(f"the odometry in {self.path}", "odometry", rows, _span(self._log.wheels))

    def _add_more(self, streams: Streams) -> None:
        if self._has_scans():
            name = f"the scans in {self.path}"
            streams.add(Stream(name, "scan", self._scans, _span(self._log.scans.rows)))
            if math.isfinite(self._no_return):
                self.account.assumed.append(f"ranges from {self._no_return:g} m mean no return")
            for count in sorted(self._log.bare_counts):
                self.account.assumed.append(
                    f"scans of {count} beams have one every {self._step_deg(count):g} degrees, "
                    "centred on the laser's forward, as their lines give no angles"
                )
        streams.damage += self._log.damage

    def _scans(self) -> Iterator[list[Sample]]:
        log, turn = self._log, 0
        numbers, waiting = log.scans.numbers, dict[int, lines.Line]()
        for number, line in enumerate(lines.read_lines(self.path, []), 1):
            if number in log.garbled:
                yield [_fault(log.garbled[number])]
            elif turn < len(numbers) and line.split(maxsplit=1)[:1] == [log.kind]:
                waiting[number] = lines.parse(line.split())
                while turn < len(numbers) and (due := waiting.pop(int(numbers[turn]), None)):
                    yield [self._scan(float(log.scans.rows[turn, 0]), due)]
                    turn += 1

    def _scan(self, time: float, line: lines.Line) -> Scan:
        (first, step, farthest), ranges = line.optics, line.ranges
        if math.isnan(step):
            step = math.radians(self._step_deg(len(ranges)))
            first = -step * (len(ranges) // 2)
        if not farthest > 0:
            stated = self._log.parameters.get("robot_front_laser_max", 0.0)
            farthest = min(stated, FARTHEST) if stated > 0 else FARTHEST
        limit = min(NEARLY * farthest, self._no_return)
        return Scan(time, first, step, np.where((ranges > 0) & (ranges < limit), ranges, np.nan))

    def _step_deg(self, count: int) -> float:
        """The parameters are often stale, so they count only where they fit the beams."""
        stated = self._log.parameters.get("laser_front_laser_resolution", 0.0)
        view = self._log.parameters.get("laser_front_laser_fov", 0.0)
        view = math.degrees(view) if view < 7 else view
        if stated > 0 and abs(stated * count - view) <= 1.5 * stated:
            return stated
        if count // 2 in SICK_STEPS:
            return SICK_STEPS[count // 2]
        if not view and 90 <= stated * (count - 1) <= 360:
            return stated
        return (view if 0 < view <= 360 else 180.0) / (count - count % 2)


def _fault(source: str) -> Fault:
    return Fault(math.nan, source, "bad_line")


def _span(rows: Floats) -> Stamps:
    return Stamps(set(), (float(rows[0, 0]), float(rows[-1, 0])), len(rows))
