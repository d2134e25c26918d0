"""Odometry, pictures, bearings, scans and inertial readings from any other program."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from robot_drivers.bridge_inlets import Arrival, SerialInlet, SocketInlet
from robot_drivers.bridge_protocol import (
    BearingsMessage,
    ImageMessage,
    ImuMessage,
    Message,
    PoseMessage,
    ScanMessage,
)
from robot_drivers.clocks import SenderClock
from robot_drivers.motion import Speeds, reported_step
from robot_drivers.odometer import Odometer
from robot_drivers.settings import (
    Baud,
    DevicePath,
    DriverSettings,
    Switch,
    check_exposure,
    is_loopback,
    split_address,
)
from robot_runtime.messages import Bearings, Decoded, Fault, Image, Imu, Sample, Scan, Velocity

Stream = Literal["odometry", "bearings", "omni", "left", "right", "scan", "imu"]

_BUNCHED_GAP = 0.002  # seconds: no wheels report this often
_BUNCHED_FOR = 5.0  # seconds after a bunch, in which another is expected
_DEFAULT_ADDRESS = "tcp://127.0.0.1:5560"
_IN_LINES = ("odometry", "bearings", "imu")
_MEASUREMENTS = (*_IN_LINES, "scan")


class BridgeSettings(DriverSettings):
    """A ZeroMQ socket or a serial port that another program writes to."""

    provides: Annotated[tuple[Stream, ...], Field(min_length=1)] = ("odometry",)
    """What the other program sends. Anything else is counted and dropped."""
    bind: DevicePath | None = None
    """`tcp://` with an IPv4 address, or `ipc://`. Unset, and with no port:
    `tcp://127.0.0.1:5560`."""
    insecure: Switch = False
    """Allow a bind beyond loopback, where anyone who can reach it can feed the estimator."""
    port: DevicePath | None = None
    """A serial port to read lines of text from, in place of the socket."""
    baud: Baud = 115_200
    """The serial port's rate."""

    @property
    def host(self) -> str | None:
        """The network address that is bound, if any."""
        address = self.bind or _DEFAULT_ADDRESS
        if self.port is not None or (address.startswith("ipc://") and address != "ipc://"):
            return None
        if not address.startswith("tcp://"):
            raise ValueError("bind must be tcp://ADDRESS:PORT or ipc://PATH")
        return split_address(address.removeprefix("tcp://").replace("*:", "0.0.0.0:"), "bind")[0]

    @model_validator(mode="after")
    def _one_safe_inlet(self) -> Self:
        if self.port is not None and self.bind is not None:
            raise ValueError("bind and port exclude each other: remove one")
        if self.port is not None and not set(self.provides) <= set(_IN_LINES):
            raise ValueError(
                "a serial port carries no pictures or scans: use bind in place of port"
            )
        if self.host is not None:
            check_exposure(self.host, self.insecure)
        return self


class Bridge:
    """Checks what arrives, puts it on this computer's clock, and keeps its odometry unbroken."""

    Settings = BridgeSettings

    def __init__(self, settings: BridgeSettings) -> None:
        self.provides: frozenset[str] = frozenset(settings.provides)
        self.listens_on = host = settings.host
        if "odometry" in self.provides:
            self.driving = "drive the robot with your own program, which feeds this bridge"
        self._inlet: SocketInlet | SerialInlet
        if settings.port is None:
            self._inlet = SocketInlet(settings.bind or _DEFAULT_ADDRESS)
        else:
            self._inlet = SerialInlet(settings.port, settings.baud)
        self._same_computer = settings.port is None and (host is None or is_loopback(host))
        self._clock = SenderClock(self._same_computer)
        self._position = (0.0, 0.0)  # the last that was reported
        self._odometer = Odometer(reported_step)
        self._speeds_at = self._bunched_at = -math.inf  # arrivals of speeds with no `time`
        first = settings.provides[0]
        self._main_source = first if first in _MEASUREMENTS else "image"

    def open(self) -> None:
        """Start listening."""
        self._odometer.restart()
        self._inlet.open()

    def read(self) -> list[Sample]:
        """Wait for the next messages."""
        return [sample for arrival in self._inlet.receive() for sample in self._samples(arrival)]

    def close(self) -> None:
        """Stop listening."""
        self._inlet.close()

    def _samples(self, arrival: Arrival) -> list[Sample]:
        arrived, topic, message, fault = arrival
        name = topic.decode("latin-1")
        source = name if name in (*_MEASUREMENTS, "image") else self._main_source
        if message is None:
            return [Fault(arrived, source, fault)]
        if (message.camera if isinstance(message, ImageMessage) else source) not in self.provides:
            return [Fault(arrived, source, "unexpected")]
        stamp = self._stamp(message, arrived)
        if isinstance(message, ImageMessage):
            pixels = message.pixels()
            is_file = pixels is not None and message.size is None
            file = Decoded.of(message.content, pixels) if is_file else None
            return [Image(stamp, message.camera, pixels, file)]
        if isinstance(message, BearingsMessage):
            ids = None if message.ids is None else np.array(message.ids, np.int64)
            return [Bearings(stamp, np.array(message.angles, np.float64), ids)]
        if isinstance(message, ScanMessage):
            return [Scan(stamp, message.first_angle, message.angle_step, message.ranges())]
        if isinstance(message, ImuMessage):
            return [Imu(stamp, (message.wx, message.wy, message.wz), message.accelerations())]
        if isinstance(message, PoseMessage):
            return self._follow(stamp, message)
        if message.time is None and self._comes_in_bunches(arrived):
            # Integrated on these stamps, one speed would stand for its whole bunch. The runtime
            # rebuilds the stamps first.
            self._odometer.restart()
            return [Velocity(arrived, message.v, message.omega)]
        return self._odometer.update(stamp, Speeds(message.v, message.omega))

    def _comes_in_bunches(self, arrived: float) -> bool:
        if arrived - self._speeds_at < _BUNCHED_GAP:
            self._bunched_at = arrived
        self._speeds_at = arrived
        return arrived - self._bunched_at < _BUNCHED_FOR

    def _stamp(self, message: Message, arrived: float) -> float:
        if message.time is None:
            return arrived
        # What has queued up while the runtime stalled is too old for its clock to be recognised.
        if message.clock == "monotonic" and self._same_computer and message.time <= arrived:
            return message.time
        return self._clock.to_local(message.time, arrived)

    def _follow(self, stamp: float, message: PoseMessage) -> list[Sample]:
        before, self._position = self._position, (message.x, message.y)
        # A base that has started again is nearer to its origin than to where it was.
        restarted = math.hypot(*self._position) < math.dist(before, self._position)
        pose = (message.x, message.y, message.yaw)
        return self._odometer.update(stamp, pose, message.continuous and not restarted)
