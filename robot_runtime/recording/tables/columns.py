"""What the labels of a header mean: the one table of the names that people and exporters use."""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from robot_runtime.recording.tables.clocks import POWERS

LONGEST_LABEL = 200  # characters

_DEGREE = math.pi / 180
_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_ANGLES = {"rad": 1.0, "radians": 1.0, "deg": _DEGREE, "degrees": _DEGREE, "°": _DEGREE}
_ANGLES["\udcb0"] = _DEGREE  # as Windows' code pages write °
_TIMES: dict[str, float] = {**POWERS, "\udcb5s": 6}


GRAVITY = 9.80665  # m/s² in the unit g
_SQUARED = ("/s^2", "/s2", "/s²", "/s/s", "/s**2", "/sec^2", " s^-2", "_s2", "_s_2", "ps2", "ss")
_ACCELERATIONS = {"g": GRAVITY, "mg": GRAVITY / 1000} | {f"m{per}": 1.0 for per in _SQUARED}


def _rates(units: dict[str, float]) -> dict[str, float]:
    pers = ("/s", "/sec", " s^-1", "_s", "ps", "")
    return {unit + per: size for unit, size in units.items() for per in pers}


class _Alias(NamedTuple):
    """Two patterns, in which _ stands for any of `_./-` and a space."""

    whole: str  # the label
    field: str = ""  # the end of the label, after the name of a topic
    units: dict[str, float] = {}  # noqa: RUF012


_POSE, _TWIST = "(pose_|transform_)*", "(twist_)*"
_TURN = "(orientation|rotation)"
_NANOSECONDS = "(nsec|nanosec|nanosecond)s?"
_FIRST = r"_?(0|\[0(;0)?\])"  # of an array
ALIASES = {
    "time": _Alias("t|time|stamp|time_?stamp|(ros|rosbag|bag|log|unix)_?time(stamp)?", "", _TIMES),
    "seconds": _Alias("((time|stamp|timestamp)_)?(sec|second)s?"),
    "nanoseconds": _Alias(f"((time|stamp|timestamp)_)?{_NANOSECONDS}"),
    "header time": _Alias("", "header_stamp(_secs?)?", _TIMES),
    "header nanoseconds": _Alias("", f"header_stamp_{_NANOSECONDS}"),
    **{
        axis: _Alias(
            f"((p|t|pos|pose|odom|odometry)_?)?{axis}|{axis}_(pos|position|odom)",
            f"{_POSE}(position|translation)_{axis}",
            _LENGTHS,
        )
        for axis in "xyz"
    },
    "yaw": _Alias("((pose|odom|odometry)_)?(yaw|theta)", "", _ANGLES),
    **{
        f"q{axis}": _Alias(f"(q|quat|quaternion|ori|orient|rot)_?{axis}", f"{_POSE}{_TURN}_{axis}")
        for axis in "xyzw"
    },
    "derived yaw": _Alias("", f"{_POSE}{_TURN}_yaw", _ANGLES),  # PlotJuggler's, of the quaternion
    "v": _Alias("v|lin(ear)?_vel(ocity)?(_x)?|(vel_)?lin_x", f"{_TWIST}linear_x", _rates(_LENGTHS)),
    "omega": _Alias(
        "omega|yaw_rate|ang(ular)?_vel(ocity)?(_z)?|(vel_)?ang_z",
        f"{_TWIST}angular_z",
        _rates(_ANGLES),
    ),
    **{
        f"w{axis}": _Alias(
            f"(imu_)?((w|g|gyro?|gyroscope|omega|rate|w_rs_s|ang(ular)?_?(vel(ocity)?|rate))_?{axis}"
            f"|{axis}_?gyro)",
            f"angular_velocity_{axis}",
            _rates(_ANGLES) | {"dps": _DEGREE},
        )
        for axis in "xyz"
    },
    **{
        f"a{axis}": _Alias(
            f"(imu_)?((a|a_rs_s|(lin(ear)?_?)?acc(el(eration|erometer)?)?)_?{axis}|{axis}_?acc(el)?)",
            f"linear_acceleration_{axis}",
            _ACCELERATIONS,
        )
        for axis in "xyz"
    },
    "rates flag": _Alias("", f"angular_velocity_covariance{_FIRST}"),
    "accelerations flag": _Alias("", f"linear_acceleration_covariance{_FIRST}"),
    "child frame": _Alias("", "child_frame_id"),
    "bearing": _Alias("bearing", "", _ANGLES),
    "omni": _Alias("omni|image|file|filename|path"),
    **{name: _Alias(name) for name in ("id", "left", "right", "ranges")},
}

