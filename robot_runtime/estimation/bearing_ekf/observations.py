"""What a bearing sensor is, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DESCRIPTOR_SIZE = 5  # the polarity, then two numbers for each side of the line


@dataclass(frozen=True, slots=True)
class BearingSensor:
    """A bearing sensor on the robot."""

    position: tuple[float, float]  # in the robot frame
    half_view: float  # radians each side of forward
    max_range: float
    sees_edges: bool  # observations have an descriptor, and walls hide them
    height: float = 0.0  # over the floor, or zero if that is not known
    horizon_sigma: float = 0.0  # of a camera's model, as the tangent of an elevation

    @property
    def bias_sigmas(self) -> NDArray[np.float64]:
        """See `lens`."""
        return np.array([2.0, 2.0, 0.002, 0.002, max(self.horizon_sigma, 0.03)])


class BearingObservations(NamedTuple):
    """The bearings of one instant, counter-clockwise from forward."""

    bearings: NDArray[np.float64]
    variances: NDArray[np.float64]
    descriptors: NDArray[np.float64]  # n by DESCRIPTOR; zero where the sensor has none
    inverse_radii: NDArray[np.float64]  # radians that one pixel of error in a mirror's centre makes
    ids: NDArray[np.int64] | None = None
    # Rings of brightness, counter-clockwise from any direction. Valid until the next frame.
    panorama: Callable[[], NDArray[np.float64]] | None = None
    tilt: NDArray[np.float64] = np.zeros(2)  # that was levelled out: the vertical's x and y
    sway: NDArray[np.float64] = np.zeros(2)  # the part of it by which the whole robot is tilted
