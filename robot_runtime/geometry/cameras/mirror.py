"""The unified model of a mirror camera: pixels to rays and back.

A ray is a direction from the viewpoint, in the robot's axes. The mirror's own axes are along the
columns, along the rows, and towards what the centre of the picture shows. In those, a unit ray
lands at (x, y) / (z + xi), which is then distorted as in OpenCV and scaled to pixels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Stack, Vector
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.unified import Intrinsics, Pair, project, unproject
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import mounting

Flags = NDArray[np.bool_]

RIM_DEG = (65, 150)  # from the axis: the least and the most that any mirror's rim shows
MODEL_HINT = (
    "Measure the camera with `robot-runtime calibrate`, or give omni.centre, omni.xi and "
    "omni.focal (in pixels) from a calibration in the unified model."
)


class MirrorSettings(Protocol):
    """The `[omni]` settings."""

    @property
    def centre(self) -> Pair | None: ...
    @property
    def radii(self) -> Pair | None: ...
    @property
    def xi(self) -> float | None: ...
    @property
    def focal(self) -> float | None: ...
    @property
    def aspect(self) -> float: ...
    @property
    def distortion(self) -> tuple[float, float, float, float]: ...
    @property
    def forward_deg(self) -> float: ...
    @property
    def left_is_clockwise(self) -> bool: ...
    @property
    def position(self) -> Triple: ...
    @property
    def rotation_deg(self) -> Triple: ...


class Projection(NamedTuple):
    """One row for each ray."""

    pixels: Matrix
    valid: Flags
    pixel_jacobians: Stack  # of the pixel in the ray: 2 by 3
    ray_jacobians: Stack  # of a unit ray in the pixel: 3 by 2


@dataclass(frozen=True, eq=False)
class MirrorModel:
    """The unified camera model. Pixels and rays come in rows; invalid ones are still finite."""

    xi: float
    focal: Vector  # along the columns and the rows
    centre: Vector
    distortion: tuple[float, float, float, float]  # k1, k2, p1, p2
    radii: Pair  # only the ring is valid
    mirror_from_robot: Matrix  # 3 by 3 and orthogonal; a mirror makes it a reflection
    viewpoint: Vector  # in the robot frame

    def project(self, rays: Matrix) -> Projection:
        """Of rays of any length."""
        rays = np.array(rays, np.float64, order="C")
        return Projection(*project(self._intrinsics, self.mirror_from_robot, rays))

    def pixels(self, rays: Matrix) -> tuple[Matrix, Flags]:
        """The projections of rays of any length, and which of them are valid."""
        return self.project(rays)[:2]

    def rays(self, pixels: Matrix) -> tuple[Matrix, Flags]:
        """Unit rays, and which of the pixels have one."""
        pixels = np.array(pixels, np.float64, order="C")
        return unproject(self._intrinsics, self.mirror_from_robot, pixels)

    def pixel_jacobians(self, rays: Matrix) -> Stack:
        return self.project(rays).pixel_jacobians

    def ray_jacobians(self, rays: Matrix) -> Stack:
        return self.project(rays).ray_jacobians

    @cached_property
    def _intrinsics(self) -> Intrinsics:
        return tuple(
            map(float, (self.xi, *self.focal, *self.centre, *self.radii, *self.distortion))
        )


def mirror_model(
    settings: MirrorSettings, centre: Pair | None = None, radii: Pair | None = None
) -> MirrorModel:
    """The configured camera. `centre` and `radii` stand in for settings that are unset."""
    centre, radii = settings.centre or centre, settings.radii or radii
    xi, focal = settings.xi, settings.focal
    if xi is None or focal is None or centre is None:
        given = {"omni.centre": centre, "omni.xi": xi, "omni.focal": focal}
        lacking = " and ".join(name for name, value in given.items() if value is None)
        raise InputError(f"the mirror camera's model lacks {lacking}. {MODEL_HINT}")
    model = MirrorModel(
        xi=xi,
        focal=focal * np.array([1, settings.aspect]),
        centre=np.array(centre, np.float64),
        distortion=settings.distortion,
        radii=radii or (0.0, math.inf),
        mirror_from_robot=mirror_mounting(
            settings.forward_deg, settings.left_is_clockwise, settings.rotation_deg
        ),
        viewpoint=np.array(settings.position, np.float64),
    )
    if radii is not None:
        _check_rim(model)
    return model


def mirror_mounting(forward_deg: float, left_is_clockwise: bool, rotation_deg: Triple) -> Matrix:
    """mirror_from_robot, from the settings of these names."""
    forward = math.radians(forward_deg)
    handedness = 1 if left_is_clockwise else -1
    cos, sin = math.cos(forward), math.sin(forward)
    unrotated = np.array([[cos, -handedness * sin, 0], [sin, handedness * cos, 0], [0, 0, -1]])
    return np.asarray(unrotated @ mounting((0, 0, 0), rotation_deg)[:3, :3].T)


def _check_rim(model: MirrorModel) -> None:
    angles = np.arange(8) * math.tau / 8
    rim = model.centre + model.radii[1] * np.column_stack([np.cos(angles), np.sin(angles)])
    rays, valid = model.rays(rim)
    degrees = math.degrees(math.acos(np.clip((rays @ model.mirror_from_robot[2]).mean(), -1, 1)))
    if valid.all() and RIM_DEG[0] <= degrees <= RIM_DEG[1]:
        return
    shows = (
        f"looks {degrees:.0f} degrees from the axis, where a mirror's looks {RIM_DEG[0]} to "
        f"{RIM_DEG[1]}"
        if valid.all()
        else "has no rays"
    )
    distortion = " and omni.distortion" if any(model.distortion) else ""
    raise InputError(
        f"the mirror camera's model is implausible: with omni.xi {model.xi:g}, omni.focal "
        f"{model.focal[0]:g}{distortion}, the ring's edge at {model.radii[1]:g} pixels {shows}. "
        f"{MODEL_HINT}"
    )
