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
CURE = (
    "Measure the camera with `robot-runtime calibrate`, or give omni.centre, omni.xi and "
    "omni.focal (in pixels) from a calibration in the unified model."
)


class Described(Protocol):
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
    """Pixels and rays come in rows. Where one is not valid, it is finite but means nothing."""

    xi: float
    focal: Vector  # along the columns and the rows
    centre: Vector
    distortion: tuple[float, float, float, float]  # k1, k2, p1, p2
    radii: Pair  # only the ring is valid
    mirror_from_robot: Matrix  # 3 by 3 and orthogonal; a mirror makes it a reflection
    viewpoint: Vector  # in the robot frame

    def pixels(self, rays: Matrix) -> tuple[Matrix, Flags]:
        """Where rays of any length land, and which of them show."""
        units, _, heights, valid = self._lifted(rays)
        flat = units[:, :2] / heights[:, None]
        if any(self.distortion):
            flat, slopes = self._distorted(flat)
            valid &= _unfolded(slopes)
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
        units, lengths, heights, _ = self._lifted(rays)
        flat = units[:, :2] / heights[:, None]
        rise = self.xi * units
        rise[:, 2] += 1
        slopes = (np.eye(2, 3) - flat[:, :, None] * rise[:, None]) / (heights * lengths)[
            :, None, None
        ]
        if any(self.distortion):
            slopes = self._distorted(flat)[1] @ slopes
        return np.asarray(self.focal[:, None] * slopes @ self.mirror_from_robot)

    def ray_jacobians(self, rays: Matrix) -> Matrix:
        """The Jacobian of `rays` in the pixel, at each of these unit rays: n by 3 by 2."""
        slopes = self.pixel_jacobians(rays)
        across, down = crosses(slopes[:, 1], rays), crosses(rays, slopes[:, 0])
        area = (slopes[:, 0] * across).sum(axis=1)
        return np.asarray(np.stack([across, down], axis=2) / area[:, None, None])

    def in_ring(self, pixels: Matrix) -> Flags:
        radius = np.hypot(*(pixels - self.centre).T)
        return np.asarray((self.radii[0] - 1e-6 <= radius) & (radius <= self.radii[1] + 1e-6))

    def _lifted(self, rays: Matrix) -> tuple[Matrix, Vector, Vector, Flags]:
        lengths = np.maximum(np.sqrt((rays**2).sum(axis=1)), 1e-100)
        units = rays @ self.mirror_from_robot.T / lengths[:, None]
        # Beyond this the sphere is behind the pinhole, or hidden by its own nearer side.
        valid = units[:, 2] > 1e-9 - min(self.xi, 1 / max(self.xi, 1e-9))
        return units, lengths, np.where(valid, units[:, 2] + self.xi, 1.0), valid

    def _distorted(self, flat: Matrix) -> tuple[Matrix, Matrix]:
        """With the Jacobian."""
        (k1, k2, p1, p2), (x, y) = self.distortion, flat.T
        square = x * x + y * y
        gain, growth = 1 + square * (k1 + k2 * square), 2 * k1 + 4 * k2 * square
        bent, slopes = np.empty_like(flat), np.empty((len(flat), 2, 2))
        bent[:, 0] = gain * x + 2 * p1 * x * y + p2 * (square + 2 * x * x)
        bent[:, 1] = gain * y + 2 * p2 * x * y + p1 * (square + 2 * y * y)
        slopes[:, 0, 0] = gain + growth * x * x + 2 * p1 * y + 6 * p2 * x
        slopes[:, 1, 1] = gain + growth * y * y + 2 * p2 * x + 6 * p1 * y
        slopes[:, 0, 1] = slopes[:, 1, 0] = growth * x * y + 2 * p1 * x + 2 * p2 * y
        return bent, slopes

    def _undistorted(self, bent: Matrix) -> tuple[Matrix, Flags]:
        """By Newton's method."""
        flat = bent.copy()
        if not any(self.distortion):
            return flat, np.ones(len(flat), bool)
        for _ in range(12):
            guess, slopes = self._distorted(flat)
            (x, y), (a, b, _, d) = (bent - guess).T, slopes.reshape(-1, 4).T
            unfolded, settled = _unfolded(slopes), np.hypot(x, y) < 1e-11
            if (settled | ~unfolded).all():
                break
            area = np.where(unfolded, a * d - b * b, np.inf)
            flat += (np.column_stack([d * x - b * y, a * y - b * x]) / area[:, None]).clip(-1, 1)
        return flat, unfolded & settled


def _unfolded(slopes: Matrix) -> Flags:
    """Far enough out, the polynomial turns back and puts other rays on the same pixels."""
    area = slopes[:, 0, 0] * slopes[:, 1, 1] - slopes[:, 0, 1] ** 2
    return np.asarray((area > 1e-6) & (slopes[:, 0, 0] > 0))


def mirror_model(
    settings: Described, centre: Pair | None = None, radii: Pair | None = None
) -> MirrorModel:
    """The configured camera. `centre` and `radii` stand in for settings that are unset."""
    centre, radii = settings.centre or centre, settings.radii or radii
    xi, focal = settings.xi, settings.focal
    if xi is None or focal is None or centre is None:
        given = {"omni.centre": centre, "omni.xi": xi, "omni.focal": focal}
        lacking = " and ".join(name for name, value in given.items() if value is None)
        raise InputError(f"the mirror camera's model lacks {lacking}. {CURE}")
    forward, hand = math.radians(settings.forward_deg), 1 if settings.left_is_clockwise else -1
    cos, sin = math.cos(forward), math.sin(forward)
    upright = np.array([[cos, -hand * sin, 0], [sin, hand * cos, 0], [0, 0, -1]])
    model = MirrorModel(
        xi, focal * np.array([1, settings.aspect]), np.array(centre, np.float64),
        settings.distortion, radii or (0.0, math.inf),
        upright @ mounting((0, 0, 0), settings.rotation_deg)[:3, :3].T,
        np.array(settings.position, np.float64),
    )  # fmt: skip
    if radii is not None:
        _check_rim(model)
    return model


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
        f"{CURE}"
    )
