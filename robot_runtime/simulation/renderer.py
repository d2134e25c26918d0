"""Casts a camera's rays into the scenery: upright walls, the ground, and a ceiling or the sky.

Patterns are averaged over each pixel's footprint, and a pixel on an outline gets several rays.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Picture, Vector, array_of, borrowing, kernel
from robot_runtime.geometry.se2 import Triple
from robot_runtime.simulation.ground import CELL
from robot_runtime.simulation.scenery import (
    HIGHEST,
    LIGHTS_X,
    LIGHTS_Y,
    LOWEST,
    STEEPEST,
    TOP,
    Scenery,
)
from robot_runtime.simulation.shading import ceiling_grey, ground_grey, sky_grey, wall_grey
from robot_runtime.simulation.world import HEIGHT

Bundle = Annotated[NDArray[np.float32], array_of(np.float32, 3)]
Greys = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Surfaces = Annotated[NDArray[np.int32], array_of(np.int32, 2)]

SECTORS = 512  # of azimuth, each with its list of walls
GROUND, ABOVE, UNSEEN = -1, -2, -3  # surfaces other than walls
FAR = 2000.0  # metres
OUTLINE_RAYS = 8


def bundle_of(rays: NDArray[np.float64]) -> Bundle:
    """From a unit ray for each row and column, NaN where nothing is seen: the ray, and its change
    to the next column and row."""
    bundle = np.concatenate([rays, np.gradient(rays, axis=1), np.gradient(rays, axis=0)], axis=2)
    bundle[np.isnan(bundle).any(axis=2)] = np.nan
    return bundle.astype(np.float32)


def render(scenery: Scenery, bundle: Bundle, pose: Matrix, moving: Matrix | None = None) -> Greys:
    """`pose` is map_from_camera, and `moving` are more walls. Zero where there is no ray."""
    walls = scenery.walls if moving is None else np.vstack([scenery.walls, moving])
    greys, surfaces = np.zeros(bundle.shape[:2], np.float32), np.empty(bundle.shape[:2], np.int32)
    _render(
        bundle, np.ascontiguousarray(pose), walls, *_sort_walls(walls, pose[:2, 3]), scenery.panels,
        scenery.heights, scenery.terrain, scenery.atlas, greys, surfaces,
    )  # fmt: skip
    return greys


def _sort_walls(walls: Matrix, origin: Vector) -> tuple[Indices, Indices, Vector]:
    """Where each sector's list begins, the lists, nearest first, and each wall's distance."""
    start, end = ((walls[:, at : at + 2] - origin) @ [1, 1j] for at in (0, 2))
    foot = (-start / (end - start)).real.clip(0, 1)
    nearest = np.abs(start + foot * (end - start))
    order, anticlockwise = np.argsort(nearest), (start.conj() * end).imag > 0
    first, last = (
        np.array([_sector(point.real, point.imag) for point in ends[order].tolist()])
        for ends in (np.where(anticlockwise, start, end), np.where(anticlockwise, end, start))
    )
    sector, rank = np.nonzero(
        (np.arange(SECTORS)[:, None] - first) % SECTORS <= (last - first) % SECTORS
    )
    return np.searchsorted(sector, np.arange(SECTORS + 1)), order[rank], nearest


@borrowing
def _sector(x: float, y: float) -> int:
    """Rises with the azimuth, and costs no arc tangent."""
    part = x / (abs(x) + abs(y) + 1e-300)
    return min(int((1 - part if y >= 0 else 3 + part) * (SECTORS / 4)), SECTORS - 1)


@borrowing
def _height(heights: Matrix, x: float, y: float) -> float:
    rows, columns = heights.shape[0] - 1, heights.shape[1] - 1
    x = min(max(x * (1 / CELL) + columns / 2, 0.0), columns - 1e-9)
    y = min(max(y * (1 / CELL) + rows / 2, 0.0), rows - 1e-9)
    column, row = int(x), int(y)
    x, y = x - column, y - row
    lower = heights[row, column] * (1 - x) + heights[row, column + 1] * x
    upper = heights[row + 1, column] * (1 - x) + heights[row + 1, column + 1] * x
    return float(lower + (upper - lower) * y)


@borrowing
def _to_ground(
    heights: Matrix, terrain: Vector, origin: Triple, ray: Triple, limit: float
) -> float:
    """How far along the ray the ground is, or at least `limit`."""
    (x, y, z), (east, north, up) = origin, ray
    closing = terrain[STEEPEST] * math.sqrt(east * east + north * north) - up
    if closing <= 0 or (up >= 0 and z > terrain[HIGHEST]):
        return limit
    far = max((terrain[HIGHEST] - z) / up, 0.0) if up < 0 else 0.0
    if terrain[HIGHEST] == terrain[LOWEST]:
        return far
    near, near_gap, gap = far, 0.0, z + far * up - _height(heights, x + far * east, y + far * north)
    while gap > 1e-9:  # by steps that can only just pass through the steepest slope
        if far > limit or z + far * up > terrain[HIGHEST] + 1e-6:
            return limit
        near, near_gap, far = far, gap, far + gap / closing + 0.04 * far
        gap = z + far * up - _height(heights, x + far * east, y + far * north)
    if near == far:
        return far
    middle = near + (far - near) * near_gap / (near_gap - gap)
    middle_gap = z + middle * up - _height(heights, x + middle * east, y + middle * north)
    near, near_gap = (far, gap) if middle_gap > 0 else (near, near_gap)
    return middle + (near - middle) * middle_gap / (middle_gap - near_gap + 1e-300)


@borrowing
def _slide(ray: Triple, change: Triple, normal: Triple, distance: float) -> Triple:
    """How far a change of the ray moves its end on a plane."""
    back = normal[0] * change[0] + normal[1] * change[1] + normal[2] * change[2]
    back /= normal[0] * ray[0] + normal[1] * ray[1] + normal[2] * ray[2]
    x, y, z = change[0] - back * ray[0], change[1] - back * ray[1], change[2] - back * ray[2]
    return distance * x, distance * y, distance * z


@borrowing
def _turned(pose: Matrix, x: float, y: float, z: float) -> Triple:
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z,
    )


@borrowing
def _on_outline(surfaces: Surfaces, row: int, column: int) -> bool:
    rows, columns = surfaces.shape
    own, found = surfaces[row, column], False
    for other in (
        surfaces[max(row - 1, 0), column], surfaces[min(row + 1, rows - 1), column],
        surfaces[row, max(column - 1, 0)], surfaces[row, min(column + 1, columns - 1)],
    ):  # fmt: skip
        found |= other != own and other != UNSEEN
    return found


@kernel
def _render(
    bundle: Bundle, pose: Matrix, walls: Matrix, starts: Indices, lists: Indices, nearest: Vector,
    panels: Matrix, heights: Matrix, terrain: Vector, atlas: Picture, greys: Greys,
    surfaces: Surfaces,
) -> None:  # fmt: skip
    origin = x, y, z = pose[0, 3], pose[1, 3], pose[2, 3]
    outdoors, b = terrain[LIGHTS_X] == 0, bundle
    for count in (1, OUTLINE_RAYS):
        for r in range(b.shape[0]):
            for c in range(b.shape[1]):
                if math.isnan(b[r, c, 0]):
                    surfaces[r, c] = UNSEEN
                    continue
                if count > 1 and not _on_outline(surfaces, r, c):
                    continue
                middle = _turned(pose, b[r, c, 0], b[r, c, 1], b[r, c, 2])
                right = _turned(pose, b[r, c, 3], b[r, c, 4], b[r, c, 5])
                down = _turned(pose, b[r, c, 6], b[r, c, 7], b[r, c, 8])
                total = 0.0
                for index in range(count):  # no two share a row or a column of the pixel
                    i, j = (
                        (index + 0.5) / count - 0.5,
                        ((3 * index & count - 1) + 0.5) / count - 0.5,
                    )
                    east = middle[0] + i * right[0] + j * down[0]
                    north = middle[1] + i * right[1] + j * down[1]
                    up = middle[2] + i * right[2] + j * down[2]
                    ray, level = (east, north, up), math.sqrt(east * east + north * north)
                    surface, along, sector = ABOVE, 0.0, _sector(east, north)
                    distance = (HEIGHT - z) / up if up > 0 and not outdoors else FAR
                    for entry in range(starts[sector], starts[sector + 1]):
                        wall = lists[entry]
                        if nearest[wall] > distance * level:
                            break
                        to_x, to_y = walls[wall, 0] - x, walls[wall, 1] - y
                        run_x, run_y = (
                            walls[wall, 2] - walls[wall, 0],
                            walls[wall, 3] - walls[wall, 1],
                        )
                        facing = 1 / (east * run_y - north * run_x)
                        hit = (to_x * run_y - to_y * run_x) * facing
                        part = (to_x * north - to_y * east) * facing
                        if (
                            0 < hit < distance
                            and -1e-9 < part < 1 + 1e-9
                            and z + hit * up < walls[wall, TOP]
                        ):
                            surface, distance, along = wall, hit, part
                    hit = _to_ground(heights, terrain, origin, ray, distance)
                    if hit < distance:
                        surface, distance = GROUND, hit
                    if count == 1:
                        surfaces[r, c] = surface
                    if surface >= 0:
                        run_x = walls[surface, 2] - walls[surface, 0]
                        run_y = walls[surface, 3] - walls[surface, 1]
                        length = math.sqrt(run_x * run_x + run_y * run_y)
                        cos, sin = run_x / length, run_y / length
                        p = _slide(ray, right, (-sin, cos, 0.0), distance)
                        q = _slide(ray, down, (-sin, cos, 0.0), distance)
                        u, v = along * length, z + distance * up
                        patch = u, v, cos * p[0] + sin * p[1], p[2], cos * q[0] + sin * q[1], q[2]
                        total += wall_grey(atlas, walls, panels, surface, patch)
                    elif surface == ABOVE and outdoors:
                        k = 1 / (1 + max(up, 0.01))
                        u, v = 1 + k * east, 1 + k * north
                        size = k * math.sqrt(right[0] ** 2 + right[1] ** 2 + right[2] ** 2)
                        total += sky_grey(atlas, (u, v, size, 0.0, 0.0, size))
                    else:
                        # A slope is filtered as level ground would be at the same distance.
                        steep = east, north, up if surface == ABOVE else min(up, -0.5 / distance)
                        p = _slide(steep, right, (0.0, 0.0, 1.0), distance)
                        q = _slide(steep, down, (0.0, 0.0, 1.0), distance)
                        patch = x + distance * east, y + distance * north, p[0], p[1], q[0], q[1]
                        if surface == GROUND:
                            total += ground_grey(atlas, patch, outdoors)
                        else:
                            total += ceiling_grey(patch, terrain[LIGHTS_X], terrain[LIGHTS_Y])
                greys[r, c] = total / count
