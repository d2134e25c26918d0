"""A driver that drives a mirror recording there and back for ever, at 30 frames a second."""

import os
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq
from pydantic import BaseModel

from robot_runtime.messages import Decoded, Image, Odometry

RATE = 30
PAST = -1e5  # where simulated time begins, since the daemon refuses stamps from the future


def unpack(recording, folder):
    """Decode the pictures once, so that the driver only copies each, as a camera's does."""
    from robot_runtime.recording.source import open_recording

    folder.mkdir()
    frames, wheels = [], []
    with (folder / "frames").open("wb") as file:
        for sample in open_recording(recording).samples():
            if isinstance(sample, Image):
                frames.append((sample.time, file.tell(), *sample.pixels.shape, len(sample.encoded)))
                file.write(sample.pixels.tobytes() + sample.encoded)
            elif isinstance(sample, Odometry):
                wheels.append((sample.time, sample.x, sample.y, sample.yaw))
    np.savez(folder / "index", frames=frames, wheels=wheels)
    return folder


class Looped:
    """In real time each sample is stamped on arrival, and the wheels come between frames too."""

    class Settings(BaseModel):
        unpacked: Path
        compressed: bool = False  # it hands on each picture's file too, as an MJPEG camera does
        silence: Path | None = None  # while this file exists, nothing is delivered
        follows: str | None = None  # the telemetry's address: simulate time, a frame for each pose

    provides = frozenset({"omni", "odometry"})

    def __init__(self, settings):
        self._settings = settings

    def open(self):
        settings = self._settings
        with np.load(settings.unpacked / "index.npz") as index:
            frames, wheels = index["frames"], index["wheels"].T.copy()
        frames = np.vstack([frames, frames[-2:0:-1]])
        self._frames = frames[:, 1:].astype(int).tolist()
        # The wheels' pose at each frame and half way to the next, worked out before it is timed.
        stamps = np.column_stack([frames[:, 0], (frames[:, 0] + np.roll(frames[:, 0], -1)) / 2])
        wheels[3] = np.unwrap(wheels[3])
        poses = [np.interp(stamps.ravel(), wheels[0], row) for row in wheels[1:]]
        self._wheels = np.column_stack(poses).tolist()
        self._file = os.open(settings.unpacked / "frames", os.O_RDONLY)
        self._poses = None
        if settings.follows:
            self._poses = zmq.Context.instance().socket(zmq.SUB)
            self._poses.subscribe("pose")
            self._poses.connect(settings.follows)
        self._ticks, self._due = 0, time.monotonic()

    def read(self):
        number, between = divmod(self._ticks, 2)
        pose = self._wheels[self._ticks % len(self._wheels)]
        picture = None if between else self._picture(*self._frames[number % len(self._frames)])
        now = self._wait()
        if self._settings.silence and self._settings.silence.exists():
            return []
        self._ticks += 2 if self._poses else 1
        return [*([Image(now, "omni", *picture)] if picture else []), Odometry(now, *pose)]

    def close(self):
        os.close(self._file)
        if self._poses:
            self._poses.close(0)

    def _picture(self, start, rows, columns, length):
        size, compressed = rows * columns, self._settings.compressed
        content = os.pread(self._file, size + length * compressed, start)
        pixels = np.frombuffer(content, np.uint8, size).reshape(rows, columns)
        return pixels, Decoded.of(content[size:], pixels) if compressed else None

    def _wait(self):
        """Returns the stamp."""
        if self._poses is None:
            time.sleep(max(self._due - time.monotonic(), 0))
            now = time.monotonic()
            self._due = max(self._due, now - 0.002) + 0.5 / RATE
            return now
        now = PAST + self._ticks / (2 * RATE)
        while self._poses.poll(400):
            if msgpack.unpackb(self._poses.recv_multipart()[1])["time"] > now - 1.5 / RATE:
                break
        return now
