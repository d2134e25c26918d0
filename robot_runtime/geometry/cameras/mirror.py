"""The unified model of a mirror camera: pixels to rays and back.

A ray is a direction from the viewpoint, in the robot's axes. The mirror's own axes are along the
columns, along the rows, and towards what the centre of the picture shows. In those, a unit ray
lands at (x, y) / (z + xi), which is then distorted as in OpenCV and scaled to pixels.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.errors import InputError
from robot_runtime.geometry.arrays import crosses
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import mounting

Flags = NDArray[np.bool_]
Pair = tuple[float, float]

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

    def pixels(self, rays: Matrix) -> tuple[Matrix, Flags]:
        """The projections of rays of any length, and which of them are valid."""
        units, _, depths, valid = self._on_sphere(rays)
        flat = units[:, :2] / depths[:, None]
        if any(self.distortion):
            flat, jacobians = self._distorted(flat)
            valid &= _invertible(jacobians)
        pixels = self.centre + self.focal * flat
        return pixels, valid & self.in_ring(pixels)

    def rays(self, pixels: Matrix) -> tuple[Matrix, Flags]:
        """Unit rays, and which of the pixels have one."""
        flat, valid = self._undistorted((pixels - self.centre) / self.focal)
        square = (flat**2).sum(axis=1)
        root = 1 + (1 - self.xi**2) * square
        scale = (self.xi + np.sqrt(np.maximum(root, 0))) / (1 + square)
        units = np.column_stack([flat * scale[:, None], scale - self.xi])
        return units @ self.mirror_from_robot, valid & (root > 0) & self.in_ring(pixels)

    def pixel_jacobians(self, rays: Matrix) -> Matrix:
        """The Jacobian of `pixels` in each ray: n by 2 by 3."""
        units, lengths, depths, _ = self._on_sphere(rays)
        flat = units[:, :2] / depths[:, None]
        depth_jacobians = self.xi * units
        depth_jacobians[:, 2] += 1
        jacobians = np.eye(2, 3) - flat[:, :, None] * depth_jacobians[:, None]
        jacobians /= (depths * lengths)[:, None, None]
        if any(self.distortion):
            jacobians = self._distorted(flat)[1] @ jacobians
        return np.asarray(self.focal[:, None] * jacobians @ self.mirror_from_robot)

    def ray_jacobians(self, rays: Matrix) -> Matrix:
        """The Jacobian of `rays` in the pixel, at each of these unit rays: n by 3 by 2."""
        jacobians = self.pixel_jacobians(rays)
        across, down = crosses(jacobians[:, 1], rays), crosses(rays, jacobians[:, 0])
        determinant = (jacobians[:, 0] * across).sum(axis=1)
        return np.asarray(np.stack([across, down], axis=2) / determinant[:, None, None])

    def in_ring(self, pixels: Matrix) -> Flags:
        radius = np.hypot(*(pixels - self.centre).T)
        return np.asarray((self.radii[0] - 1e-6 <= radius) & (radius <= self.radii[1] + 1e-6))

    def _on_sphere(self, rays: Matrix) -> tuple[Matrix, Vector, Vector, Flags]:
        """Unit rays in the mirror's axes, the rays' lengths, z + xi, and which are valid."""
        lengths = np.maximum(np.sqrt((rays**2).sum(axis=1)), 1e-100)
        units = rays @ self.mirror_from_robot.T / lengths[:, None]
        # Beyond this the sphere is behind the pinhole, or hidden by its own nearer side.
        valid = units[:, 2] > 1e-9 - min(self.xi, 1 / max(self.xi, 1e-9))
        return units, lengths, np.where(valid, units[:, 2] + self.xi, 1.0), valid

    def _distorted(self, flat: Matrix) -> tuple[Matrix, Matrix]:
        """Points of the normalised plane after distortion, and the Jacobians."""
        k1, k2, p1, p2 = self.distortion
        x, y = flat.T
        square = x * x + y * y
        gain = 1 + square * (k1 + k2 * square)
        growth = 2 * k1 + 4 * k2 * square
        distorted, jacobians = np.empty_like(flat), np.empty((len(flat), 2, 2))
        distorted[:, 0] = gain * x + 2 * p1 * x * y + p2 * (square + 2 * x * x)
        distorted[:, 1] = gain * y + 2 * p2 * x * y + p1 * (square + 2 * y * y)
        jacobians[:, 0, 0] = gain + growth * x * x + 2 * p1 * y + 6 * p2 * x
        jacobians[:, 1, 1] = gain + growth * y * y + 2 * p2 * x + 6 * p1 * y
        jacobians[:, 0, 1] = jacobians[:, 1, 0] = growth * x * y + 2 * p1 * x + 2 * p2 * y
        return distorted, jacobians

    def _undistorted(self, distorted: Matrix) -> tuple[Matrix, Flags]:
        """The inverse of `_distorted` by Newton's method, and where it was found."""
        flat = distorted.copy()
        if not any(self.distortion):
            return flat, np.ones(len(flat), bool)
        for _ in range(12):
            guess, jacobians = self._distorted(flat)
            x, y = (distorted - guess).T
            a, b, _, d = jacobians.reshape(-1, 4).T
            invertible = _invertible(jacobians)
            converged = np.hypot(x, y) < 1e-11
            if (converged | ~invertible).all():
                break
            determinant = np.where(invertible, a * d - b * b, np.inf)
            step = np.column_stack([d * x - b * y, a * y - b * x]) / determinant[:, None]
            flat += step.clip(-1, 1)
        return flat, invertible & converged


def _invertible(jacobians: Matrix) -> Flags:
    """Far enough out, the polynomial turns back and puts other rays on the same pixels."""
    determinant = jacobians[:, 0, 0] * jacobians[:, 1, 1] - jacobians[:, 0, 1] ** 2
    return np.asarray((determinant > 1e-6) & (jacobians[:, 0, 0] > 0))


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
