"""Wheel odometry from the rFLEX controller of an ATRV or a B21r."""

import time
from typing import Literal, NamedTuple

from robot_drivers import rflex_protocol as protocol
from robot_drivers.clocks import ReportClock
from robot_drivers.motion import Step, arc, wrapped
from robot_drivers.odometer import Odometer
from robot_drivers.serial_line import SerialLine
from robot_drivers.settings import DevicePath, DriverSettings, Positive, Switch
from robot_runtime.messages import Fault, Sample

Model = Literal["atrv", "atrv-2", "atrv-jr", "atrv-mini", "b21r"]

# Ticks per metre and per radian, as CARMEN has them. Other drivers differ by up to 4 % or so.
TICKS: dict[Model, tuple[float, float]] = {
    "atrv": (146685.14, 72640.107),
    "atrv-2": (161353.5, 79904.12),
    "atrv-jr": (87462.73, 36277.67),
    "atrv-mini": (139654.7, 49784.5),
    "b21r": (101230.0, 35343.888),
}

_PERIOD = 0.05  # seconds between reports
_PATIENCE = 0.4  # seconds without a report before asking again: a reboot forgets the request


class RflexSettings(DriverSettings):
    """An rFLEX controller on a serial port."""

    port: DevicePath
    """The serial port."""
    model: Model = "atrv"
    """The robot, which decides the ticks per metre and per radian."""
    ticks_per_metre: Positive | None = None
    """Your own measurement, in place of the model's figure."""
    ticks_per_radian: Positive | None = None
    """Your own measurement, in place of the model's figure."""
    listen_only: Switch = False
    """Send nothing at all: the port is a tap on a line that another program controls."""


class _Counters(NamedTuple):
    clock: int
    distance: int
    heading: int


class Rflex:
    """Asks for motor reports, which is all it ever sends, and integrates them."""

    Settings = RflexSettings
    provides = frozenset({"odometry"})

    def __init__(self, settings: RflexSettings) -> None:
        per_metre, per_radian = TICKS[settings.model]
        self._per_metre = settings.ticks_per_metre or per_metre
        self._per_radian = settings.ticks_per_radian or per_radian
        self._listen_only = settings.listen_only
        self._line = SerialLine(settings.port, protocol.FrameParser)
        self._clock = ReportClock(_PERIOD)
        self._odometer = Odometer(self._step)
        self._distance: tuple[float, protocol.MotorReport] | None = None  # awaits its heading
        self._controller_clock = 0
        self._ask_at = 0.0

    def open(self) -> None:
        """Open the port and ask for reports."""
        self._odometer.restart()
        self._distance = None
        self._line.open(protocol.BAUD)
        self._ask()

    def read(self) -> list[Sample]:
        """Wait for the next reports."""
        if time.monotonic() >= self._ask_at:
            self._ask()
        samples: list[Sample] = []
        stamps, readings = [], []
        for stamp, payload in self._line.receive(_PATIENCE):
            if payload is None:
                # The next heading may belong to a later distance, lost in the damage.
                self._distance = None
                samples.append(Fault(stamp, "odometry", "bad_packet"))
            elif (report := protocol.decode_report(payload)) is None:
                continue
            elif report.axis == protocol.DISTANCE_AXIS:
                self._distance = (stamp, report)
            elif report.axis == protocol.HEADING_AXIS and self._distance is not None:
                (sent, distance), self._distance = self._distance, None
                stamps.append(sent)
                readings.append(_Counters(distance.clock, distance.position, report.position))
        for stamp, counters in zip(self._clock.spread(stamps), readings, strict=True):
            samples += self._integrate(stamp, counters)
        return samples

    def close(self) -> None:
        """Release the port. Reports stay on, since another program may depend on them."""
        self._line.close()

    def _ask(self) -> None:
        self._ask_at = time.monotonic() + _PATIENCE
        if not self._listen_only:
            self._line.send(protocol.report_request(_PERIOD))

    def _integrate(self, stamp: float, counters: _Counters) -> list[Sample]:
        self._ask_at = time.monotonic() + _PATIENCE
        # Counters that restart close to where they were look like motion. The clock tells.
        if wrapped(counters.clock - self._controller_clock, protocol.COUNTER_MODULUS) < 0:
            self._odometer.restart()
        self._controller_clock = counters.clock
        return self._odometer.update(stamp, counters)

    def _step(self, start: _Counters, end: _Counters, _interval: float) -> Step:
        distance = wrapped(end.distance - start.distance, protocol.COUNTER_MODULUS)
        turn = wrapped(end.heading - start.heading, protocol.COUNTER_MODULUS)
        return arc(distance / self._per_metre, turn / self._per_radian)
