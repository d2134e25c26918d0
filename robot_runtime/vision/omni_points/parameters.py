"""The tuned numbers of the mirror's point tracker."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class OmniPointParameters(Parameters):
    min_tracks: int = 8  # that give a rotation
    detection_sigma_rad: float = math.radians(0.25)  # between two detections of one corner


PARAMETERS = OmniPointParameters()
