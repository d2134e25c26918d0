"""What a plain ZeroMQ client receives of pose, map and health, with 2,000 landmarks.

The real daemon loads the map of a simulated building and plays a drive through it at 30 Hz.
"""

import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import msgpack
import numpy as np
import zmq
from harness import (
    heading,
    rendered,
    row,
    run_command,
)
from support import COMMAND

from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.simulation.writer import write_scenario

SECONDS = 60


def drive(folder, wheels_hz):
    scenario = Scenario(0, "bearings", SECONDS + 15, floor="building", extras=Extras(frame_rate=30))
    times, x, y, yaw = scenario.odometry.T
    stamps = np.arange(times[0], times[-1], 1 / wheels_hz)
    columns = [np.interp(stamps, times, each) for each in (x, y, np.unwrap(yaw))]
    scenario.odometry = np.column_stack([stamps, *columns])
    folder.mkdir()
    write_scenario(folder, scenario)


def listen(address):
    """Rows of arrival, topic and bytes from the moment of subscribing, and the last map."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = 300_000
        socket.connect(address)
        socket.subscribe("pose")
        for _ in range(300):  # join a robot that is under way
            socket.recv_multipart()
        socket.subscribe("map")
        socket.subscribe("health")
        heard, start = [], time.monotonic()
        while time.monotonic() < start + SECONDS:
            topic, packed = socket.recv_multipart()
            heard.append((time.monotonic() - start, topic.decode(), len(topic) + len(packed) + 11))
            if topic == b"map":
                last_map = msgpack.unpackb(packed)
    return heard, last_map


def measure(saved, wheels_hz):
    with tempfile.TemporaryDirectory() as name:
        folder, address = Path(name), f"ipc://{name}/socket"
        drive(folder / "drive", wheels_hz)
        settings = {"source.recording": folder / "drive", "telemetry.bind": address}
        settings |= {"map.load": saved, "map.frozen": "true", "log.directory": folder / "logs"}
        command = [COMMAND, "run", folder / "drive" / "robot.toml"]
        command += [f"--set={key}={value}" for key, value in settings.items()]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as daemon:
            try:
                heard, last_map = listen(address)
            finally:
                daemon.terminate()
    totals = Counter()
    for _, topic, size in heard:
        totals[topic] += size / SECONDS / 1000
    times, sizes = np.array([(at, size) for at, _, size in heard]).T
    window = max(10, last_map["period"] / 2)
    worst = max(sizes[(times >= at) & (times < at + window)].sum() for at in times) / window
    row(
        f"{wheels_hz} Hz",
        len(last_map["landmarks"]),
        *(f"{totals[topic]:.1f}" for topic in ("pose", "health", "map")),
        f"{totals.total():.1f}",
        f"{last_map['period']:.0f} s",
        f"{worst / 1000:.1f}",
    )


def bandwidth(sources):
    mapped = sources.scratch / "building"
    run_command("replay", rendered("bearings", floor="building"), "--out", mapped)
    heading("Odometry", "Landmarks", "Pose", "Health", "Map", "All", "Map every", "Worst")
    for rate in (10, 25, 50):
        measure(mapped / "map.msgpack", rate)
