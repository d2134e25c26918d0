"""Running a driver as the daemon does, and judging what comes out."""

import contextlib
import itertools
import math
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import missing

from robot_runtime.messages import Fault, Image, Odometry

PATIENCE = 30  # seconds; only a failing test waits that long


class Session:
    """A driver and everything it has delivered."""

    def __init__(self, driver):
        self.driver = driver
        self.samples = []
        self.errors = []
        self.is_open = False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.driver.close()

    @property
    def poses(self):
        return [sample for sample in self.samples if isinstance(sample, Odometry)]

    @property
    def images(self):
        return [sample for sample in self.samples if isinstance(sample, Image)]

    @property
    def faults(self):
        return [f"{s.source}.{s.kind}" for s in self.samples if isinstance(s, Fault)]

    def until(self, condition):
        """Read, and reopen after each error, until the condition holds."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, (self.errors[-3:], self.samples[-3:])
            try:
                if not self.is_open:
                    self.driver.open()
                    self.is_open = True
                self.samples += self.driver.read()
            except OSError as error:
                self.errors.append(str(error))
                self.driver.close()
                self.is_open = False
                time.sleep(0.02)

    def more(self, count):
        """Read `count` further poses or pictures."""
        wanted = len(self.poses) + len(self.images) + count
        self.until(lambda: len(self.poses) + len(self.images) >= wanted)

    def next_error(self):
        seen = len(self.errors)
        self.until(lambda: len(self.errors) > seen)
        return self.errors[-1]

    def drive(self, robot, forward, turn, reports):
        """Move the emulated robot, then stop it and let the driver catch up."""
        robot.drive(forward, turn)
        self.more(reports)
        robot.drive(0, 0)
        self.more(2)
        self.until(lambda: len({planar(pose) for pose in self.poses[-3:]}) == 1)


def session(driver_class, **settings):
    return Session(driver_class(driver_class.Settings(**settings)))


def planar(pose):
    return pose.x, pose.y, pose.yaw


def assert_follows(run, robot, tolerance):
    assert math.hypot(*robot.pose[:2]) > 10 * tolerance
    assert planar(run.poses[-1]) == pytest.approx(robot.pose, abs=tolerance)


def assert_smooth(poses, largest_step):
    assert len(poses) > 2
    for before, after in itertools.pairwise(poses):
        assert after.time > before.time
        assert math.hypot(after.x - before.x, after.y - before.y) <= largest_step
        assert abs(math.remainder(after.yaw - before.yaw, math.tau)) <= largest_step


def drive_through_a_reboot(run, robot):
    """Close to the origin, where the counters' fall could pass for motion."""
    run.drive(robot, 0.4, 0.0, reports=3)
    robot.reboot()
    run.until(lambda: "odometry.reset" in run.faults)
    run.drive(robot, 0.4, 0.0, reports=2)


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def require_dc1394_headers():
    if not (shutil.which("gcc") and Path("/usr/include/dc1394/dc1394.h").exists()):
        missing("gcc and libdc1394-dev are needed")


def payloads(parser, stream, cuts=()):
    """What a parser finds in a stream that arrives in pieces."""
    edges = [0, *sorted(cut % (len(stream) + 1) for cut in cuts), len(stream)]
    pieces = [stream[start:end] for start, end in itertools.pairwise(edges)]
    return [found.payload for piece in pieces for found in parser.feed(piece)]


class DriverProcess:
    """Drivers in a child process, since the loader reads its variables only at start."""

    def __init__(self, child):
        self._child = child

    def session(self, driver_class, **settings):
        self._call("create", driver_class, settings)
        return Session(self)

    def open(self):
        self._call("open")

    def read(self):
        return self._call("read")

    def close(self):
        self._call("close")

    def descriptors(self):
        return len(list(Path(f"/proc/{self._child.pid}/fd").iterdir()))

    def _call(self, *request):
        pickle.dump(request, self._child.stdin)
        self._child.stdin.flush()
        result = pickle.load(self._child.stdout)
        if isinstance(result, Exception):
            raise result
        return result


@contextlib.contextmanager
def driver_process(environment):
    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("driver_host.py")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | environment,
    ) as child:
        try:
            yield DriverProcess(child)
        finally:
            child.kill()
