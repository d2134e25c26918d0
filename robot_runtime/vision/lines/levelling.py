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
from robot_runtime.vision.mirror.panorama import Ring

Places = NDArray[np.complex128]  # column + row i

# With no model: xi, and the horizon's radius over the ring's. The lens is about equidistant.
USUAL_MIRROR, USUAL_FISHEYE = (1.0, 0.7), (1.6, 0.9)


@dataclass(frozen=True, eq=False)
class Levelling:
    """The upright camera has the real one's model and ring, without its tangential distortion.

    Its axis points up or down, whichever is nearer to the real one's.
    """

    model: MirrorModel  # the real camera, as it is thought to be mounted
    measured: bool  # the model is configured, and no guess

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
        xi, share = USUAL_MIRROR if math.cos(roll) * math.cos(pitch) > 0 else USUAL_FISHEYE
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
        return _turning_axis_to(self.axis_sign * self.model.mirror_from_robot[:, 2])

    @property
    def robot_from_upright(self) -> Matrix:
        """2 by 2, in the plane: a turn or a reflection."""
        return np.array((self.model.mirror_from_robot.T @ self.real_from_upright)[:2, :2])

    def tilted(self, tilt: Vector) -> "Levelling":
        """For a camera whose upright view shows the vertical at this `tilt`."""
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

    def place(self, radii: Vector, angles: Vector) -> Places:
        """Where the upright camera's pixels lie in the real picture; NaN where they do not."""
        model, turn = self._unmounted(), self.real_from_upright
        if turn[2, 2] == 1 and model.focal[0] == model.focal[1] and not any(model.distortion[2:]):
            return np.asarray(complex(*model.centre) + radii * np.exp(1j * angles))
        rays = np.broadcast_arrays(
            np.cos(angles), np.sin(angles), self.heights(radii.ravel()).reshape(radii.shape)
        )
        pixels, valid = model.pixels(np.stack(rays, axis=-1).reshape(-1, 3) @ turn.T)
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


def _turning_axis_to(direction: Vector) -> Matrix:
    """The least turn that takes the z axis to `direction`."""
    x, y, z = direction.tolist()
    aside = math.hypot(x, y)
    return rotation_from_vector(np.array([-y, x, 0.0]) * math.atan2(aside, z) / max(aside, 1e-300))
