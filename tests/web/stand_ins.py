"""A robot that says what a test tells it to, the real monitor, and ways to look at a page."""

import os
import queue
import subprocess
import threading
import zlib
from collections import Counter

import cv2
import numpy as np
import zmq
from service.harness import wait_until
from support import COMMAND

from robot_runtime.telemetry.codec import pack

MARKUP = "<img src=x onerror=alert(1)></script><b>"
JPEG = cv2.imencode(".jpg", np.full((120, 160), 90, np.uint8))[1].tobytes()
# How many pixels of a canvas are near a colour, which is given or named as in the stylesheet.
PIXELS = """(canvas, name) => {
  const ink = name[0] === "#" ? name : getComputedStyle(canvas).getPropertyValue("--" + name);
  const wanted = ink.match(/\\w\\w/g).map((pair) => parseInt(pair, 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let n = 0; n < data.length; n += 4) {
    count += data[n + 3] > 60 && wanted.every((value, k) => Math.abs(data[n + k] - value) < 6);
  }
  return count;
}"""


def pixels(page, colour, selector=".map > canvas"):
    return page.locator(selector).first.evaluate(PIXELS, colour)


def pose(x=4.0, y=0.0, z=0.0, time=1.0, **changes):
    turn, covariance = [0.0, 0.0, 0.0, 1.0], (0.01 * np.eye(6)).ravel().tolist()
    body = {"time": time, "position": [x, y, z], "orientation": turn, "covariance": covariance}
    odom = {"odom_position": [x, y + 0.3 * x, z], "odom_orientation": turn}
    return {**body, **odom, "state": "tracking", **changes}


def health(**changes):
    camera = {"state": "ok", "rates": {"omni": 29.5}, "reconnects": 0}
    return {
        "state": "ok",
        "problems": [],
        "devices": {"camera": camera},
        "frames": 10,
        "recording": {"state": "recording", "run": "/logs/run-1", "free_mb": 12_300},
        "step_ms": {"p50": 1.25, "p99": 3.5, "max": 9.0},
        **changes,
    }


def landmarks(count=40, height=0.0, **changes):
    spread = np.diag([0.04, 0.01, 0.01]).ravel().tolist()
    places = np.random.default_rng(0).uniform((-1, -3, 0), (8, 3, height), (count, 3)).tolist()
    rows = [{"id": n, "position": at, "covariance": spread} for n, at in enumerate(places)]
    return {"landmarks": rows, "period": 600.0, **changes}


def grid(column=0, edition=1.0, total=1):
    cells = np.zeros((64, 64), np.int8)
    cells[:8] = 100
    tile = {"column": column, "row": 0, "cells": zlib.compress(cells.tobytes())}
    return {"resolution": 0.05, "side": 64, "total": total, "edition": edition, "tiles": [tile]}


def sightings():
    rays = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [-0.6, -0.8, 0.0]]
    seen = {"origin": [0, 0, 0], "rays": rays, "outcomes": [0, 1, 2], "ids": [0, -1, -1]}
    return {**pose(), **seen, "counts": [7, 5, 3]}


def preview():
    marks = [[20, 20, 20, 100], [80, 20, 80, 100], [140, 20, 140, 100]]
    fates = {"outcomes": [0, 1, 2], "counts": [7, 5, 3]}
    return {"jpeg": JPEG, "size": [160, 120], "marks": marks, **fates}


class StandIn:
    """Sends all of `repeated` five times a second, and whatever it is told to `send`."""

    def __init__(self, address="tcp://127.0.0.1:*", secret=None):
        self.repeated, self.subscribed = {"health": health()}, set()
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.linger = 0
        if secret:
            self._socket.curve_secretkey, self._socket.curve_server = secret.encode(), True
        self._socket.bind(address)
        self.address = self._socket.last_endpoint.decode()
        self._outbox, self._numbers = queue.Queue(), Counter()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def joined(self):
        wait_until(lambda: {"pose", "map", "event", "grid", "health"} <= self.subscribed)
        return self

    def send(self, topic, body):
        self._outbox.put((topic, body))

    def drive(self):
        for step in range(41):
            self.send("pose", pose(step / 10, time=step / 100))
        wait_until(self._outbox.empty)
        self.repeated["pose"] = pose()

    def close(self):
        self._outbox.put(None)
        self._thread.join()

    def _work(self):
        while True:
            try:
                messages = [self._outbox.get(timeout=0.2)]
            except queue.Empty:
                messages = list(self.repeated.items())
            if None in messages:
                return self._context.destroy()
            while self._socket.poll(0):
                news = self._socket.recv()
                (self.subscribed.add if news[0] else self.subscribed.discard)(news[1:].decode())
            for topic, body in messages:
                self._numbers[topic] += 1
                if isinstance(body, dict):
                    body = pack({"seq": self._numbers[topic], **body})
                self._socket.send_multipart([topic.encode(), body])


class Monitor:
    """Any command that serves the page."""

    def __init__(self, *words, command="monitor", port=0, environment=()):
        displays = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
        inherited = {key: value for key, value in os.environ.items() if key not in displays}
        self.process = subprocess.Popen(
            [COMMAND, command, *map(str, words), "--web", f"--port={port}"],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env={**inherited, **dict(environment)},
        )
        self.lines = []
        self._thread = threading.Thread(target=lambda: self.lines.extend(self.process.stdout))
        self._thread.start()
        self.url = self.says("The monitor is at").split()[-1]
        self.port = int(self.url.split(":")[2].strip("/"))

    def says(self, *words):
        def found():
            return next((line for line in self.lines if all(w in line for w in words)), None)

        return wait_until(found, 600, lambda: "".join(self.lines))

    def close(self):
        self.process.terminate()
        self.process.wait(60)
        self._thread.join()
        self.process.stdout.close()
        assert "Traceback" not in "".join(self.lines), "".join(self.lines)
