"""An odometry CSV."""

from collections.abc import Callable, Iterator
from pathlib import Path

from robot_runtime.messages import Bearings, Odometry, Velocity
from robot_runtime.recording.degrees import DegreeCheck
from robot_runtime.recording.stamps import survey
from robot_runtime.recording.streams import Stream, Streams, usable_time
from robot_runtime.recording.table import Table

POSE_COLUMNS = ("time", "x", "y", "yaw")
SPEED_COLUMNS = ("time", "v", "omega")


def wheel_table(path: Path) -> Table:
    table = Table(path)
    if not table.has(SPEED_COLUMNS):
        speeds = bool({"v", "omega"} & set(table.names))
        cure = "Its header must be time,x,y,yaw or time,v,omega"
        table.require(SPEED_COLUMNS if speeds else POSE_COLUMNS, cure)
    return table


def add_wheels(streams: Streams, table: Table) -> None:
    add_angles(streams, table, "odometry", lambda: _wheels(table))


def add_angles(
    streams: Streams, table: Table, source: str,
    samples: Callable[[], Iterator[Odometry | Velocity | Bearings]],
) -> None:  # fmt: skip
    """A table whose angles must be radians."""

    def times() -> Iterator[float]:
        check = DegreeCheck(table.path)
        for sample in samples():
            check.add(sample)
            yield usable_time(sample)
        check.finish()

    streams.add(Stream(str(table.path), source, lambda: zip(samples()), survey(times)))
    streams.damage += table.damage()


def _wheels(table: Table) -> Iterator[Odometry | Velocity]:
    poses = table.has(POSE_COLUMNS)
    names = POSE_COLUMNS if poses else SPEED_COLUMNS
    scales = [table.scale(name) for name in names[1:]]
    for line, (stamp, *cells) in table.rows(names):
        time = table.stamp(stamp, line)
        numbers = [table.number(c, line) * scale for c, scale in zip(cells, scales, strict=True)]
        yield Odometry(time, *numbers) if poses else Velocity(time, *numbers)
