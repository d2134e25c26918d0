"""A site's own driver: a robot that circles among posts, with faults switched on by files."""

import math
import os
import threading
import time
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from robot_runtime.messages import Bearings, Image, Odometry

POSTS = np.array([(5 * math.cos(at), 2 + 5 * math.sin(at)) for at in range(12)])


def switched(name, once=False):
    path = Path(os.environ["SWITCHES"], name)
    on = path.exists()
    if on and once:
        path.unlink()
    return on


class Scripted:
    class Settings(BaseModel, extra="forbid"):
        rate: float = 50.0
        blind: bool = False
        listens_on: str | None = None

    provides = frozenset({"odometry", "bearings"})

    def __init__(self, settings):
        self.listens_on = settings.listens_on
        self._blind = settings.blind
        self._period = 1 / settings.rate
        self._started = self._seen = time.monotonic()

    def open(self):
        pass

    def close(self):
        pass

    def read(self):
        time.sleep(self._period)
        if switched("hang", once=True):
            threading.Event().wait()
        if switched("bug"):
            raise ZeroDivisionError("a bug in the driver")
        now = time.monotonic()
        yaw = 0.4 * (now - self._started)
        x, y = 2 * math.sin(yaw), 2 - 2 * math.cos(yaw)
        samples = [Odometry(now, x, y, yaw)]
        if now - self._seen >= 0.1 and not self._blind:
            self._seen = now
            angles = np.arctan2(POSTS[:, 1] - y, POSTS[:, 0] - x) - yaw
            samples.append(Bearings(now, (angles + np.pi) % math.tau - np.pi, np.arange(12)))
        if switched("rubbish", once=True):
            samples += [
                Odometry(now + 1e6, x, y, yaw),
                Odometry(now + 1e-4, math.nan, y, yaw),
                Odometry(now - 5, x, y, yaw),
                Image(now, "omni", np.zeros((4, 4, 3), np.uint8)),
            ]
        return samples
