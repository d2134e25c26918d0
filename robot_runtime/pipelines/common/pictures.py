"""What every camera's pictures are checked for."""

import math
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from robot_runtime.geometry.se2 import Triple

FROZEN_AFTER = 0.01  # metres or radians of motion under one picture


def is_grey(pixels: NDArray[Any] | None) -> TypeGuard[NDArray[np.uint8]]:
    return pixels is not None and pixels.ndim == 2 and pixels.dtype == np.uint8


class Repeats:
    """Sensor noise never repeats, so the same pixels after a move are an old picture."""

    def __init__(self) -> None:
        self._samples: tuple[NDArray[np.uint8], ...] = ()  # of the last new pictures
        self._wheels: Triple | None = None  # at those

    def is_frozen(
        self, samples: tuple[NDArray[np.uint8], ...], wheels: Triple | None, moving: bool = False
    ) -> bool:
        """`samples` are some pixels of each eye. `moving` is so whatever the wheels say."""
        if not any(map(np.array_equal, samples, self._samples)):
            self._samples, self._wheels = samples, wheels
            return False
        moved = wheels and self._wheels and math.dist(wheels, self._wheels) > FROZEN_AFTER
        return moving or bool(moved)
