"""What every camera's pictures are checked for."""

import math
import operator
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from robot_runtime.geometry.se2 import Triple
from robot_runtime.pipelines.parameters import PARAMETERS


def is_grey(pixels: NDArray[Any] | None) -> TypeGuard[NDArray[np.uint8]]:
    return pixels is not None and pixels.ndim == 2 and pixels.dtype == np.uint8


class FrozenPictureDetector:
    """Sensor noise never repeats, so the same pixels after a move are an old picture."""

    def __init__(self) -> None:
        self._samples: list[bytes] = []  # of the last new pictures
        self._odom: Triple | None = None  # at those

    def check(
        self, samples: tuple[NDArray[Any], ...], odom: Triple | None, moving: bool = False
    ) -> bool:
        """Whether any camera is frozen, given some pixels of each. The robot may be known to be
        `moving` without odometry."""
        contents = [sample.tobytes() for sample in samples]
        if not any(map(operator.eq, contents, self._samples)):
            self._samples, self._odom = contents, odom
            return False
        moved = odom and self._odom and math.dist(odom, self._odom) > PARAMETERS.frozen_motion
        return moving or bool(moved)
