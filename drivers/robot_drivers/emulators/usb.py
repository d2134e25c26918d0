"""A USB camera for OpenCV's real V4L2 back end, with `v4l2_shim.c` in place of the kernel."""

import time
from collections.abc import Callable
from pathlib import Path

from robot_drivers.emulators.camera import EmulatedCamera, compile_library


def usb_environment(folder: Path) -> dict[str, str]:
    """Compile the shim into `folder`. A process started with these variables sees the cameras."""
    return {"LD_PRELOAD": str(compile_library("v4l2_shim.c", folder / "v4l2_shim.so"))}


class UsbEmulator(EmulatedCamera):
    """A node at `device` with one format, size and rate."""

    def __init__(
        self,
        device: Path,
        frames: Callable[[int], bytes],
        size: tuple[int, int] = (640, 480),
        pixel_format: str = "GREY",
        rate: int = 30,
    ) -> None:
        super().__init__(device, rate, frames, time.CLOCK_MONOTONIC)
        Path(f"{device}.format").write_text(f"{pixel_format} {size[0]} {size[1]} {rate}")
