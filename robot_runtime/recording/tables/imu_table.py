"""A CSV file of an inertial unit's readings."""

import math
from collections.abc import Iterator, Sequence
from operator import itemgetter, mul
from pathlib import Path

from robot_runtime.configuration.account import some_of
from robot_runtime.errors import InputError
from robot_runtime.messages import Imu
from robot_runtime.recording.streams import Stream, Streams, usable_time
from robot_runtime.recording.tables.clocks import Clock, agree
from robot_runtime.recording.tables.columns import ACCELERATIONS, FLAGS, RATES
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.table import Table, names_by_shape

IMU = "imu.csv"
IMU_COLUMNS = ("time", *RATES, *ACCELERATIONS)
NO_DATA = -1.0  # as the first number of a covariance, in ROS's Imu

_ECHOED = (
    "header.stamp.sec", "header.stamp.nanosec", "frame_id", *[""] * 13, *RATES,
    "angular_velocity_covariance0", *[""] * 8, *ACCELERATIONS,
    "linear_acceleration_covariance0", *[""] * 8,
)  # fmt: skip
_HEADERLESS = {rf"\d+,\d+,[^,]*(,[-+.\w]+){{{len(_ECHOED) - 3}}}": _ECHOED}  # `ros2 topic echo`


def imu_table(path: Path, topic: str | None = None, unnamed: Sequence[str] = ()) -> Table:
    """`topic` chooses, where a bag's exporter has put several in one file.

    `unnamed` are the columns of a format whose files may have no header.
    """
    table = Table(path, unnamed or names_by_shape(path, _HEADERLESS), topic, inertial=True)
    if len(table.columns.topics) > 1 and not table.columns.named:
        raise InputError(
            f"{path} has several inertial units: {some_of(table.columns.topics)}. Name one, as "
            f"with --set source.topics.imu={table.columns.topic}."
        )
    cure = "Its header must be time,wx,wy,wz[,ax,ay,az], or that of ROS's Imu"
    table.require(RATES, cure)
    if set(ACCELERATIONS) & set(table.names):
        table.require(ACCELERATIONS, cure)
    return table


def add_imu(streams: Streams, table: Table, clocks: Sequence[Clock] = ()) -> None:
    """`clocks` are those of the other files, which may have to settle the unit of its stamps."""
    agree([*clocks, table.clock])
    stamps = survey(lambda: map(usable_time, imu_readings(table)))
    origin = f"{table.columns.topic} in {table.path}".removeprefix(" in ")
    streams.add(Stream(origin, "imu", lambda: zip(imu_readings(table)), stamps))
    streams.damage += table.damage()
    table.account_for(streams.account)


def imu_cells(sample: Imu) -> tuple[object, ...]:
    """A row that reads back as the same numbers."""
    return sample.time, *sample.rates, *(sample.accelerations or ("", "", ""))


def imu_readings(table: Table) -> Iterator[Imu]:
    """Rates that the row does not give are NaN, which the pipeline counts and skips."""
    names = [name for name in (*RATES, *ACCELERATIONS, *FLAGS) if name in table.names]
    scales = [table.scale(name) for name in names]
    # A column that the file lacks is read from one more cell, which is NaN.
    wanted = (*RATES, *ACCELERATIONS, *FLAGS)
    pick = itemgetter(*(names.index(name) if name in names else -1 for name in wanted))
    for line, (stamp, *cells) in table.rows(("time", *names)):
        numbers = map(mul, table.numbers(cells, line), scales)
        wx, wy, wz, x, y, z, rates_flag, accelerations_flag = pick((*numbers, math.nan))
        rates = (math.nan, math.nan, math.nan) if rates_flag == NO_DATA else (wx, wy, wz)
        absent = accelerations_flag == NO_DATA or all(map(math.isnan, (x, y, z)))
        yield Imu(table.stamp(stamp, line), rates, None if absent else (x, y, z))
