"""The upright camera whose panorama is searched for lines, and the real one behind it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.errors import InputError
from robot_runtime.geometry.cameras.mirror import MirrorModel, mirror_model
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.vision.lines.parameters import PARAMETERS
from robot_runtime.vision.mirror.panorama import Ring


@dataclass(frozen=True, eq=False)
class Levelling:
    """A virtual upright camera with the real one's model and ring, less tangential distortion.

    Its axis points up or down, whichever is nearer to the real one's.
    """

    model: MirrorModel  # the real camera, as it is thought to be mounted
    measured: bool  # the model is configured, not guessed

    @staticmethod
    def of(settings: OmniSettings, ring: Ring) -> "Levelling":
        """A model that is missing or implausible is guessed: lines need it only under a tilt."""
        try:
            model = mirror_model(settings, ring.centre, ring.radii)
            if np.isfinite(Levelling(model, True).heights(np.array(ring.radii))).all():
                return Levelling(model, measured=True)
        except InputError:
            pass
        roll, pitch, _ = map(math.radians, settings.rotation_deg)
        looks_down = math.cos(roll) * math.cos(pitch) > 0
        xi, share = PARAMETERS.guessed_mirror if looks_down else PARAMETERS.guessed_fisheye
        guess = {
            "xi": xi,
            "focal": xi * share * ring.radii[1],
            "aspect": 1.0,
            "distortion": (0.0,) * 4,
        }
        model = mirror_model(settings.model_copy(update=guess), ring.centre, ring.radii)
        return Levelling(model, measured=False)

    @property
    def axis_sign(self) -> float:
        """1 if the centre of the picture shows the sky, and -1 if the floor."""
        return math.copysign(1.0, self.model.mirror_from_robot[2, 2])

    @property
    def real_from_upright(self) -> Matrix:
        return _real_from_upright(self.model.mirror_from_robot)

    @property
    def handedness(self) -> int:
        """1 if the upright camera's image angles grow with the bearing, and else -1."""
        return upright_heading(self.model.mirror_from_robot)[0]

    @property
    def forward(self) -> float:
        """The upright camera's image angle of straight ahead."""
        return upright_heading(self.model.mirror_from_robot)[1]

    def tilted(self, tilt: Vector) -> "Levelling":
        """The levelling that is right if this one's upright view shows the vertical at `tilt`."""
        real_from_upright = self.real_from_upright
        upright_from_robot = real_from_upright.T @ self.model.mirror_from_robot
        turned = _turning_axis_to(real_from_upright @ np.append(tilt, 1.0))
        return replace(
            self, model=replace(self.model, mirror_from_robot=turned @ upright_from_robot)
        )

    def heights(self, radii: Vector) -> Vector:
        """The cotangent of the angle from the axis at each radius; NaN beyond the model."""
        own = replace(self._unmounted(), distortion=(*self.model.distortion[:2], 0.0, 0.0))
        rays, valid = own.rays(own.centre + np.outer(np.maximum(radii, 1.0), [1.0, 0.0]))
        return np.where(valid, rays[:, 2] / rays[:, 0], np.nan)

    def pixels_at(self, radii: Vector, angles: Vector) -> NDArray[np.complex128]:
        """The upright camera's pixels in the real picture, as column + row i, or NaN."""
        model = self._unmounted()
        real_from_upright = self.real_from_upright
        symmetric = model.focal[0] == model.focal[1] and not any(model.distortion[2:])
        if symmetric and real_from_upright[2, 2] == 1:  # the two cameras are the same
            return Ring(tuple(model.centre), model.radii).pixels_at(radii, angles)
        rays = np.broadcast_arrays(
            np.cos(angles), np.sin(angles), self.heights(radii.ravel()).reshape(radii.shape)
        )
        pixels, valid = model.pixels(np.stack(rays, axis=-1).reshape(-1, 3) @ real_from_upright.T)
        return np.where(valid, pixels @ [1, 1j], np.nan).reshape(rays[0].shape)

    def vanishing_point(self, tilt: Vector) -> Vector:
        """The pixel at which vertical lines meet, when the upright view shows this `tilt`."""
        ray = self.real_from_upright @ np.append(tilt, 1.0)
        return np.asarray(self._unmounted().pixels(ray[None])[0][0])

    def up(self, vanishing_point: Vector) -> Vector:
        """The unit ray that points up, in the real camera's axes."""
        return np.asarray(self.axis_sign * self._unmounted().rays(vanishing_point[None])[0][0])

    def _unmounted(self) -> MirrorModel:
        return replace(self.model, mirror_from_robot=np.eye(3), radii=(0.0, math.inf))


def upright_heading(mirror_from_robot: Matrix) -> tuple[int, float]:
    """`Levelling.handedness` and `Levelling.forward`, for a camera so mounted."""
    robot_from_upright = (mirror_from_robot.T @ _real_from_upright(mirror_from_robot))[:2, :2]
    handedness = 1 if np.linalg.det(robot_from_upright) > 0 else -1
    return handedness, math.atan2(robot_from_upright[0, 1], robot_from_upright[0, 0])


def _real_from_upright(mirror_from_robot: Matrix) -> Matrix:
    up = mirror_from_robot[:, 2]
    return _turning_axis_to(math.copysign(1.0, up[2]) * up)


def _turning_axis_to(direction: Vector) -> Matrix:
    """The smallest rotation that takes the z axis to `direction`."""
    x, y, z = direction.tolist()
    aside = math.hypot(x, y)
    return rotation_from_vector(np.array([-y, x, 0.0]) * math.atan2(aside, z) / max(aside, 1e-300))
