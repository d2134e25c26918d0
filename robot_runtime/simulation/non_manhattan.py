"""Floors that are not rectilinear. Points are complex numbers."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.simulation.world import World, hang_panels

Points = NDArray[np.complex128]

FACET = 0.2  # m of a curved corridor that are drawn straight
GAPS = (0.4, 1.8)  # m between panels
CLUTTER_EVERY = 2.5  # m of corridor


def wings(random: np.random.Generator) -> World:
    """A ring of four wings, each at an angle of its own, and a long bend."""
    length, heading = random.uniform(10, 14), math.radians(random.uniform(20, 70))
    start = length + random.uniform(7, 10) * np.exp(1j * heading)
    bend = _arc(start, heading, math.radians(random.uniform(185, 200)), random.uniform(4, 5.5))
    last = complex(-random.uniform(2, 5), random.uniform(0.5, 0.7) * bend[-1].imag)
    route = np.array([0, length, *bend[:-6:12], bend[-1], last])
    return _corridor(np.array([0, length, *bend, last]), route, random)


def rotunda(random: np.random.Generator) -> World:
    """A circular corridor, with no straight wall at all."""
    ring = _arc(0j, 0.0, math.tau, random.uniform(6, 8))[:-1]
    return _corridor(ring, ring[np.arange(12) * len(ring) // 12], random)


def _arc(start: complex, heading: float, end: float, radius: float) -> Points:
    """A left turn from `heading` to `end`."""
    headings = np.linspace(heading, end, round(radius * (end - heading) / FACET))
    return np.asarray(start - 1j * radius * (np.exp(1j * headings) - np.exp(1j * heading)))


def _corridor(middle: Points, route: Points, random: np.random.Generator) -> World:
    """Walls on both sides of a closed line, and clutter along them."""
    half, steps = random.uniform(1.6, 1.9), np.roll(middle, -1) - middle
    ahead = steps / np.abs(steps)
    mitre = ahead + np.roll(ahead, 1)
    left = 2j * mitre / np.abs(mitre) ** 2
    outlines = [middle - half * left, middle + half * left]
    ends, sides_of_route = np.cumsum(np.abs(steps)), np.roll(route, -1) - route
    for metres in np.arange(1.0, ends[-1] - 1, CLUTTER_EVERY):
        index = np.searchsorted(ends, metres)
        aside = random.choice([-1, 1]) * (half - 0.35)
        place = middle[index] + steps[index] + ahead[index] * complex(metres - ends[index], aside)
        sides = random.choice([4, 4, 12])  # crates at any angle, and round bins
        turns = random.uniform(0, math.tau) + math.tau * np.arange(sides) / sides
        along = ((place - route) / sides_of_route).real.clip(0, 1)
        if (
            np.abs(route + along * sides_of_route - place).min() > 1.0
        ):  # at a corner it may be in the way
            outlines.append(place + random.uniform(0.15, 0.3) * np.exp(1j * turns))
    starts, stops = np.concatenate(outlines), np.concatenate([np.roll(o, -1) for o in outlines])
    walls = np.column_stack([starts.real, starts.imag, stops.real, stops.imag])
    paints = [_paint(outline, random) for outline in outlines]
    seamless = np.concatenate([paint == np.roll(paint, 1) for paint in paints])
    panels, corners = hang_panels(walls, GAPS, random), np.column_stack([route.real, route.imag])
    return World(walls, np.concatenate(paints), panels, corners, seamless=seamless)


def _paint(outline: Points, random: np.random.Generator) -> NDArray[np.float64]:
    """A grey for each side. It changes at corners, and in broad stripes along a curve."""
    steps = np.roll(outline, -1) - outline
    corner = np.abs(np.angle(steps / np.roll(steps, 1))) > 0.6
    greys, count, left = [], 0, 0.0
    for length, turns in zip(np.abs(steps), corner, strict=True):
        if turns or left <= 0:
            count, left = count + 1, random.uniform(0.9, 2.2)
            grey = (160.0, 115.0)[count % 2] + random.uniform(-12, 12)
        greys.append(grey)
        left -= length
    return np.array(greys)