# The columns that give the wheels, best first.
POSES = (
    ("x", "y", "yaw"),
    ("x", "y", "qx", "qy", "qz", "qw"),
    ("x", "y", "qz", "qw"),
    ("x", "y", "derived yaw"),
)
SPEEDS = ("v", "omega")
# Those of an inertial unit. A flag is the number by which ROS says that there is no such data.
RATES, ACCELERATIONS = ("wx", "wy", "wz"), ("ax", "ay", "az")
FLAGS = ("rates flag", "accelerations flag")
_INERTIAL = {*RATES, *ACCELERATIONS, *FLAGS}
# Those that give the time, best first. A header's stamp tells when, and the others when it came.
_STAMPS: tuple[tuple[str, ...], ...] = (
    ("header time", "header nanoseconds"),
    ("header time",),
    ("seconds", "nanoseconds"),
    ("time",),
)

# One exporter gives each of these a column, and then lists its fields under their bare names.
_NESTED = {
    "stamp": ("secs", "nsecs"),
    **dict.fromkeys(("position", "translation", "linear", "angular"), ("x", "y", "z")),
    **dict.fromkeys(("angular_velocity", "linear_acceleration"), ("x", "y", "z")),
    **dict.fromkeys(("orientation", "rotation"), ("x", "y", "z", "w")),
}
_BRACKETED = re.compile(r"(.+?)[ _]*[(\[](.+)[)\]]")
_SEPARATORS = str.maketrans("./- ", "____")

# Words in a topic's name that tell the wheels' own odometry from an estimate or a reference.
_WHEELS = re.compile(r"wheel|encoder|diff_?drive|controller|rosaria|raw|unfiltered", re.IGNORECASE)
_ESTIMATES = re.compile(
    r"(?<!un)filter|[eu]kf|fus(ed|ion)|combined|gps|gnss|visual|slam|lidar|laser|scan|rf2o|icp|"
    r"camera|zed|t265|rtabmap|truth|amcl|mocap|vicon|global|(?<![a-z])(v|vi|li)o(?![a-z])|"
    r"(?<![a-z])(gt|map|pf|imu)(?![a-z])",
    re.IGNORECASE,
)


_Held = dict[str, dict[str, tuple[int, str]]]  # by topic and name: the column, and its unit


class Meaning(NamedTuple):
    name: str
    topic: str
    unit: str


def wheels_first(topics: Iterable[str]) -> list[str]:
    """By how likely each is to be the wheels' own odometry."""

    def rank(name: str) -> tuple[bool, bool, bool, int]:
        return (
            bool(_ESTIMATES.search(name)),
            not _WHEELS.search(name),
            "odom" not in name,
            len(name),
        )

    return sorted(topics, key=rank)


@functools.lru_cache(20_000)
def meanings(label: str) -> tuple[Meaning, ...]:
    """Of a label in lower case. `time_sec` has two: a time, and the whole seconds of one."""
    if len(label) > LONGEST_LABEL or not re.match(r"[_./]*[a-z]", label):
        return ()
    gaps = [gap.start() for gap in re.finditer("[ _]", label)][-2:]  # as in omega_deg_s
    splits = [(label, ""), *((label[:gap], label[gap + 1 :]) for gap in gaps)]
    if found := _BRACKETED.fullmatch(label):
        splits.append((found[1], found[2].strip()))
    taken = []
    for stem, unit in splits:
        for name, alias in ALIASES.items():
            if (not unit or unit in alias.units) and (topic := _topic(alias, stem)) is not None:
                taken.append(Meaning(name, topic, unit))
    return tuple(taken)


