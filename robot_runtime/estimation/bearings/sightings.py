"""What a bearing sensor is, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

APPEARANCE = 5  # the polarity, then two numbers for each side of the line


@dataclass(frozen=True, slots=True)
class Sensor:
    """A bearing sensor on the robot."""

    position: tuple[float, float]  # in the robot frame
    half_view: float  # radians each side of forward
    max_range: float
    sees_edges: bool  # sightings have an appearance, and walls hide them


class Sightings(NamedTuple):
    """The bearings of one instant, counter-clockwise from forward."""

    bearings: NDArray[np.float64]
    variances: NDArray[np.float64]
    appearances: NDArray[np.float64]  # n by APPEARANCE; zero where the sensor has none
    levers: NDArray[np.float64]  # radians that one pixel of error in a mirror's centre makes
    ids: NDArray[np.int64] | None = None
    # Rings of brightness, counter-clockwise from any direction. Valid until the next frame.
    panorama: Callable[[], NDArray[np.float64]] | None = None
