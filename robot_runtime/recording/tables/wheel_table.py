"""An odometry CSV."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from robot_runtime.messages import Bearings, Odometry, Velocity
from robot_runtime.recording.streams import Stream, Streams, usable_time
from robot_runtime.recording.tables.clocks import SAMPLED
from robot_runtime.recording.tables.degrees import DegreeCheck
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.table import Table

POSE_COLUMNS = ("time", "x", "y", "yaw")
SPEED_COLUMNS = ("time", "v", "omega")
FASTEST = 10.0  # m/s that a robot keeps up


def wheel_table(path: Path) -> Table:
    table = Table(path)
    if not table.has(SPEED_COLUMNS):
        speeds = bool({"v", "omega"} & set(table.names))
        cure = "Its header must be time,x,y,yaw or time,v,omega"
        table.require(SPEED_COLUMNS if speeds else POSE_COLUMNS, cure)
    clock = table.clock
    if not clock.sure and clock.power == 0 and _has_poses(table):
        clock.sure = _too_fast_for_milliseconds(table)
    return table


def add_wheels(streams: Streams, table: Table) -> None:
    add_angles(streams, table, "odometry", lambda: _wheels(table))


def add_angles(
    streams: Streams, table: Table, source: str,
    samples: Callable[[], Iterator[Odometry | Velocity | Bearings]],
    field_of_view_deg: float = 360.0,
) -> None:  # fmt: skip
    """A table whose angles must be radians."""
    doubts: list[str] = []

    def times() -> Iterator[float]:
        check = DegreeCheck(table.path, field_of_view_deg)
        for sample in samples():
            check.add(sample)
            yield usable_time(sample)
        doubts[:] = check.finish(table.units)

    streams.add(Stream(str(table.path), source, lambda: zip(samples()), survey(times)))
    streams.damage += table.damage() + doubts


def _has_poses(table: Table) -> bool:
    """Of poses and speeds side by side, those under their plain names come first."""
    plain = set(table.labels)
    only_speeds_plain = plain >= set(SPEED_COLUMNS) and not plain >= set(POSE_COLUMNS)
    return table.has(POSE_COLUMNS) and not only_speeds_plain


def _too_fast_for_milliseconds(table: Table) -> bool:
    poses = (pose for pose in _wheels(table) if isinstance(pose, Odometry))
    steps = itertools.islice(itertools.pairwise(poses), SAMPLED)
    strides = [s for a, b in steps if (s := math.hypot(b.x - a.x, b.y - a.y)) > 0]
    return bool(strides) and statistics.median(strides) > FASTEST * table.clock.step / 1e3


def _wheels(table: Table) -> Iterator[Odometry | Velocity]:
    poses = _has_poses(table)
    names = POSE_COLUMNS if poses else SPEED_COLUMNS
    scales = [table.scale(name) for name in names[1:]]
    for line, (stamp, *cells) in table.rows(names):
        time = table.stamp(stamp, line)
        numbers = [table.number(c, line) * scale for c, scale in zip(cells, scales, strict=True)]
        yield Odometry(time, *numbers) if poses else Velocity(time, *numbers)
