"""Seeded floor plans, each with a route that starts along x from the origin."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from robot_runtime.simulation.furnished import furnished, split_level
from robot_runtime.simulation.non_manhattan import rotunda, wings
from robot_runtime.simulation.outdoors import outdoors, ramp
from robot_runtime.simulation.world import WALL_SPACING, World, furnish

SPARSE, DENSE = (0.4, 1.8), (0.3, 1.0)
PITCH = 34.0  # metres between the corridors of a building
TWINS_LENGTH, TWINS_APART = 30.0, 10.0


def office(random: np.random.Generator) -> World:
    """A corridor round a block. The far end is wider, and has pillars."""
    length, width, half = random.uniform(8, 11), random.uniform(4.5, 6), random.uniform(1.1, 1.5)
    hall = random.uniform(2.5, 3.5)
    boxes = [(-half, -half, length + hall, width + half), (half, half, length - half, width - half)]
    for y in (0.2 * width, 0.8 * width):
        x = length + hall / 2 + random.uniform(-0.3, 0.1)
        boxes.append((x, y, x + 0.4, y + 0.4))
    return furnish(boxes, [(0, 0), (length, 0), (length, width), (0, width)], SPARSE, random)


def twins(random: np.random.Generator) -> World:
    """A ring whose two long corridors are the same, door for door."""
    length, width, half = TWINS_LENGTH, TWINS_APART, random.uniform(1.1, 1.5)
    boxes = [(-half, -half, length + half, width + half), (half, half, length - half, width - half)]
    world = furnish(boxes, [(0, 0), (length, 0), (length, width), (0, width)], SPARSE, random)
    panels, greys = world.panels, world.greys.copy()
    for south, north in ((0, 6), (4, 2)):
        copies = panels[panels[:, 0] // WALL_SPACING == south]
        x = copies[:, :2] % WALL_SPACING + world.walls[south, 0]
        copies[:, :2] = north * WALL_SPACING + world.walls[north, 0] - x[:, ::-1]  # it runs west
        copies = copies[(x.min(axis=1) > half) & (x.max(axis=1) < length - half)]
        panels = np.vstack([panels[panels[:, 0] // WALL_SPACING != north], copies])
        greys[north] = greys[south]
    return replace(world, greys=greys, panels=panels[np.argsort(panels[:, 0])])


def building(random: np.random.Generator, blocks: int = 3) -> World:
    """A square grid of corridors. The route goes round the outside, then through each of them."""
    half, side, starts = random.uniform(1.1, 1.5), blocks * PITCH, PITCH * np.arange(blocks)
    boxes = [(-half, -half, side + half, side + half)]
    boxes += [
        (x + half, y + half, x + PITCH - half, y + PITCH - half) for x in starts for y in starts
    ]
    route = [(0.0, 0.0), (side, 0.0), (side, side), (0.0, side), (0.0, 0.0)]
    for x in starts[1:]:
        y = route[-1][1]
        route += [(x, y), (x, side - y)]
    route.append((side, route[-1][1]))
    for y in starts[1:] if route[-1][1] == 0 else starts[:0:-1]:
        x = route[-1][0]
        route += [(x, y), (side - x, y)]
    if route[-1][0]:
        route.append((side, 0.0))
    return furnish(boxes, route, DENSE, random)


FLOORS: dict[str, Callable[[np.random.Generator], World]] = {
    "office": office,
    "furnished": furnished,
    "split-level": split_level,
    "twins": twins,
    "building": building,
    "campus": partial(building, blocks=12),
    "wings": wings,
    "rotunda": rotunda,
    "outdoors": outdoors,
    "ramp": ramp,
}
