"""The roll and pitch of a head beyond its configured mounting, as its motion shows them.

A ground robot travels along its own floor, and turns about its own vertical.
"""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.geometry.se3 import inverse, local, retract

_IDENTITY = np.eye(4)


class HeadTilt:
    """Two weighted means, which start from a level head and forget old motion."""

    def __init__(self) -> None:
        self._turned = self._driven = 0.0
        self._pitched = self._climbed = 0.0  # in those turns, and on that drive

    @property
    def angles(self) -> tuple[float, float]:
        """Roll and pitch."""
        roll = math.atan2(self._pitched, self._turned + PARAMETERS.level_prior_travel)
        return roll, math.atan2(self._climbed, self._driven + PARAMETERS.level_prior_travel)

    def add(self, motion: Matrix) -> None:
        """The robot's, as the camera has measured it in one frame."""
        forward, _, up, _, pitch, turn = local(_IDENTITY, motion).tolist()
        if abs(turn) > max(abs(forward), PARAMETERS.keyframe_turn_rad):
            kept = math.exp(-abs(turn) / PARAMETERS.tilt_memory_travel)
            self._turned = kept * self._turned + abs(turn)
            self._pitched = kept * self._pitched + math.copysign(1.0, turn) * pitch
        elif abs(forward) > 2 * abs(turn):
            kept = math.exp(-abs(forward) / PARAMETERS.tilt_memory_travel)
            self._driven = kept * self._driven + abs(forward)
            self._climbed = kept * self._climbed + math.copysign(1.0, forward) * up

    def pose_error(self, map_from_robot: Matrix, camera_position: Vector) -> Vector | None:
        """The tangent from a pose to the one that the true mounting gives, for a notable tilt."""
        if math.hypot(*self.angles) < PARAMETERS.notable_tilt_rad:
            return None
        true_from_configured = retract(_IDENTITY, np.array([0, 0, 0, *self.angles, 0.0]))
        true_from_configured[:3, 3] = (np.eye(3) - true_from_configured[:3, :3]) @ camera_position
        corrected = true_from_configured @ map_from_robot @ inverse(true_from_configured)
        return local(map_from_robot, corrected)

    def calibration(self) -> dict[str, float]:
        roll, pitch = map(math.degrees, self.angles)
        return {"head_roll_deg": roll, "head_pitch_deg": pitch}
