"""A furnished hall, whose edges are mostly poor landmarks."""

import math
from dataclasses import replace

import numpy as np

from robot_runtime.simulation.ground import CELL, Ground
from robot_runtime.simulation.world import HEIGHT, WALL_SPACING, Floats, World, furnish

CLEARANCE = 0.75  # metres between the route and any furniture
FACETS = 14  # of something round
RAMP_DEG, RAMP_START, RAMP_END = 5.0, 2.5, 5.5
SILL, SILLS_AT = 0.035, (1.5, 6.5)  # its height, and the x of each


def furnished(random: np.random.Generator) -> World:
    """Cupboards and tables hide each other, pillars and bins are round, and shelves are dense."""
    length, width, margin = random.uniform(7.5, 9), random.uniform(4, 5), random.uniform(2.2, 3)
    route = [(0.0, 0.0), (length, 0.0), (length, width), (0.0, width)]
    hall = (-margin, -margin, length + margin, width + margin)
    world = furnish([hall], route, (1.5, 4.0), random)
    along_route = np.linspace(route, route[1:] + route[:1], 60).reshape(-1, 2)
    walls, tops, greys, panels = [world.walls], [HEIGHT] * 4, list(world.greys), [world.panels]
    taken: list[tuple[Floats, float]] = []
    for kind in ["shelf"] * 3 + ["round"] * 6 + ["box"] * 14:
        radius = {"shelf": 0.8, "round": random.uniform(0.1, 0.3), "box": random.uniform(0.3, 0.6)}[
            kind
        ]
        for centre in random.uniform(
            np.add(hall[:2], radius), np.subtract(hall[2:], radius), (30, 2)
        ):
            apart = all(math.dist(centre, other) > radius + size for other, size in taken)
            if apart and np.hypot(*(along_route - centre).T).min() > radius + CLEARANCE:
                break
        else:
            continue
        taken.append((centre, radius))
        turn, grey = random.uniform(0, math.tau), random.choice([45.0, 75.0, 190.0, 220.0])
        if kind == "round":
            sides, shades = prism(centre, radius), np.zeros(FACETS)
        else:
            half = 0.2 if kind == "shelf" else random.uniform(0.5, 1.0)
            angles = turn + np.array([-half, half, math.pi - half, math.pi + half])
            sides, shades = _outline(centre, radius, angles), random.uniform(-20, 20, 4)
        top = 2.0 if kind == "shelf" else random.choice([0.45, 0.75, 1.1, 1.8, HEIGHT])
        if kind == "shelf":  # the backs of books, or the uprights of a rack
            starts = np.arange(0.04, 1.45, 0.12)
            for side in (1, 3):
                places = (len(tops) + side) * WALL_SPACING + starts
                panels.append(np.array([(at, at + 0.06, 0.1, 1.9, 255 - grey) for at in places]))
        walls.append(sides)
        tops += [top] * len(sides)
        greys += list(grey + shades)
    return replace(
        world, walls=np.vstack(walls), greys=np.array(greys), panels=np.vstack(panels),
        tops=np.array(tops), roofed=True,
    )  # fmt: skip


def split_level(random: np.random.Generator) -> World:
    """The furnished hall, with two sills and a ramp across it."""
    world, x = furnished(random), np.arange(-16, 16 + CELL / 2, CELL)
    heights = (x.clip(RAMP_START, RAMP_END) - RAMP_START) * math.tan(math.radians(RAMP_DEG))
    heights += SILL * np.isin(x, SILLS_AT)
    return replace(world, ground=Ground(np.tile(heights, (2, 1))))


def prism(centre: Floats, radius: float) -> Floats:
    """The walls of something round."""
    return _outline(centre, radius, np.arange(FACETS) * math.tau / FACETS)


def _outline(centre: Floats, radius: float, angles: Floats) -> Floats:
    corners = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.hstack([corners, np.roll(corners, -1, axis=0)])
