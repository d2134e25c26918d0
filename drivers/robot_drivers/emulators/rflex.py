"""An rFLEX controller on a pseudo-terminal."""

from pathlib import Path

from robot_drivers import rflex_protocol as protocol
from robot_drivers.emulators.serial_robot import SerialRobot
from robot_drivers.motion import wrapped
from robot_drivers.rflex import TICKS, Model

_SYSTEM_PORT, _STATUS = 1, 1


class RflexEmulator(SerialRobot):
    """Silent until asked for reports, and again after a reboot."""

    def __init__(self, port: Path, model: Model = "atrv", counters: tuple[int, int] = (0, 0)):
        """`counters` are the first distance and heading in ticks. They wrap at 2**31."""
        super().__init__(port, protocol.BAUD, protocol.FrameParser())
        self._scales = TICKS[model]
        self._counters = [float(ticks) for ticks in counters]
        self._microseconds = 0
        self._frames_sent = 0
        self._glitch = 0

    def glitch(self, metres: float) -> None:
        """Put a wild distance, under a correct check byte, in the next report only."""
        with self._lock:
            self._glitch = round(metres * self._scales[0])

    def _forget(self) -> None:
        self._period = None
        self._counters = [0.0, 0.0]
        self._microseconds = 0

    def _obey(self, payload: bytes) -> None:
        port, opcode, data = protocol.split_payload(payload)
        request = (protocol.MOTOR_PORT, protocol.REPORT_REQUEST, protocol.REQUEST_LAYOUT.size)
        if (port, opcode, len(data)) == request:
            microseconds, axes = protocol.REQUEST_LAYOUT.unpack(data)
            self._period = microseconds / 1e6 if microseconds and axes else None
        else:
            self.forbidden.append(payload)

    def _report(self, period: float) -> None:
        self._microseconds = (self._microseconds + round(period * 1e6)) % protocol.COUNTER_MODULUS
        for axis, change in enumerate(self._move(period)):
            ticks = change * self._scales[axis]
            self._counters[axis] += ticks
            position = wrapped(round(self._counters[axis]) + self._glitch, protocol.COUNTER_MODULUS)
            self._glitch = 0
            data = protocol.REPORT_LAYOUT.pack(
                self._microseconds, axis, position, round(ticks / period)
            )
            self._send_frame(protocol.MOTOR_PORT, protocol.MOTOR_REPORT, data)
        if self._frames_sent % 7 == 0:  # other traffic, which a driver must pass over
            self._send_frame(_SYSTEM_PORT, _STATUS, bytes(9))

    def _send_frame(self, port: int, opcode: int, data: bytes) -> None:
        self._frames_sent += 1
        self._send(protocol.encode_frame(port, self._frames_sent % 256, opcode, data))