def _topic(alias: _Alias, stem: str) -> str | None:
    """What stands before the alias, which may be nothing. None if the stem does not end in it."""
    joined = stem.translate(_SEPARATORS)
    if alias.whole and re.fullmatch(f"_*({alias.whole})", joined):
        return ""
    pattern = f"_*(field_|msg_)?((?P<topic>.*?)_)??{alias.field}"
    if not (alias.field and (found := re.fullmatch(pattern, joined))):
        return None
    return stem[: found.end("topic")] if found["topic"] else ""


class Columns:
    """The plain name of each column. Of a file with several topics, one topic's columns get one."""

    def __init__(
        self, labels: Sequence[str], topic: str | None = None, headers: bool = True,
        inertial: bool = False,
    ) -> None:  # fmt: skip
        """Without `headers`, the stamps in the headers of ROS's messages are passed over.

        `inertial` looks for an inertial unit, whose `angular_velocity_z` is not the wheels' omega.
        """
        self.names = _unnested(labels)
        held = _by_topic(self.names, inertial)
        self.topics = _topics(held, [(RATES,)] if inertial else [POSES, (SPEEDS,)])
        """Those that could be the sensor, the likeliest first."""
        asked = (topic or "").lower().strip("/")
        self.named = next((each for each in held if each.strip("/") == asked), "")
        self.topic = self.named or next(iter(self.topics), "")
        own = held[self.topic]
        self.own = [index for index, _ in own.values()]

        timed = held[""] | own
        stamps = (each for each in _STAMPS if headers or "header time" not in each)
        stamp = next((each for each in stamps if timed.keys() >= set(each)), ())
        self.by_header = "header time" in stamp
        self.fraction = timed[stamp[-1]][0] if stamp[1:] else None
        """The column of the nanoseconds that belong to the time."""
        chosen = {name: own[name] for name in own if not any(name in each for each in _STAMPS)}
        if stamp:
            chosen["time"] = timed[stamp[0]]
            if stamp != ("time",):  # a column called time is then that of the arrival
                self.names = ["" if name == "time" else name for name in self.names]
        for name, (index, _) in chosen.items():
            self.names[index] = name
        self.units = {name: ALIASES[name].units[unit] for name, (_, unit) in chosen.items() if unit}


def _by_topic(labels: Sequence[str], inertial: bool) -> _Held:
    """Of two labels that mean the same, the plain one counts, or else the first."""
    held: _Held = {"": {}}
    for index, label in sorted(enumerate(labels), key=lambda each: each[1] not in ALIASES):
        for meaning in meanings(label):
            is_stamp = any(meaning.name in each for each in _STAMPS)
            if is_stamp or (meaning.name in _INERTIAL) == inertial:
                held.setdefault(meaning.topic, {}).setdefault(meaning.name, (index, meaning.unit))
    return held


def _topics(held: _Held, choices: Sequence[Sequence[tuple[str, ...]]]) -> list[str]:
    """Those that have a form of the first choice that any has."""
    for forms in choices:
        if found := [t for t in held if any(held[t].keys() >= set(form) for form in forms)]:
            return [""] if "" in found else wheels_first(found)
    return []


def _unnested(labels: Sequence[str]) -> list[str]:
    names = list(labels)
    for index, label in enumerate(labels):
        fields = _NESTED.get(label, ())
        if fields and tuple(labels[index + 1 : index + 1 + len(fields)]) == fields:
            parent = "header.stamp" if label == "stamp" else label
            names[index : index + 1 + len(fields)] = ["", *(f"{parent}.{each}" for each in fields)]
    # The bare fields that are left belong to something else.
    return names if names == [*labels] else ["" if name in ("x", "y") else name for name in names]
