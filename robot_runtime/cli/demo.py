"""robot-runtime demo"""

import contextlib
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robot_runtime.cli.monitor import Browser, Port, Web, web_page

if TYPE_CHECKING:
    from robot_runtime.telemetry.codec import Body

SPEED, WATCHED_SPEED = 5, 2
LAST_LOOK_SECONDS = 1.0  # for the page to get the last map
DAEMON = "from robot_runtime.cli.main import main; main()"


def demo(
    seed: Annotated[int, typer.Option(min=0, help="Chooses the world and the wheels' slip.")] = 0,
    web: Web = False,
    port: Port = None,
    browser: Browser = True,
) -> None:
    """Drive a simulated robot through the real daemon, and print how well it knew its place."""
    import numpy as np

    from robot_runtime.recording.scoring import position_error, read_truth

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that everything is cleared away
    with (
        tempfile.TemporaryDirectory(prefix="robot-runtime-") as name,
        contextlib.ExitStack() as page,
    ):
        folder, speed = Path(name), WATCHED_SPEED if web else SPEED
        # A socket's path holds about 100 characters, which a temporary folder's may exceed.
        address = f"ipc://@{folder.name}" if sys.platform == "linux" else f"ipc://{folder}/socket"
        print("Rendering a drive round a simulated building...", flush=True)
        from robot_runtime.simulation.writer import write_recording

        write_recording(folder / "drive", seed=seed)
        if web:
            from robot_runtime.web.link import Robot

            page.enter_context(web_page([Robot("demo", address)], port, browser, quiet=True))
        print(f"Playing it through the daemon at {speed} times life.")
        print("The first time, compiling its kernels takes a minute or two.", flush=True)
        poses, health = _listen(folder, address, speed)
        time.sleep(LAST_LOOK_SECONDS * web)
        truth = read_truth(folder / "drive" / "groundtruth.tum")
    print(
        f"{len(poses)} frames ({health['dropped_frames']} dropped), "
        f"{health['landmarks']} landmarks, {health['step_ms']['p50']:.1f} ms a frame"
    )
    for label, key in (("SLAM", "position"), ("dead reckoning", "odom_position")):
        track = np.array([(pose["time"], *pose[key][:2]) for pose in poses])
        print(f"{label + ' error':<21}{position_error(track, truth):.3f} m")


def _listen(folder: Path, address: str, speed: float) -> "tuple[list[Body], Body]":
    """The frame poses and the last health, as any client would get them."""
    from robot_runtime.telemetry import Client

    poses: list[Body] = []
    health: Body = {}
    shown = time.monotonic()
    with Client(address, ("pose", "health")) as client, _daemon(folder, address, speed) as process:
        while (message := client.receive(0.3)) or process.poll() is None:
            topic, body = message or ("", {})
            if topic == "health":
                health = body
            elif topic == "pose" and not body["predicted"]:
                poses.append(body)
                if time.monotonic() - shown > 2:
                    shown = time.monotonic()
                    x, y, _ = body["position"]
                    print(
                        f"  {body['time'] - poses[0]['time']:5.1f} s  x {x:6.2f}  y {y:6.2f}  "
                        f"{body['state']}, {health.get('landmarks', 0)} landmarks",
                        flush=True,
                    )
    if process.returncode or not poses:
        print((folder / "output").read_text(), end="", file=sys.stderr)
        print("robot-runtime: the daemon failed.", file=sys.stderr)
        raise typer.Exit(1)
    return poses, health


@contextlib.contextmanager
def _daemon(folder: Path, address: str, speed: float) -> "Iterator[subprocess.Popen[bytes]]":
    settings = {
        "source.recording": folder / "drive",
        "source.speed": speed,
        "telemetry.bind": address,
        "log.directory": folder / "logs",
    }
    command = [sys.executable, "-P", "-c", DAEMON, "run", str(folder / "drive" / "robot.toml")]
    command += [f"--set={key}={value}" for key, value in settings.items()]
    with (
        (folder / "output").open("wb") as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()
