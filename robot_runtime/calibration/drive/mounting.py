"""From the vertical, forward and the handedness in the picture to a camera's settings."""

import math

import numpy as np

from robot_runtime.compiled import Vector
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.geometry.cameras.mirror import mirror_mounting
from robot_runtime.geometry.se2 import Triple
from robot_runtime.vision.lines.levelling import upright_heading

SAME_CENTRE = 0.025  # of the outer radius


def upright_settings(rotation_deg: Triple, clockwise: bool) -> tuple[bool, float]:
    """For a camera so mounted, in whose levelled picture left is `clockwise`: `left_is_clockwise`,
    and the degrees from `forward_deg` to the direction in which forward shows."""
    keeps_handedness = upright_heading(mirror_mounting(0.0, True, rotation_deg))[0] > 0
    setting = clockwise == keeps_handedness
    return setting, math.degrees(upright_heading(mirror_mounting(0.0, setting, rotation_deg))[1])


def rotation_for(up: Vector, forward_deg: float, clockwise: bool, yaw_deg: float) -> Triple:
    """The `rotation_deg` with this yaw. `up` is a unit ray along column, row and optical axis."""
    rotation = (0.0 if up[2] < 0 else 180.0, 0.0, yaw_deg)
    for _ in range(4):  # roll and pitch together twist the picture a little
        setting, twist = upright_settings(rotation, clockwise)
        turned = complex(up[0], up[1]) * np.exp(-1j * math.radians(forward_deg - twist))
        roll = math.atan2(turned.imag if setting else -turned.imag, -up[2])
        rotation = (math.degrees(roll), -math.degrees(math.asin(turned.real)), yaw_deg)
    return rotation


def keeps_centre(omni: OmniSettings, centre: Vector, outer_radius: float) -> bool:
    """A centre that was fitted with a distortion or a tilt belongs with them, unless far off."""
    fitted = any(omni.distortion) or (omni.xi is not None and any(omni.rotation_deg[:2]))
    if omni.centre is None or not fitted:
        return False
    return math.dist(omni.centre, centre) < SAME_CENTRE * outer_radius
