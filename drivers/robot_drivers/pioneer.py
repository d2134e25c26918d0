"""Wheel odometry from a Pioneer's P2OS, AROS or ARCOS controller."""

import math
import time
from collections.abc import Iterator
from typing import Self

from pydantic import model_validator

from robot_drivers import pioneer_protocol as protocol
from robot_drivers.clocks import ReportClock
from robot_drivers.motion import Step, between, wrapped
from robot_drivers.odometer import Odometer
from robot_drivers.serial_line import SerialLine
from robot_drivers.settings import Baud, DevicePath, DriverSettings, Switch
from robot_runtime.messages import Fault, Sample

_PERIOD = 0.1  # seconds between status packets, as the firmware is shipped
_ANSWER = 0.3  # seconds to wait for an echo, or for the sign of an open session
_AFTER_CLOSE = 0.4  # seconds that the controller needs to end a session
_PULSE = 0.5  # seconds; the controller's watchdog allows 2
_SILENCE = 1.5  # seconds without a status packet that mean the session is gone


class PioneerSettings(DriverSettings):
    """A Pioneer's controller on a serial port."""

    port: DevicePath
    """The serial port."""
    baud: Baud | None = None
    """The rate set in the firmware. Unset: 9600, 38400, 19200, 115200 and 57600 are tried."""
    model: str | None = None
    """The subclass whose units apply, such as p3dx-sh. Unset: as the robot names itself."""
    listen_only: Switch = False
    """Send nothing at all: the port is a tap on a line that another program controls. It needs
    `model`."""

    @model_validator(mode="after")
    def _units_are_known(self) -> Self:
        if self.model is not None and self.model.lower() not in protocol.UNITS:
            raise ValueError(f"model must be one of {', '.join(sorted(protocol.UNITS))}")
        if self.listen_only and self.model is None:
            raise ValueError("with listen_only the robot cannot be asked its name: set model")
        return self


class Pioneer:
    """Opens a session with the motors off, and follows its status packets."""

    Settings = PioneerSettings
    provides = frozenset({"odometry"})

    def __init__(self, settings: PioneerSettings) -> None:
        self._settings = settings
        self._line = SerialLine(settings.port, protocol.FrameParser)
        self._bauds = [settings.baud] if settings.baud else list(protocol.BAUDS)
        self._model = (settings.model or "").lower()
        self._clock = ReportClock(_PERIOD)
        self._odometer = Odometer(self._step)
        self._owns_session = False
        self._pulse_at = self._heard_at = 0.0

    def open(self) -> None:
        """Find the controller's rate, and open a session or join one."""
        self._odometer.restart()
        baud = next((baud for baud in self._bauds if self._connect(baud)), None)
        if baud is None:
            raise self._silent()
        self._bauds.sort(key=lambda other: other != baud)
        self._heard_at = time.monotonic()

    def read(self) -> list[Sample]:
        """Wait for the next status packets."""
        if self._owns_session and time.monotonic() >= self._pulse_at:
            self._pulse_at = time.monotonic() + _PULSE
            self._send(protocol.PULSE)
        samples: list[Sample] = []
        stamps, readings = [], []
        for stamp, payload in self._line.receive(_ANSWER):
            if payload is None:
                samples.append(Fault(stamp, "odometry", "bad_packet"))
            elif (status := protocol.decode_status(payload)) is not None:
                self._heard_at = time.monotonic()
                stamps.append(stamp)
                readings.append(status)
        if time.monotonic() - self._heard_at > _SILENCE:
            raise self._silent()
        for stamp, status in zip(self._clock.spread(stamps), readings, strict=True):
            samples += self._odometer.update(stamp, status)
        return samples

    def close(self) -> None:
        """End the session if it is ours, and release the port."""
        try:
            if self._owns_session:
                self._send(protocol.CLOSE)
        except OSError:
            pass  # the cable is out; the next `open` ends the session
        self._owns_session = False
        self._line.close()

    def _connect(self, baud: int) -> bool:
        self._line.open(baud)
        # Listen first. In an open session SYNC0 is a pulse, which would set a robot that the
        # watchdog has halted moving again, and CLOSE would cut the motors of one being driven.
        running = next(filter(None, map(protocol.decode_status, self._heard())), None)
        if self._settings.listen_only:
            return running is not None
        if running is not None and running.motors_enabled:
            if not self._model:
                raise OSError(
                    f"the Pioneer on {self._settings.port} is in a session with its motors on. "
                    "Set model, so that the driver can listen in, or switch the motors off."
                )
            return True
        if running is not None:
            self._send(protocol.CLOSE)
            time.sleep(_AFTER_CLOSE)
            self._line.open(baud)
        return self._shake_hands()

    def _shake_hands(self) -> bool:
        for command in (protocol.SYNC0, protocol.SYNC1, protocol.SYNC2):
            self._send(command)
            answer = next((heard for heard in self._heard() if heard.startswith(command)), None)
            if answer is None:
                # A controller left between SYNC2 and OPEN is mute until it is closed.
                self._send(protocol.CLOSE)
                return False
            named = protocol.decode_model(answer)
        self._owns_session = True
        if self._settings.model is None:
            if named not in protocol.UNITS:
                raise OSError(
                    f"the Pioneer on {self._settings.port} is a {named!r}, whose units are not "
                    f"known. Set model to one with the same: {', '.join(sorted(protocol.UNITS))}."
                )
            self._model = named
        self._send(protocol.OPEN)
        self._send(protocol.SONAR_OFF)
        return True

    def _heard(self) -> Iterator[bytes]:
        deadline = time.monotonic() + _ANSWER
        while packets := self._line.receive(deadline - time.monotonic()):
            yield from (payload for _, payload in packets if payload is not None)

    def _send(self, payload: bytes) -> None:
        self._line.send(protocol.encode_frame(payload))

    def _silent(self) -> OSError:
        return OSError(
            f"no Pioneer is heard on {self._settings.port}. "
            "Check the cable, the robot's power and the baud setting."
        )

    def _step(self, start: protocol.Status, end: protocol.Status, _interval: float) -> Step:
        units = protocol.UNITS[self._model]
        metres, radians = units.millimetres / 1000, math.tau / units.per_turn
        x = wrapped(end.x - start.x, protocol.POSITION_MODULUS) * metres
        y = wrapped(end.y - start.y, protocol.POSITION_MODULUS) * metres
        return between((0.0, 0.0, start.heading * radians), (x, y, end.heading * radians))
