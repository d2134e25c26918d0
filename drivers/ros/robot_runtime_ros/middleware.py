"""What the core needs of ROS. `ros1` and `ros2` each provide it."""

from __future__ import annotations

import importlib
from typing import Any, Callable, Literal, NamedTuple, Protocol

Level = Literal["info", "warning", "error"]
Message = Any  # the classes of ROS 1 and ROS 2 have the same fields, but no common base


class Outlet(NamedTuple):
    """A topic that the node publishes."""

    publish: Callable[[Message], None]
    subscribers: Callable[[], int]


class Middleware(Protocol):
    """Kinds are written `nav_msgs/Odometry`, and times are in nanoseconds.

    `on_mismatch` is given the name of a QoS policy in which a peer is incompatible.
    """

    def is_running(self) -> bool:
        """False once ROS shuts down, after which any other call may raise."""

    def simulated(self) -> bool:
        """Whether `use_sim_time` is set."""

    def now(self) -> int:
        """ROS time."""

    def stamp(self, time: int) -> Message:
        """A header's stamp."""

    def time_of(self, stamp: Message) -> int:
        """The inverse of `stamp`."""

    def resolve(self, topic: str) -> str:
        """The full name, after remapping. Raises `SettingsError` for one that ROS refuses."""

    def published(self) -> dict[str, list[str]]:
        """The kinds on each topic that has a publisher."""

    def subscribe(
        self,
        topic: str,
        kind: str,
        on_message: Callable[[Message], None],
        depth: int,
        reliable: bool,
        on_mismatch: Callable[[str], None],
        on_loss: Callable[[], None] | None = None,
    ) -> None:
        """`on_loss` tells of messages that the transport has lost. Any thread may call back."""

    def advertise(
        self, topic: str, kind: str, latched: bool, on_mismatch: Callable[[str], None]
    ) -> Outlet:
        """A reliable publisher, which any thread may use."""

    def log(self, level: Level, text: str) -> None:
        """Write to the ROS log."""


def message_class(kind: str) -> Any:
    """Raises ImportError if its package is not installed."""
    package, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


def new_message(kind: str, **fields: Any) -> Message:
    return message_class(kind)(**fields)
