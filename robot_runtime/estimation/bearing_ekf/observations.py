"""What a bearing sensor is, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.parameters import EDGES, PARAMETERS, POINTS, SensorModel
from robot_runtime.geometry.covariance import rotations

DESCRIPTOR_SIZE = 5  # the polarity, then two numbers for each side of the line


@dataclass(frozen=True, slots=True)
class BearingSensor:
    """A camera that sees vertical edges, or a detector of points."""

    position: tuple[float, float]  # in the robot frame
    half_view: float  # radians each side of forward
    max_range: float
    sees_edges: bool  # observations have a descriptor and lasting errors, and walls hide them
    height: float = 0.0  # over the floor, or zero if that is not known
    horizon_sigma: float = 0.0  # of a camera's model, as the tangent of an elevation

    @property
    def model(self) -> SensorModel:
        return EDGES if self.sees_edges else POINTS

    @property
    def bias_sigmas(self) -> Vector:
        """The prior on the five terms of `bearing_bias`."""
        centre, shape = PARAMETERS.centre_sigma_px, PARAMETERS.pixel_shape_sigma_rad
        horizon = max(self.horizon_sigma, PARAMETERS.min_horizon_sigma)
        return np.array([centre, centre, shape, shape, horizon])


class BearingObservations(NamedTuple):
    """The bearings of one instant, counter-clockwise from forward."""

    bearings: Vector
    variances: Vector
    descriptors: Matrix  # n by DESCRIPTOR_SIZE; zero where the sensor has none
    centre_jacobians: Vector  # radians of bearing per pixel of error in a mirror's centre
    ids: Indices | None = None
    # Rings of brightness, counter-clockwise from any direction. Valid until the next frame.
    panorama: Callable[[], Matrix] | None = None
    tilt: Vector = np.zeros(2)  # the x and y of the vertical, which have been levelled out
    sway: Vector = np.zeros(2)  # the part of the tilt that is the whole robot's

    def turned(self, yaw: float) -> "BearingObservations":
        """In the robot's axes, if they were made by a sensor that faces `yaw` to its left."""
        if not yaw:
            return self
        rotation = rotations(yaw)[:2, :2]
        return self._replace(
            bearings=self.bearings + yaw, tilt=rotation @ self.tilt, sway=rotation @ self.sway
        )
