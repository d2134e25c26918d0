"""Drives among a few landmarks, for the `bearings` pipeline."""

import math

import numpy as np

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.geometry.se2 import compose, exp, wrap
from robot_runtime.messages import Bearings, Odometry

PERIOD = 0.05
SIGMA = math.radians(0.5)


class SparseRoom:
    """Laps of 25 m among `count` landmarks, of which the detector sees those within 6 m.

    `mishap(time, twist)` returns the true twist and the reported one, for a period.
    """

    def __init__(self, seed, count=8, view_deg=360, ids=True, seconds=120, mishap=None):
        random = np.random.default_rng(seed)
        around = (np.arange(count) + random.uniform(-0.3, 0.3, count)) * math.tau / count
        radii = np.where(np.arange(count) % 3, 6.0, 2.0) + random.uniform(-0.5, 0.5, count)
        landmarks = 4j + radii * np.exp(1j * around)
        settings = {"sigma_deg": 0.5, "field_of_view_deg": view_deg, "max_range": 6.0}
        self.configuration = build_configuration({"pipeline": "bearings", "bearings": settings}, [])
        true = odom = (0.0, 0.0, 0.0)
        self.samples, rows = [], []
        for tick in range(round(seconds / PERIOD)):
            time = tick * PERIOD
            rows.append((time, *true))
            self.samples.append(Odometry(time, *odom))
            offsets = landmarks - complex(*true[:2])
            angles = np.angle(offsets * np.exp(-1j * true[2])) + random.normal(0, SIGMA, count)
            seen = np.flatnonzero((abs(offsets) < 6) & (abs(angles) < math.radians(view_deg) / 2))
            if tick % 2 and len(seen):
                self.samples.append(Bearings(time, angles[seen], seen if ids else None))
            twist = _along_the_lap(time, true)
            actual, reported = mishap(time, twist) if mishap else (twist, twist)
            slip = random.normal(size=3) * [0.01, 0.0, 0.015] * math.sqrt(abs(reported[0]))
            true, odom = (
                compose(true, exp(tuple(actual))),
                compose(odom, exp(tuple(reported + slip))),
            )
        self.truth = np.array(rows)


def _along_the_lap(time, pose):
    from_centre = complex(*pose[:2]) - 4j
    wanted = np.angle(from_centre) + math.pi / 2 + 0.4 * (abs(from_centre) - 4)
    turn_rate = np.clip(wrap(wanted - pose[2] + 0.2 * math.sin(0.5 * time)), -0.6, 0.6)
    return np.array([0.4, 0.0, turn_rate]) * PERIOD * (time > 1)


def carry(at, forward, left, turn):
    """The robot is moved from one sample to the next."""

    def mishap(time, twist):
        return twist + np.multiply([forward, left, turn], abs(time - at) < PERIOD / 2), twist

    return mishap


def wheelspin(start, seconds, grip):
    """The robot makes only the share `grip` of what its wheels report."""
    return lambda time, twist: (twist * (grip if 0 <= time - start < seconds else 1), twist)
