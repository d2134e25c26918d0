"""An odometry CSV."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from robot_runtime.configuration.account import some_of
from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Odometry, Sample, Velocity
from robot_runtime.recording.streams import Stream, Streams, usable_time
from robot_runtime.recording.tables.clocks import SAMPLED
from robot_runtime.recording.tables.columns import POSES, SPEEDS
from robot_runtime.recording.tables.degrees import DegreeCheck
from robot_runtime.recording.tables.stamps import survey
from robot_runtime.recording.tables.table import Table, names_by_shape

POSE_COLUMNS = ("time", *POSES[0])
SPEED_COLUMNS = ("time", *SPEEDS)
FASTEST = 10.0  # m/s that a robot keeps up
ONLY_SPEEDS = "the speeds in {} give the motion, as its pose stays at zero"

# The files that have no header, by the shape of their first row.
_ECHOED = (
    "header.stamp.sec", "header.stamp.nanosec", "frame_id", "child_frame_id", "x", "y", "z",
    "qx", "qy", "qz", "qw", *[""] * 36, "v", "", "", "", "", "omega", *[""] * 36,
)  # fmt: skip
_HEADERLESS = {
    rf"\d+,\d+(,[^,]*){{2}}(,[-+.\w]+){{{len(_ECHOED) - 4}}}": _ECHOED,  # `ros2 topic echo --csv`
    r"[-+.\de]+( [-+.\de]+){7}": ("time", "x", "y", "z", "qx", "qy", "qz", "qw"),  # TUM's
}


def wheel_table(path: Path, topic: str | None = None) -> Table:
    """`topic` chooses, where a bag's exporter has put several in one file."""
    table = _opened(path, topic)
    topics, found = table.columns.topics, table.columns.topic
    if len(topics) > 1 and not table.columns.named:
        raise InputError(
            f"{path} has several topics that could be odometry: {some_of(topics)}. Name the "
            f"wheels' own, as with --set source.topics.odometry={found}."
        )
    if not _forms(table):
        speeds = bool(set(SPEEDS) & set(table.names))
        cure = "Its header must be time,x,y,yaw or time,v,omega, or those of ROS's Odometry"
        table.require(SPEED_COLUMNS if speeds else POSE_COLUMNS, cure)
    _require_one_frame(table)
    clock = table.clock
    if not clock.sure and clock.power == 0 and _forms(table)[0] != SPEEDS:
        clock.sure = _too_fast_for_milliseconds(table)
    return table


def is_wheel_table(path: Path) -> bool:
    try:
        table = _opened(path, None)
    except InputError:
        return False
    return bool(_forms(table) or {"yaw", "omega"} & set(table.names))


def add_wheels(streams: Streams, table: Table) -> None:
    form, *others = _forms(table)
    if SPEEDS in others and only_speeds(
        zip(_wheels(table, form), _wheels(table, SPEEDS), strict=True)
    ):
        form = SPEEDS
        streams.account.assumed.append(ONLY_SPEEDS.format(table.path))
    add_angles(streams, table, "odometry", lambda: _wheels(table, form))


def only_speeds(samples: Iterable[tuple[Sample, Sample]]) -> bool:
    """Some drivers leave the pose of their odometry at zero, and fill in only the speeds."""
    moved = False
    for pose, speed in samples:
        if isinstance(pose, Odometry) and isinstance(speed, Velocity):
            if math.hypot(pose.x, pose.y, pose.yaw) > 0:
                return False
            moved |= math.hypot(speed.forward, speed.turn) > 0
    return moved


def yaw_of(x: float, y: float, z: float, w: float) -> float:
    """Of a quaternion of any length."""
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def add_angles(
    streams: Streams, table: Table, source: str,
    samples: Callable[[], Iterator[Odometry | Velocity | Bearings]],
    field_of_view_deg: float = 360.0,
) -> None:  # fmt: skip
    """A table whose angles must be radians."""
    doubts: list[str] = []
    labelled = {name.removeprefix("derived ") for name in table.columns.units}

    def times() -> Iterator[float]:
        check = DegreeCheck(table.path, field_of_view_deg)
        for sample in samples():
            check.add(sample)
            yield usable_time(sample)
        doubts[:] = check.finish(labelled)

    origin = f"{table.columns.topic} in {table.path}".removeprefix(" in ")
    streams.add(Stream(origin, source, lambda: zip(samples()), survey(times)))
    streams.damage += table.damage() + doubts
    table.account_for(streams.account)


def _opened(path: Path, topic: str | None) -> Table:
    return Table(path, names_by_shape(path, _HEADERLESS), topic)


def _forms(table: Table) -> list[tuple[str, ...]]:
    """Of poses and speeds side by side, those under their plain names come first."""
    plain = set(table.labels) if "time" in table.labels else set()
    return sorted(filter(table.has, (*POSES, SPEEDS)), key=lambda form: not plain >= set(form))


def _require_one_frame(table: Table) -> None:
    """An export of /tf has the rows of every transform, one after the other."""
    if table.has(("child frame",)):
        opening = itertools.islice(table.rows(("child frame",)), SAMPLED)
        if len(frames := sorted({cells[0] for _, cells in opening} - {""})) > 1:
            raise InputError(
                f"{table.path} holds the poses of several frames: {some_of(frames)}. Keep only "
                "the rows of the robot's base, or give the bag itself."
            )


def _too_fast_for_milliseconds(table: Table) -> bool:
    poses = (pose for pose in _wheels(table, _forms(table)[0]) if isinstance(pose, Odometry))
    steps = itertools.islice(itertools.pairwise(poses), SAMPLED)
    strides = [s for a, b in steps if (s := math.hypot(b.x - a.x, b.y - a.y)) > 0]
    return bool(strides) and statistics.median(strides) > FASTEST * table.clock.step / 1e3


def _wheels(table: Table, form: tuple[str, ...]) -> Iterator[Odometry | Velocity]:
    scales = [table.scale(name) for name in form]
    for line, (stamp, *cells) in table.rows(("time", *form)):
        time = table.stamp(stamp, line)
        numbers = [table.number(c, line) * scale for c, scale in zip(cells, scales, strict=True)]
        if "qw" in form:  # a level robot's may be given by z and w alone
            numbers[2:] = [yaw_of(*[0.0, 0.0, *numbers[2:]][-4:])]
        yield Velocity(time, *numbers) if form == SPEEDS else Odometry(time, *numbers)
