"""What every camera's pictures are checked for."""

from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

FROZEN_AFTER = 0.01  # metres or radians of motion under one picture


def is_grey(pixels: NDArray[Any] | None) -> TypeGuard[NDArray[np.uint8]]:
    return pixels is not None and pixels.ndim == 2 and pixels.dtype == np.uint8
