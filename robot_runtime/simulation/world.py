"""A floor of walls with look-alike doors and posters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robot_runtime.simulation.ground import Ground

Floats = NDArray[np.float64]

HEIGHT = 2.6
WALL_SPACING = 1000.0  # a place on a wall is wall * WALL_SPACING + metres along it


@dataclass(frozen=True)
class World:
    """A floor plan. Walls reach from floor to ceiling and hide what is behind them."""

    walls: Floats  # x0, y0, x1, y1
    greys: Floats  # one per wall
    panels: Floats  # from place, to place, bottom, top, grey; in order of place
    route: Floats  # the corners of one lap, from the origin
    tops: Floats | None = None  # one per wall, if they differ
    ground: Ground | None = None  # if it is not flat
    roofed: bool = False  # there is a ceiling, though the walls have `tops`
    seamless: NDArray[np.bool_] | None = None  # the walls that go on from the last with no edge

    @property
    def outdoors(self) -> bool:
        return self.tops is not None and not self.roofed

    def cast(self, origin: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The distance to the nearest wall in each direction, and the place where it is hit."""
        start, along = self.walls[:, :2] - origin, self.walls[:, 2:] - self.walls[:, :2]
        cos, sin = np.cos(directions)[:, None], np.sin(directions)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            facing = cos * along[:, 1] - sin * along[:, 0]
            distance = (start[:, 0] * along[:, 1] - start[:, 1] * along[:, 0]) / facing
            share = (start[:, 0] * sin - start[:, 1] * cos) / facing
        distance[~((distance > 0) & (share >= -1e-9) & (share <= 1 + 1e-9))] = 1e3
        rays, wall = np.arange(len(directions)), distance.argmin(axis=1)
        metres = np.nan_to_num(share[rays, wall]).clip(0, 1) * np.hypot(*along.T)[wall]
        return distance[rays, wall], wall * WALL_SPACING + metres

    def edges(self) -> Floats:
        """Every vertical edge: the corners, and both sides of each panel."""
        wall, metres = np.divmod(self.panels[:, :2].ravel(), WALL_SPACING)
        chosen = self.walls[wall.astype(int)]
        along = chosen[:, 2:] - chosen[:, :2]
        sides = chosen[:, :2] + along * (metres / np.hypot(*along.T))[:, None]
        corners = self.walls[:, :2] if self.seamless is None else self.walls[~self.seamless, :2]
        return np.vstack([corners, sides])


def furnish(
    boxes: list[tuple[float, float, float, float]],
    route: list[tuple[float, float]],
    gaps: tuple[float, float],
    random: np.random.Generator,
) -> World:
    """Each box is x0, y0, x1, y1; its walls run anticlockwise from the south. `gaps` are the
    least and most metres between panels."""
    walls = np.array(
        [
            side
            for x0, y0, x1, y1 in boxes
            for side in ((x0, y0, x1, y0), (x1, y0, x1, y1), (x1, y1, x0, y1), (x0, y1, x0, y0))
        ]
    )
    greys = np.tile([160.0, 115.0], len(walls) // 2) + random.uniform(-12, 12, len(walls))
    return World(walls, greys, hang_panels(walls, gaps, random), np.array(route, np.float64))


def hang_panels(walls: Floats, gaps: tuple[float, float], random: np.random.Generator) -> Floats:
    """Doors and posters, as `World.panels`."""
    panels = []
    for index, (x0, y0, x1, y1) in enumerate(walls):
        metres = random.uniform(0.3, 1.0)
        while metres < np.hypot(x1 - x0, y1 - y0) - 1.2:
            if random.random() < 0.65:
                size, look = 0.9, (0.0, 2.05, random.choice([50.0, 70.0]))
            else:
                size, look = random.uniform(0.5, 0.9), (0.9, 1.9, random.uniform(195, 235))
            place = index * WALL_SPACING + metres
            panels.append((place, place + size, *look))
            metres += size + random.uniform(*gaps)
    # A renderer looks up the nearest panel, so bare walls get one of no width.
    return np.array(panels or [(0.0,) * 5])
