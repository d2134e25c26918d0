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
            frames, self._wheels = index["frames"].tolist(), index["wheels"].T.copy()
        self._frames = frames + frames[-2:0:-1]
        self._wheels[3] = np.unwrap(self._wheels[3])
        self._file = os.open(settings.unpacked / "frames", os.O_RDONLY)
        self._poses = None
        if settings.follows:
            self._poses = zmq.Context.instance().socket(zmq.SUB)
            self._poses.subscribe("pose")
            self._poses.connect(settings.follows)
        self._ticks, self._due = 0, time.monotonic()

    def read(self):
        number, between = divmod(self._ticks, 2)
        stamp, *place = self._frames[number % len(self._frames)]
        if between:
            stamp = (stamp + self._frames[(number + 1) % len(self._frames)][0]) / 2
        pose = [float(np.interp(stamp, self._wheels[0], row)) for row in self._wheels[1:]]
        picture = None if between else self._picture(*map(int, place))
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
