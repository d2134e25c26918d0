"""SIFT's Gaussian scale space: the picture is halved each time that the blur has doubled."""

import math
from typing import Annotated

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import array_of, kernel
from robot_runtime.vision.stereo.patches import Field
from robot_runtime.vision.stereo.rectified import Grey

Octave = Annotated[NDArray[np.float32], array_of(np.float32, 3)]  # ever more blurred pictures

SIGMA, LAYERS = 1.6, 3  # pixels of an octave's first picture; steps until that has doubled
SMALLEST = 11  # pixels across an octave
_FIRST = math.sqrt(SIGMA**2 - 1)  # a doubled picture has a blur of 1 already
_STEPS = (SIGMA * np.sqrt(np.diff(4 ** (np.arange(LAYERS + 3) / LAYERS)))).tolist()


class Octaves:
    """The scale space's storage, for pictures of one size. The first octave is twice that size."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        height, width = shape
        self._octaves = [
            np.empty((LAYERS + 3, 2 * height >> number, 2 * width >> number), np.float32)
            for number in range((2 * min(shape) // SMALLEST).bit_length())
        ]

    def of(self, picture: Grey) -> list[Octave]:
        """The picture's octaves, which are valid until the next call."""
        first = self._octaves[0]
        _double(picture.astype(np.float32), first[1])
        cv2.GaussianBlur(first[1], (0, 0), _FIRST, first[0])
        for number, octave in enumerate(self._octaves):
            if number:
                height, width = octave.shape[1:]
                octave[0] = self._octaves[number - 1][LAYERS, : 2 * height : 2, : 2 * width : 2]
            for layer, sigma in enumerate(_STEPS):
                cv2.GaussianBlur(octave[layer], (0, 0), sigma, octave[layer + 1])
        return self._octaves


@kernel
def _double(picture: Field, result: Field) -> None:
    """Linear upsampling, in which the pixel (r, c) becomes (2r, 2c)."""
    height, width = picture.shape
    half = np.float32(0.5)
    for r in range(2 * height):
        above, below, line = picture[r // 2], picture[min((r + 1) // 2, height - 1)], result[r]
        for c in range(width - 1):
            here, beside = half * (above[c] + below[c]), half * (above[c + 1] + below[c + 1])
            line[2 * c], line[2 * c + 1] = here, half * (here + beside)
        line[-2] = line[-1] = half * (above[-1] + below[-1])
