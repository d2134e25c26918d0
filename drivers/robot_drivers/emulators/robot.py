"""What every emulated robot has: wheels, and a thread that runs its controller."""

import threading
from abc import ABC, abstractmethod
from typing import Self

from robot_drivers.motion import PlanarPose, arc, moved


class EmulatedRobot(ABC):
    """Runs inside a `with` block.

    The robot moves by one period for each report, not by the clock, so a busy computer changes
    when things happen but never what happens.
    """

    def __init__(self) -> None:
        self.pose: PlanarPose = (0.0, 0.0, 0.0)  # the truth, which no fault disturbs
        self.hung = False  # while set, the controller neither hears nor speaks
        self.received = bytearray()  # every byte from the host
        self.forbidden: list[bytes] = []  # all it was sent that a mere listener would not send
        self._own_pose: PlanarPose = (0.0, 0.0, 0.0)  # as the controller believes it
        self._speeds = (0.0, 0.0)
        self._lock = threading.RLock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._serve()  # the host's last words count too
        self._release()

    def drive(self, forward: float, turn: float) -> None:
        """Move at these speeds from now on, as if by the robot's own joystick."""
        self._speeds = (forward, turn)

    def reboot(self) -> None:
        """Forget the session and the odometry."""
        with self._lock:
            self._own_pose = (0.0, 0.0, 0.0)
            self._forget()

    def _move(self, period: float) -> tuple[float, float]:
        distance, turn = (speed * period for speed in self._speeds)
        self.pose = moved(self.pose, arc(distance, turn))
        self._own_pose = moved(self._own_pose, arc(distance, turn))
        return distance, turn

    def _run(self) -> None:
        while not self._stopping.wait(0.002):
            with self._lock:
                self._serve()

    @abstractmethod
    def _serve(self) -> None:
        """Do whatever is due, without waiting."""

    @abstractmethod
    def _forget(self) -> None:
        """Lose what a reboot loses."""

    @abstractmethod
    def _release(self) -> None:
        """Close the transport."""
