"""A rectified pair."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robot_runtime.vision.stereo.corners import corner_strength
from robot_runtime.vision.stereo.patches import Field, smoothed

Grey = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class RectifiedPair:
    """Two rectified pictures of one size. Derived pictures are computed once and shared."""

    left: Grey
    right: Grey
    mask: Grey | None  # zero where rectifying left no picture; None if all of it is valid

    @cached_property
    def smooth(self) -> tuple[Field, Field]:
        return smoothed(self.left), smoothed(self.right)

    @cached_property
    def corner_strength(self) -> Field:
        return corner_strength(self.smooth[0], self.mask)

    @property
    def samples(self) -> tuple[Grey, Grey]:
        """Enough of both pictures to tell them from others."""
        return self.left[::8], self.right[::8]
