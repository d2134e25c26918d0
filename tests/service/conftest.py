import contextlib
import shutil
import tomllib

import cv2
import pytest
from robot_drivers.emulators.rflex import RflexEmulator
from robot_drivers.emulators.usb import UsbEmulator, usb_environment
from service.harness import Running
from support import missing

from robot_runtime.messages import Image


@pytest.fixture
def start(tmp_path):
    """Starts daemons, by default on the scripted robot, and kills them afterwards."""
    with contextlib.ExitStack() as stack:
        started = []

        def start_one(settings=(), **options):
            scripted = {"pipeline": "bearings", "devices": {"robot": {"driver": "scripted"}}}
            folder = tmp_path / str(len(started))
            started.append(Running(folder, {**scripted, **dict(settings)}, **options))
            stack.callback(started[-1].close)
            return started[-1]

        yield start_one


@pytest.fixture(scope="session")
def drive(tmp_path_factory):
    """A short simulated recording, and its settings."""
    from robot_runtime.simulation.writer import write_recording

    folder = tmp_path_factory.mktemp("drive") / "drive"
    write_recording(folder, seconds=8)
    return folder, tomllib.loads((folder / "robot.toml").read_text())


@pytest.fixture(scope="session")
def gcc():
    if not shutil.which("gcc"):
        missing("gcc is not installed")


@pytest.fixture(scope="session")
def shim(gcc, tmp_path_factory):
    return usb_environment(tmp_path_factory.mktemp("shim"))


@pytest.fixture
def atrv(tmp_path, drive, shim):
    """An emulated rFLEX and USB camera, and what `start` needs to use them."""
    from robot_runtime.recording.source import open_recording

    folder, settings = drive
    first = next(each for each in open_recording(folder).samples() if isinstance(each, Image))
    # Sensor noise, so that JPEG changes the picture and no two frames in a row are alike.
    noisy = [cv2.add(first.pixels, cv2.randu(first.pixels.copy(), 0, 4)).tobytes() for _ in "abc"]
    size = first.pixels.shape[::-1]
    with (
        RflexEmulator(tmp_path / "port", counters=(2**31 - 50_000, 2**31 - 5000)) as wheels,
        UsbEmulator(tmp_path / "video", lambda number: noisy[number % 3], size) as camera,
    ):
        devices = {
            "wheels": {"driver": "rflex", "port": wheels.port},
            "camera": {"driver": "usb", "device": camera.device, "size": size},
        }
        yield wheels, camera, {**settings, "devices": devices}, shim
