"""Makes docs/monitor.png: the web monitor on a simulated robot that has just closed a loop.

python tools/screenshot.py [FOLDER]

FOLDER keeps the rendered drive for the next time.
"""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from chromium import chromium

from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.writer import write_recording
from robot_runtime.telemetry import Client

COMMAND = str(Path(sys.executable).with_name("robot-runtime"))
PICTURE = Path(__file__).parents[1] / "docs" / "monitor.png"


@contextlib.contextmanager
def started(*arguments):
    with subprocess.Popen([COMMAND, *map(str, arguments)], stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.communicate()


def photograph(drive, scratch):
    address = f"ipc://{scratch}/socket"
    settings = {"source.recording": drive, "telemetry.bind": address, "log.directory": scratch}
    settings["laser.compass"] = "true"
    options = [f"--set={key}={value}" for key, value in settings.items()]
    with (
        chromium() as browser,
        Client(address, "event") as events,
        started("monitor", f"atrv={address}", "--web", "--no-browser", "--port=0") as monitor,
        started("run", drive / "robot.toml", *options),
    ):
        page = browser.new_page(viewport={"width": 1440, "height": 900}, color_scheme="dark")
        while events.receive(600)[1]["kind"] != "loop_closure":
            pass
        page.goto(monitor.stdout.readline().decode().split()[-1])
        page.wait_for_timeout(5000)
        return cv2.imdecode(np.frombuffer(page.screenshot(), np.uint8), cv2.IMREAD_COLOR)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        drive = Path(sys.argv[1] if sys.argv[1:] else scratch).absolute() / "drive"
        if not drive.exists():
            write_recording(drive, seed=1, floor="wings", extras=Extras(laser=True))
        cv2.imwrite(str(PICTURE), photograph(drive, scratch), [cv2.IMWRITE_PNG_COMPRESSION, 9])
    print(f"{PICTURE.name}: {PICTURE.stat().st_size // 1000} kB")
