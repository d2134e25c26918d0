"""A SICK laser: 361 beams over the half circle ahead."""

import math
from dataclasses import replace

import numpy as np

from robot_runtime.messages import Scan
from robot_runtime.simulation.world import Floats, World

POSITION = (0.2, 0.0, 0.3)
RATE = 5.0  # Hz, as at 38400 baud
FIRST_ANGLE, ANGLE_STEP, BEAMS = -math.pi / 2, math.pi / 360, 361
FARTHEST, NOISE = 30.0, 0.01  # m
MISSED = 0.005  # the share of beams that do not return from a wall in range


def scan_of(
    world: World, time: float, pose: Floats, random: np.random.Generator, moving: Floats | None
) -> Scan:
    """From the robot's planar `pose`. `moving` are more walls, as `Extras.obstacles` gives."""
    if moving is not None:
        world = replace(world, walls=np.vstack([world.walls, moving[:, :4]]))
    origin = complex(*pose[:2]) + complex(*POSITION[:2]) * np.exp(1j * pose[2])
    directions = pose[2] + FIRST_ANGLE + ANGLE_STEP * np.arange(BEAMS)
    ranges, _ = world.cast(np.array([origin.real, origin.imag]), directions)
    ranges = np.round(ranges + random.normal(0, NOISE, BEAMS), 3)
    ranges[(ranges <= 0) | (ranges > FARTHEST) | (random.random(BEAMS) < MISSED)] = np.nan
    return Scan(time, FIRST_ANGLE, ANGLE_STEP, ranges)
