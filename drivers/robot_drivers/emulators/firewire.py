"""A FireWire camera behind `dc1394_fake.c`, which takes the place of libdc1394."""

import time
from collections.abc import Callable
from pathlib import Path

from robot_drivers.dc1394 import SONAMES
from robot_drivers.emulators.camera import EmulatedCamera, compile_library


def firewire_environment(folder: Path, bus: Path) -> dict[str, str]:
    """Compile the library into `folder`. A process started with these variables sees `bus`."""
    compile_library("dc1394_fake.c", folder / SONAMES[0])
    return {"LD_LIBRARY_PATH": str(folder), "EMULATED_FIREWIRE_BUS": str(bus)}


class FirewireEmulator(EmulatedCamera):
    """Has mono8, 12-bit mono16, yuv411 and yuv422 at 640 by 480, and Format 7 mode 3 in GRBG."""

    def __init__(self, bus: Path, guid: int, frames: Callable[[int], bytes], rate: int = 30):
        super().__init__(bus / f"{guid:016x}", rate, frames, time.CLOCK_REALTIME)
        self._calls = Path(f"{self.device}.calls")
        self._calls.write_text("")

    @property
    def calls(self) -> list[str]:
        """Each change that the driver has made, with its value."""
        return self._calls.read_text().splitlines()
