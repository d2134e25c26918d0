"""A drive along stretches of different kinds, with a laser and slipping wheels."""

import heapq
import math

import numpy as np

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.messages import Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.drive import PERIOD, drive, make_wheels
from robot_runtime.simulation.laser import POSITION, scan_of
from robot_runtime.simulation.world import World
from robot_runtime.vision.laser.outline import outline_of

SPEED, FACET, HALF_WIDTH = 0.625, 0.5, 1.3
STEPS = round(FACET / SPEED / PERIOD)


def closed(points):
    points = np.asarray(points)
    return np.column_stack([points, np.roll(points, -1)])


def world_of(walls):
    walls = np.ascontiguousarray(np.vstack(walls), complex).view(float)
    return World(walls, np.zeros(len(walls)), np.zeros((0, 5)), np.zeros((0, 2)))


def outline_from(world, pose, seed=0):
    """Of one noisy scan by a robot at this pose."""
    scan = scan_of(world, 0.0, np.array(pose), np.random.default_rng(seed), None)
    return outline_of(scan.ranges, scan.first_angle, scan.angle_step, (*POSITION[:2], 0.0))


def crate(place, random):
    sides = random.uniform(0.15, 0.6, 2)
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * sides @ [1, 1j]
    return closed(place + corners * np.exp(1j * random.uniform(0, math.tau)))


class Corridor:
    """Each stretch is a kind (walls, crates or nothing), its metres and the degrees it turns."""

    def __init__(self, seed, *stretches):
        random, walls, turns, place, heading = np.random.default_rng(seed), [], [], 0j, 0.0
        for kind, metres, degrees in stretches:
            count = round(metres / FACET)
            turn = math.radians(degrees) / count
            headings = heading + turn * np.arange(count + 1)
            middle = place + np.append(0, np.cumsum(FACET * np.exp(1j * (headings[1:] - turn / 2))))
            for left in (1j * np.exp(1j * headings), -1j * np.exp(1j * headings)):
                if kind == "walls":
                    side = (middle + HALF_WIDTH * left)[:: 1 if degrees else count]
                    walls.append(closed(side)[:-1])
                elif kind == "crates":
                    places = (middle + left * random.uniform(1.2, 3.5, count + 1))[::4]
                    walls += [crate(each, random) for each in places]
            turns += [turn / STEPS] * (STEPS * count)
            place, heading = middle[-1], headings[-1]
        twists = np.column_stack([np.full(len(turns), SPEED * PERIOD), turns])
        self.wheels, world = make_wheels(random), world_of(walls)
        self.truth, self.odometry = drive(twists, self.wheels, random)
        self.scans = [scan_of(world, row[0], row[1:], random, None) for row in self.truth[::5]]

    def run(self, compass=True):
        """The result, and the heading's error in degrees at each scan."""
        settings = {"pipeline": "wheels", "laser": {"compass": compass, "position": POSITION}}
        wheels = [Odometry(*row) for row in self.odometry.tolist()]
        samples = heapq.merge(self.scans, wheels, key=lambda sample: sample.time)
        result = run_offline(build_pipeline(build_configuration(settings)), samples)
        return result, heading_errors(result, self.truth)


def heading_errors(result, truth):
    track = result.track
    true = np.interp(track[:, 0], truth[:, 0], truth[:, 3])
    return np.degrees(np.angle(np.exp(1j * (track[:, 3] - true))))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
