"""Seeded worlds under the sky. The ground is level at the origin, where the route starts."""

import math
from dataclasses import replace

import numpy as np

from robot_runtime.simulation.ground import CELL, Ground
from robot_runtime.simulation.world import Floats, World, furnish

REACH = 64.0  # metres from the origin to where the ground stays as it is
ROUGHNESS = math.radians(3.3)  # the deviation of the slope; it peaks at two to three times this
RAMP_DEG, RAMP_START, RAMP_END, RAMP_DRIVE = 11.2, 5.0, 10.0, 15.0
CLEARANCE = 2.0  # metres between the route and anything that stands

_AXIS = np.arange(-REACH, REACH + CELL / 2, CELL)


def outdoors(random: np.random.Generator) -> World:
    """Three loops over rough ground, 200 m in all. They share the stretch through the origin."""
    route = [(0.0, 0.0)]
    for half, depth in np.array([(8, 12), (9, -14), (11, 19.5)]) + random.uniform(
        -0.3, 0.3, (3, 2)
    ):
        route += [(half, 0.0), (half, depth), (-half, depth), (-half, 0.0), (0.0, 0.0)]
    x, y = np.meshgrid(_AXIS, _AXIS)
    heights, waves = np.zeros(x.shape), 8
    for index in range(waves):
        heading, number = math.pi * (index + random.random()) / waves, random.uniform(0.6, 1.5)
        phase = number * (x * math.cos(heading) + y * math.sin(heading)) + random.uniform(0, 7)
        heights += 2 * ROUGHNESS / math.sqrt(waves) / number * np.sin(phase)
    radius = np.hypot(x, y)
    fade = np.minimum((radius - 0.75) / 4, (REACH - radius) / 10).clip(0, 1)
    return _settle(route, Ground(heights * fade * fade * (3 - 2 * fade)), random)


def ramp(random: np.random.Generator) -> World:
    """A straight drive of 15 m: a third level, a third up to a terrace, a third on it."""
    rise = (_AXIS.clip(RAMP_START, RAMP_END) - RAMP_START) * math.tan(math.radians(RAMP_DEG))
    return _settle([(0.0, 0.0), (RAMP_DRIVE, 0.0)], Ground(np.tile(rise, (2, 1))), random)


def _settle(route: list[tuple[float, float]], ground: Ground, random: np.random.Generator) -> World:
    """Posts and huts beside the route, and buildings further off."""
    corners = np.array(route)
    trail: Floats = np.linspace(corners[:-1], corners[1:], 60).reshape(-1, 2)
    boxes, tops = [], []
    for count, reach, size, height in ((30, 9, 0.4, 3.5), (16, 12, 2.0, 2.8), (14, 45, 9.0, 7.0)):
        for _ in range(count):
            centre = trail[random.integers(len(trail))] + random.uniform(-reach, reach, 2)
            half, top = size * random.uniform(0.35, 0.7, 2), height * random.uniform(0.8, 1.3)
            if (np.abs(trail - centre) - half).max(axis=1).min() > max(CLEARANCE, size):
                x0, y0, x1, y1 = np.concatenate([centre - half, centre + half]).tolist()
                boxes.append((x0, y0, x1, y1))
                tops.append(top + ground.height(centre[None])[0])
    world = furnish(boxes, route, (1.0, 3.0), random)
    return replace(world, tops=np.repeat(tops, 4), ground=ground)
