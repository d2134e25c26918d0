"""A CSV file of laser scans, one a row, with the ranges in one cell."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from robot_runtime.messages import Fault, Sample, Scan
from robot_runtime.recording.streams import Stream, Streams
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.table import Table

SCANS = "scans.csv"
SCAN_COLUMNS = ("time", "first_angle", "angle_step", "ranges")


def scan_table(path: Path) -> Table:
    table = Table(path)
    table.require(SCAN_COLUMNS, f"Its header must be {','.join(SCAN_COLUMNS)}")
    return table


def add_scans(streams: Streams, table: Table) -> None:
    def times() -> Iterator[float]:
        for line, (stamp, *angles, _) in table.rows(SCAN_COLUMNS):
            for angle in angles:
                table.number(angle, line)  # so that the file is refused before the run, if at all
            yield table.stamp(stamp, line)

    streams.add(Stream(str(table.path), "scan", lambda: zip(_scans(table)), survey(times)))
    streams.damage += table.damage()
    table.account_for(streams.account)


def scan_cells(scan: Scan) -> tuple[float, float, float, str]:
    """A row that reads back as the same numbers."""
    return scan.time, scan.first_angle, scan.angle_step, " ".join(map(str, scan.ranges.tolist()))


def _scans(table: Table) -> Iterator[Sample]:
    for line, (stamp, first, step, cell) in table.rows(SCAN_COLUMNS):
        time, angles = table.stamp(stamp, line), [table.number(c, line) for c in (first, step)]
        try:
            ranges = np.array(list(map(float, cell.split())))
        except ValueError:
            ranges = np.zeros(0)
        # A sweep of more than a turn is one in degrees.
        if len(ranges) and math.isfinite(angles[0]) and abs(angles[1]) * (len(ranges) - 1) < 7:
            ranges[~((ranges > 0) & np.isfinite(ranges))] = np.nan
            yield Scan(time, angles[0], angles[1], ranges)
        else:
            yield Fault(time, "scan", "bad_line")
