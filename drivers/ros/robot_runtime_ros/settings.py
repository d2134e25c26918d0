"""The node's ROS parameters."""

from __future__ import annotations

import difflib
import math
from dataclasses import asdict, dataclass
from typing import Any, Mapping


class SettingsError(Exception):
    """A user's mistake, with which the node cannot start. The text names the cure."""


@dataclass(frozen=True)
class Settings:
    """docs/ros.md explains each. An empty topic or address is off."""

    odom_topic: str = "/odom"
    image_topic: str = ""
    left_topic: str = ""
    right_topic: str = ""
    imu_topic: str = ""
    scan_topic: str = ""
    scan_upside_down: bool = False
    reliable: bool = False
    map_frame: str = "map"
    odom_frame: str = "odom"
    base_frame: str = "base_link"
    tf_broadcast: bool = True
    transform_tolerance: float = 0.5
    grid_topic: str = "/map"
    bridge: str = "tcp://127.0.0.1:5560"
    telemetry: str = "tcp://127.0.0.1:5555"
    control: str = ""
    key: str = ""
    server_key: str = ""


DEFAULTS = asdict(Settings())
_KINDS = {bool: "true or false", float: "a number of seconds, 0 or more", str: "text"}


def read_settings(given: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """The settings, and a warning for each unknown name, which a shared file may well hold."""
    settings = Settings(**{name: _checked(name, given[name]) for name in given if name in DEFAULTS})
    frames = {settings.map_frame, settings.odom_frame, settings.base_frame}
    if len(frames - {""}) < 3:
        raise SettingsError("map_frame, odom_frame and base_frame need three different names.")
    if bool(settings.key) != bool(settings.server_key):
        raise SettingsError("CURVE needs both key and server_key: set both, or neither.")
    return settings, [_unknown(name) for name in given if name not in DEFAULTS]


def _checked(name: str, value: Any) -> Any:
    kind = type(DEFAULTS[name])
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (isinstance(value, float) and not 0 <= value < math.inf):
        raise SettingsError(f"the parameter {name} is {value!r}. Set it to {_KINDS[kind]}.")
    if name.endswith("_frame"):
        return frame_name(str(value))
    # A ROS 2 command line cannot easily hold an empty string.
    return "" if value == "none" else value


def frame_name(name: str) -> str:
    """tf2 knows a frame without the slash that older drivers put in front."""
    return name.lstrip("/")


def _unknown(name: str) -> str:
    near = difflib.get_close_matches(name, DEFAULTS, 1)
    cure = f"Did you mean {near[0]}?" if near else f"The parameters are {', '.join(DEFAULTS)}."
    return f"the parameter {name} is unknown, and ignored. {cure}"
