"""The grey of a surface, averaged over what one pixel covers of it.

A `Patch` is a place on a surface, u and v, and how far the next column and the next row move it.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Picture, borrowing
from robot_runtime.simulation.scenery import (
    CONTRAST,
    END_PANEL,
    FIRST_PANEL,
    GREY,
    PATTERN,
    SHIFT,
    TEXEL,
)
from robot_runtime.simulation.textures import (
    DEVIATION,
    GRAIN,
    GRAVEL,
    LEVELS,
    MIDDLE,
    SHAPES,
    SIZE,
    SKY,
)

Patch = tuple[float, float, float, float, float, float]

MOST_TAPS = 3  # along a footprint that is long and thin
SKIRTING = 0.08  # metres


@borrowing
def sample(
    atlas: Picture, pattern: int, patch: Patch, cos: float, sin: float, shift: float
) -> float:
    """In deviations. `cos` and `sin` turn the patch, and scale it to texels."""
    u, v, du, dv, other_u, other_v = patch
    scale, area = cos * cos + sin * sin, abs(du * other_v - dv * other_u)
    if du * du + dv * dv < other_u * other_u + other_v * other_v:
        du, dv = other_u, other_v
    u, v = cos * u - sin * v + shift, sin * u + cos * v + 7 * shift
    du, dv = cos * du - sin * dv, sin * du + cos * dv
    length = math.sqrt(du * du + dv * dv)
    if not length < SIZE:
        return 0.0
    width = max(area * scale / (length + 1e-12), 1.0)
    taps = min(int(length / width + 0.7), MOST_TAPS) or 1
    width, level, shrink = max(width, length / taps), 0, 1.0
    while width >= 2 and level < LEVELS - 2:
        width, level, shrink = width / 2, level + 1, shrink / 2
    total, coarser, apart = 0.0, min(width - 1, 1.0), 1 / taps
    for step in range(2 if coarser > 0 else 1):
        size, weight = SIZE >> (level + step), coarser if step else 1 - coarser
        top, mask = 2 * SIZE * (pattern + 1) - 2 * size, size - 1
        for tap in range(taps):
            along = (tap + 0.5) * apart - 0.5
            # Made positive by whole tiles, so that truncating rounds down.
            x, y = (
                (u + along * du) * shrink + (2**24 - 0.5),
                (v + along * dv) * shrink + (2**24 - 0.5),
            )
            column, row = int(x), int(y)
            x, y = x - column, y - row
            # Unsigned, or numba would test each index for counting from the end.
            left, right = np.uint32(column & mask), np.uint32((column + 1) & mask)
            upper, lower = np.uint32(top + (row & mask)), np.uint32(top + ((row + 1) & mask))
            above = atlas[upper, left] * (1 - x) + atlas[upper, right] * x
            below = atlas[lower, left] * (1 - x) + atlas[lower, right] * x
            total += weight * (above + (below - above) * y)
        shrink /= 2
    return (total * apart - MIDDLE) * (1 / DEVIATION)


@borrowing
def share(middle: float, width: float, start: float, end: float) -> float:
    """How much of a footprint lies from `start` to `end`."""
    return max(min(middle + width / 2, end) - max(middle - width / 2, start), 0.0) / width


@borrowing
def widths(patch: Patch) -> tuple[float, float]:
    _, _, du, dv, other_u, other_v = patch
    return math.sqrt(du * du + other_u * other_u) + 1e-9, math.sqrt(dv * dv + other_v**2) + 1e-9


@borrowing
def wall_grey(atlas: Picture, walls: Matrix, panels: Matrix, wall: int, patch: Patch) -> float:
    """u is along the wall, and v is the height."""
    u, v, (wide, high) = patch[0], patch[1], widths(patch)
    pattern, texels = int(walls[wall, PATTERN]), 1 / walls[wall, TEXEL]
    grain = walls[wall, CONTRAST] * sample(atlas, pattern, patch, texels, 0.0, walls[wall, SHIFT])
    plain = walls[wall, GREY]
    if pattern == GRAIN:
        plain += share(v, high, -1e3, SKIRTING) * (45 - plain)
    grey, first, end = plain + grain, int(walls[wall, FIRST_PANEL]), int(walls[wall, END_PANEL])
    last = end
    while first < last:  # to the first panel that reaches the footprint
        middle = (first + last) // 2
        first, last = (middle + 1, last) if panels[middle, 1] < u - wide / 2 else (first, middle)
    # Measured the same way on opposite walls, so that a corridor's twin looks the same.
    way = 1.0 if walls[wall, 2] + walls[wall, 3] > walls[wall, 0] + walls[wall, 1] else -1.0
    for panel in range(first, end):
        start, stop, paint = panels[panel, 0], panels[panel, 1], panels[panel, 4]
        if start > u + wide / 2:
            break
        covered = share(u, wide, start, stop) * share(v, high, panels[panel, 2], panels[panel, 3])
        across = way * (u - (start + stop) / 2)
        if covered > 0 and panels[panel, 2] > 0:  # a poster, whose grey also chooses its picture
            local = across, v, way * patch[2], patch[3], way * patch[4], patch[5]
            cos, sin = 100 * math.cos(40 * paint), 100 * math.sin(40 * paint)
            paint += 32 * sample(atlas, SHAPES, local, cos, sin, 997 * paint) - 55
        elif covered > 0:  # a door, with its handle
            paint += 0.3 * grain + 150 * share(across, wide, 0.28, 0.38) * share(v, high, 1.0, 1.05)
        grey += covered * (paint - plain - grain)
    return float(grey)


@borrowing
def ground_grey(atlas: Picture, patch: Patch, outdoors: bool) -> float:
    """The patterns lie askew, so that no corridor meets the same piece twice."""
    if outdoors:
        patches = sample(atlas, SHAPES, patch, 7.3, -4.1, 0.0)
        return 105 + 22 * sample(atlas, GRAVEL, patch, 44.0, 17.0, 0.0) + 9 * patches
    return 85 + 14 * sample(atlas, GRAIN, patch, 62.0, 23.0, 0.0)


@borrowing
def ceiling_grey(patch: Patch, apart_x: float, apart_y: float) -> float:
    wide, high = widths(patch)
    x = patch[0] - apart_x * math.floor(patch[0] / apart_x + 0.5)
    y = patch[1] - apart_y * math.floor(patch[1] / apart_y + 0.5)
    return 145 + 110 * share(x, wide, -0.5, 0.5) * share(y, high, -0.25, 0.25)


@borrowing
def sky_grey(atlas: Picture, patch: Patch) -> float:
    """u and v are stereographic, from 0 to 2."""
    return 135 + 40 * sample(atlas, SKY, patch, SIZE / 2, 0.0, 0.0)
