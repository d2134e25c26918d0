"""What the real daemon costs: its start, its CPU and its memory."""

import contextlib
import itertools
import os
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import tomli_w
import zmq
from harness import (
    heading,
    process_megabytes,
    row,
)
from service.harness import site_package
from support import COMMAND

from benchmark_parts.kernels import OpenCvChain, ring_of
from benchmark_parts.looped import RATE, unpack
from robot_runtime.recording.source import open_recording
from robot_runtime.telemetry.codec import unpack as unpack_message
from robot_runtime.vision.mirror.panorama import Panorama

SETTLING, MEASURED = 3, 25  # seconds
HOURS = 8
SIZES = "VmRSS", "VmHWM", "RssAnon"
CHAIN_RUNS = 10  # in each second


class ExitedError(RuntimeError):
    """The daemon has ended, with this code."""


def address_in(folder):
    return f"ipc://{folder}/telemetry"


class Daemon:
    """The real daemon, with one client."""

    def __init__(self, folder, recording, changes, topics=("pose", "health"), **environment):
        folder.mkdir()
        address = address_in(folder)
        log = {"directory": str(folder / "logs"), "min_free_mb": 0, "max_size_mb": 1000}
        settings = tomllib.loads((recording / "robot.toml").read_text())
        settings |= {"telemetry": {"bind": address}, "log": log, **changes}
        (folder / "robot.toml").write_text(tomli_w.dumps(settings))
        environment |= site_package(
            folder, "benchmark_parts.looped:Looped", Path(__file__).parents[1]
        )
        self._socket, self.last = zmq.Context.instance().socket(zmq.SUB), {}
        self.frames = 0
        self._socket.reconnect_ivl = 5
        for topic in topics:
            self._socket.subscribe(topic)
        self._socket.connect(address)
        self.started = time.monotonic()
        self._process = subprocess.Popen(
            [COMMAND, "run", folder / "robot.toml"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "STATE_DIRECTORY": str(folder), **environment},
        )

    def next(self, wanted="pose"):
        while True:
            while not self._socket.poll(1000):
                if self._process.poll() is not None:
                    raise ExitedError(self._process.returncode)
            topic, packed = self._socket.recv_multipart()
            self.last[topic.decode()] = message = unpack_message(packed)
            self.frames += topic == b"pose" and not message["predicted"]
            if topic == wanted.encode():
                return message

    def listen(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self.next()

    @property
    def pid(self):
        return self._process.pid

    def cpu_seconds(self):
        """Of all its threads, to the nanosecond: this is what clock_getcpuclockid gives."""
        return time.clock_gettime(~self.pid << 3 | 2)

    def megabytes(self, name):
        return process_megabytes(self._process.pid, name)

    def close(self):
        self._process.terminate()
        self._process.wait()
        self._socket.close(0)


def running(*arguments, **environment):
    return contextlib.closing(Daemon(*arguments, **environment))


def camera(scratch, recording, **options):
    unpacked = scratch / f"unpacked-{recording.name}"
    if not unpacked.exists():
        unpack(recording, unpacked)
    return {"devices": {"robot": {"driver": "scripted", "unpacked": str(unpacked), **options}}}


def start(sources):
    """The peer is a process that only imports the libraries."""
    scratch, recording = sources.scratch, sources.path("office")
    played = {"source": {"recording": str(recording)}}

    def first_pose(name, **environment):
        with running(scratch / name, recording, played, **environment) as daemon:
            daemon.next()
            return time.monotonic() - daemon.started

    def seconds(*command):
        began = time.monotonic()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.monotonic() - began

    cache = {"NUMBA_CACHE_DIR": str(scratch / "cache")}
    before = sum(os.times()[2:4])
    cold, runs = first_pose("cold", **cache), []
    cold_cpu = sum(os.times()[2:4]) - before
    for number in range(5):
        imports = "import cv2, numba, pydantic, scipy.linalg, scipy.sparse, zmq"
        peer = seconds(sys.executable, "-c", imports)
        runs.append((first_pose(f"warm{number}", **cache), seconds(COMMAND, "--help"), peer))
    warm, helped, peer = np.median(runs, axis=0)
    heading("From the command to", "Seconds", "Against importing the libraries")
    row("the first pose, warm cache", f"{warm:.1f}", f"{warm / peer:.1f}×")
    row("the first pose, cold cache", f"{cold:.0f}", f"{cold / peer:.0f}×")
    row(f"the same in CPU time, over {len(os.sched_getaffinity(0))} cores", f"{cold_cpu:.0f}", "")
    row("the end of `--help`", f"{helped:.2f}", f"{helped / peer:.1f}×")


def at_full_rate(recording):
    """The settings that play a recording at 30 frames a second, and the stamps of its frames."""
    stamps = [each.time for each in open_recording(recording).samples() if hasattr(each, "pixels")]
    speed = RATE * float(np.median(np.diff(stamps)))
    return {"source": {"recording": str(recording), "speed": speed}}, stamps


def load(sources):
    """The tuned OpenCV chain runs in this process meanwhile, so a busy machine slows both."""
    scratch, recording = sources.scratch, sources.path("house-field")
    played, stamps = at_full_rate(recording)
    seconds = int(min(MEASURED, len(stamps) / RATE - SETTLING - 3))
    drive = sources.drive("house-field")
    pictures = [each.pixels for each in itertools.islice(drive.images(), CHAIN_RUNS)]
    chain = OpenCvChain(Panorama(ring_of(drive), pictures[0].shape))
    cases = {
        "A raw camera, and wheels at 60 Hz": camera(scratch, recording),
        "The recording itself, decoded as it plays": played,
    }
    heading(
        f"{sources.label('house-field')}, 30 Hz, recording", "CPU a frame, ms", "Tuned chain, ms",
        "Ratio", "Share of a core", "Step p50, ms", "Peak memory, MB", "Dropped",
    )  # fmt: skip
    for number, (name, changes) in enumerate(cases.items()):
        with running(scratch / f"load{number}", recording, changes) as daemon:
            daemon.next()
            daemon.listen(SETTLING)
            spent, frames, chain_ms = daemon.cpu_seconds(), daemon.frames, []
            for _ in range(seconds):
                for picture in map(np.copy, pictures):
                    began = time.thread_time()
                    chain(picture)
                    chain_ms.append(1e3 * (time.thread_time() - began))
                daemon.listen(1)
            ours = 1e3 * (daemon.cpu_seconds() - spent) / (daemon.frames - frames)
            peer, health = np.median(chain_ms), daemon.last["health"]
            row(
                name, f"{ours:.2f}", f"{peer:.2f}", f"{ours / peer:.1f}×",
                f"{ours * RATE / 1e3:.1%}", f"{health['step_ms']['p50']:.2f}",
                f"{daemon.megabytes('VmHWM'):.0f}", health["dropped_frames"],
            )  # fmt: skip


def soak(sources):
    """As fast as the daemon goes, with the log at its size limit."""
    scratch, recording = sources.scratch, sources.path("office")
    changes = camera(scratch, recording, follows=address_in(scratch / "soak"), compressed=True)
    heading("Hours", "Memory, MB", "Peak", "Heap", "CPU a frame, ms", "Landmarks", "Dropped", "Log")
    with running(scratch / "soak", recording, changes, ["health"]) as daemon:
        frames = spent = 0
        for hours in (0.1, 0.25, *np.arange(1, 2 * HOURS + 1) / 2):
            while (health := daemon.next("health"))["frames"] < 3600 * RATE * hours:
                continue
            before, frames, spent = (frames, spent), health["frames"], daemon.cpu_seconds()
            row(
                hours, *(f"{daemon.megabytes(name):.1f}" for name in SIZES),
                f"{1e3 * (spent - before[1]) / (frames - before[0]):.2f}", health["landmarks"],
                health["dropped_frames"], health["recording"]["state"],
            )  # fmt: skip
