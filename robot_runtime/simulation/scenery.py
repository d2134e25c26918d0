"""A world with its surfaces painted, as the tables that the renderer takes."""

import numpy as np

from robot_runtime.simulation.ground import FLAT
from robot_runtime.simulation.textures import GRAIN, SHAPES, make_atlas
from robot_runtime.simulation.world import HEIGHT, WALL_SPACING, Floats, World

# The columns of `walls`, after x0, y0, x1, y1. A texel is in metres, and a contrast in grey levels.
TOP, GREY, PATTERN, CONTRAST, TEXEL, SHIFT, FIRST_PANEL, END_PANEL = range(4, 12)
# The entries of `terrain`. Outdoors there are no lights, and their spacing is zero.
LOWEST, HIGHEST, STEEPEST, LIGHTS_X, LIGHTS_Y = range(5)
PERSON_TOP = 1.75
LIGHTS_APART = 3.4  # metres, roughly


class Scenery:
    """The renderer's tables. `bare` is a range of x in which walls have no doors or posters."""

    def __init__(
        self, world: World, random: np.random.Generator, bare: tuple[float, float] | None = None
    ) -> None:
        ground, count = world.ground or FLAT, len(world.walls)
        self.atlas, self.heights = make_atlas(random, world.outdoors), ground.heights
        panels = world.panels
        if bare:
            x = world.edges()[-2 * len(panels) :, 0].reshape(-1, 2)
            panels = panels[(x.max(axis=1) < bare[0]) | (x.min(axis=1) > bare[1])]
        firsts = np.searchsorted(panels[:, 0], WALL_SPACING * np.arange(count + 1))
        self.panels = np.column_stack([panels[:, :2] % WALL_SPACING, panels[:, 2:]])
        if not world.outdoors:
            looks = np.tile([HEIGHT, 0.0, GRAIN, 2.5, 0.015], (count, 1))
            looks[:, 0] = HEIGHT if world.tops is None else world.tops
            # A whole number of lights from corner to corner puts a row over every corridor.
            lights = world.route[2] / np.rint(world.route[2] / LIGHTS_APART)
        else:
            looks = np.tile([0.0, 0.0, SHAPES, 22.0, 0.0], (count, 1))
            lengths = np.hypot(*(world.walls[:, 2:] - world.walls[:, :2]).T)
            looks[:, 0], looks[:, 4], lights = world.tops, 0.015 + 0.006 * lengths, np.zeros(2)
        looks[:, 1] = world.greys
        shifts = random.uniform(0, 1000, count)
        self.walls = np.column_stack([world.walls, looks, shifts, firsts[:-1], firsts[1:]])
        self.terrain = np.array(
            [self.heights.min(), self.heights.max(), ground.steepest(), *lights]
        )


def person(outline: Floats, grey: float) -> Floats:
    """The walls of someone plainly dressed."""
    looks = (PERSON_TOP, grey, SHAPES, 3.0, 0.006, 0.0, 0, 0)
    return np.column_stack([outline, np.tile(looks, (len(outline), 1))])


def box(pose: Floats, half: tuple[float, float], top: float, contrast: float) -> Floats:
    """The walls of something that moves, at a planar `pose`. Its pattern moves with it."""
    corners = (np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * half) @ [1, 1j]
    corners = complex(*pose[:2]) + corners * np.exp(1j * pose[2])
    ends = np.roll(corners, -1)
    looks = [(top, 120.0, SHAPES, contrast, 0.006, 250.0 * side, 0, 0) for side in range(4)]
    return np.column_stack([corners.real, corners.imag, ends.real, ends.imag, looks])
