"""The tuned numbers of the stereo front ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Parameters, Vector


@dataclass(frozen=True, eq=False)
class StereoVisionParameters(Parameters):
    max_template_dissimilarity: float = 0.15  # of a stored template

    @cached_property
    def rematch_variances(self) -> Vector:
        """Of a measurement through a stored template, in square pixels."""
        return np.array([0.7, 0.7, 0.3]) ** 2


PARAMETERS = StereoVisionParameters()
