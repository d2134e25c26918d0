"""One pass over a CARMEN log, which keeps everything but the ranges."""

import contextlib
import math
from array import array
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from robot_runtime.geometry.se2 import wrap
from robot_runtime.recording.formats import carmen_lines as lines
from robot_runtime.recording.formats.reversing import with_reversing
from robot_runtime.recording.formats.rising import USUAL_PERIOD, Floats, put_in_order

SCAN_GAP = 1.0  # s without a scan, in which ODOM lines give the wheels
AGREED = (0.3, 0.1)  # m and radians between two records of the same wheels
RIGID = 0.01  # m and radians by which a laser's mount may seem to move
FARTHEST_MOUNT = 3.0  # m

_PARAMETERS = (b"robot_front", b"laser_front")


@dataclass(frozen=True)
class Track:
    """The sound lines of one kind, in the order in which they happened."""

    numbers: NDArray[np.int64]
    rows: Floats  # time, x, y, yaw
    restamped: int


class CarmenSurvey:
    """`kind` is the message that the scans are taken from, as a log may hold each in three."""

    def __init__(self, path: Path) -> None:
        self.damage: list[str] = []
        self.parameters: dict[str, float] = {}
        self.garbled: dict[int, str] = {}  # by line number: whose fault it counts as
        self.longest = 0.0  # of the ranges
        self.others: Counter[bytes] = Counter()  # the messages that are passed over
        self._beams: dict[bytes, set[int]] = {name: set() for name in lines.LASERS}
        self._tables = {name: array("d") for name in (lines.ODOM, *lines.LASERS)}
        self._speeds = array("d")  # line number and speed
        self._mounts: dict[bytes, Floats] = {}  # the least and the most of x, y and yaw
        for number, line in enumerate(lines.read_lines(path, self.damage), 1):
            self._take(number, line.split())
        most = max(len(self._tables[name]) for name in lines.LASERS)
        self.kind = next(name for name in lines.LASERS if 2 * len(self._tables[name]) >= most)
        self.bare_counts = self._beams[self.kind]  # of the beams in scans that give no angles
        spare = (name for name in lines.LASERS if name != self.kind)
        self.others += Counter({name: len(self._tables[name]) // 6 for name in spare})
        self.scans, odom = self._tracks()
        numbers, speeds = np.array(self._speeds).reshape(-1, 2).T
        speeds = speeds[np.searchsorted(numbers, odom.numbers)]
        self.wheels, metres = with_reversing(self._wheels(odom.rows), odom.rows[:, 0], speeds)
        if metres:
            self.damage.append(
                f"{path}: {metres:.1f} m of reversing were logged as forward, and were turned round"
            )
        if self.garbled:
            self.damage.append(
                f"{path}: {len(self.garbled)} garbled lines were skipped, the first being line "
                f"{min(self.garbled)}"
            )
        if moved := self.scans.restamped or (not len(self.scans.rows) and odom.restamped):
            self.damage.append(f"{path}: {moved} stamps were out of step, and were moved")

    def mount(self) -> Floats | None:
        """The laser's x, y and yaw on the robot, if every line has it in the same place."""
        if (bounds := self._mounts.get(self.kind)) is None:
            return None
        rigid = (
            np.ptp(bounds, axis=0).max() < RIGID and np.abs(bounds[:, :2]).max() < FARTHEST_MOUNT
        )
        return bounds.mean(axis=0) if rigid else None

    def _take(self, number: int, words: list[bytes]) -> None:
        if not words or words[0].startswith(b"#"):
            return
        name = words[0]
        if name == b"PARAM" and len(words) > 2 and words[1].startswith(_PARAMETERS):
            with contextlib.suppress(ValueError):  # many are words
                if math.isfinite(value := float(words[2])):
                    self.parameters.setdefault(words[1].decode(), value)
        elif name in self._tables:
            try:
                self._keep(number, name, lines.parse(words))
            except ValueError:
                self.garbled[number] = "odometry" if name == lines.ODOM else "scan"
        elif not lines.MESSAGE_NAME.fullmatch(name):
            self.garbled[number] = "scan"
        elif name != b"PARAM":
            self.others[name] += 1

    def _keep(self, number: int, name: bytes, line: lines.Line) -> None:
        self._tables[name].extend((number, *line.stamps, *line.robot))
        if name == lines.ODOM:
            self._speeds.extend((number, line.speed if math.isfinite(line.speed) else 0.0))
        elif math.isnan(line.optics[1]):
            self._beams[name].add(len(line.ranges))
        self.longest = float(np.fmax.reduce(line.ranges, initial=self.longest))
        if math.isfinite(sum(line.laser)):
            x, y, yaw = (a - b for a, b in zip(line.laser, line.robot, strict=True))
            cos, sin = math.cos(line.robot[2]), math.sin(line.robot[2])
            # The yaw is cut where no laser points, rather than straight back.
            mount = cos * x + sin * y, cos * y - sin * x, wrap(yaw - 0.4) + 0.4
            least, most = self._mounts.setdefault(name, np.array([mount, mount]))
            np.minimum(least, mount, out=least)
            np.maximum(most, mount, out=most)

    def _tracks(self) -> list[Track]:
        tables = [np.array(self._tables[name]).reshape(-1, 6) for name in (self.kind, lines.ODOM)]
        self._tables.clear()
        # Converters leave the sender's stamp, or both, at zero or round them away.
        leading = tables[0] if len(tables[0]) else tables[1]
        clock = next((n for n in (1, 2) if 2 * len(np.unique(leading[:, n])) > len(leading)), 0)
        if not clock and len(leading):
            self.damage.append(f"the log has no usable stamps: a line is taken as {USUAL_PERIOD} s")
        tracks = []
        for table in tables:
            own = table[:, clock] * (1.0 if clock else USUAL_PERIOD)
            order, times = put_in_order(own, table[:, 3:])
            rows, moved = np.column_stack([times, table[order, 3:]]), times != own[order]
            tracks.append(Track(table[order, 0].astype(np.int64), rows, int(moved.sum())))
        return tracks

    def _wheels(self, odom: Floats) -> Floats:
        """A scan's own reading of the wheels fits it best, whatever is wrong with the stamps."""
        own = self.scans.rows
        if not len(own) or self.kind == b"RAWLASER1":
            return odom
        if not len(odom):
            return own
        if not np.ptp(own[:, 1:], axis=0).any():
            return odom
        apart = odom[np.searchsorted(odom[:, 0], own[:, 0]).clip(max=len(odom) - 1)] - own
        if not (apart := apart[np.abs(apart[:, 0]) < SCAN_GAP]).size:
            return own
        distance, turn = np.hypot(*apart.T[1:3]), np.abs(np.angle(np.exp(1j * apart[:, 3])))
        if (np.percentile([distance, turn], 75, axis=1) > AGREED).any():
            # A mapper has been at work. Where it left a line two poses, the second is raw.
            return own if self.mount() is None else odom
        edges = np.concatenate([[-np.inf], own[:, 0], [np.inf]])
        after = np.searchsorted(edges, odom[:, 0])
        alone = np.minimum(edges[after] - odom[:, 0], odom[:, 0] - edges[after - 1]) > SCAN_GAP / 4
        rows = np.vstack([own, odom[alone & (edges[after] - edges[after - 1] > SCAN_GAP)]])
        return np.asarray(rows[np.argsort(rows[:, 0])])
