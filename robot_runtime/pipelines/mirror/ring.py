"""The ring of the mirror camera: as configured, or as found in the first frames."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.errors import InputError
from robot_runtime.vision.mirror.finding import find_mirror
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.mirror.parameters import PARAMETERS
from robot_runtime.vision.mirror.unwrapped import PanoramaWrapper


class RingSearch:
    """Searches for the ring, ever more rarely. `settings` and `mask` fit `as_ring`'s pictures."""

    def __init__(self, settings: OmniSettings, mask: NDArray[np.uint8] | None) -> None:
        self.settings, self.mask = settings, mask
        self._until_search = 0
        self._pause = PARAMETERS.first_search_pause_frames
        self.wrapper: PanoramaWrapper | None = None

    def as_ring(self, pixels: NDArray[np.uint8]) -> NDArray[np.uint8] | None:
        """A mirror's picture as it is, and a panorama wrapped. None if a panorama changes size."""
        if self.settings.projection != "mirror":
            self.wrapper = PanoramaWrapper(self.settings, pixels.shape, self.mask)
            self.settings, self.mask = self.wrapper.settings, self.wrapper.mask
        if self.wrapper is None:
            return pixels
        return self.wrapper.wrap(pixels) if pixels.shape == self.wrapper.shape else None

    def find(self, pixels: NDArray[np.uint8]) -> Ring | None:
        self._until_search -= 1
        if self._until_search > 0:
            return None
        ring = ring_for(pixels, self.settings, self.mask)
        if ring is None:
            self._until_search = self._pause
            self._pause = min(2 * self._pause, PARAMETERS.longest_search_pause_frames)
        return ring


def ring_for(
    pixels: NDArray[np.uint8], settings: OmniSettings, mask: NDArray[np.uint8] | None
) -> Ring | None:
    """The configured ring, checked against the picture; what is not configured is searched for."""
    centre, radii = settings.centre, settings.radii
    wrong = f"the image has the size {pixels.shape[1]}x{pixels.shape[0]}, but"
    hint = "Set the camera to the size that it was set up for, or mend"
    if mask is not None and mask.shape != pixels.shape:
        raise InputError(f"{wrong} the mask is {mask.shape[1]}x{mask.shape[0]}. {hint} omni.mask.")
    if centre is not None and not _holds_centre(
        pixels.shape, centre, PARAMETERS.possible_centre_share
    ):
        raise InputError(f"{wrong} the mirror's centre is {list(centre)}. {hint} omni.centre.")
    if radii is not None and not _holds_ring(pixels.shape, radii):
        raise InputError(f"{wrong} the ring is {list(radii)}. {hint} omni.radii.")
    if (
        centre is not None
        and radii is not None
        and _holds_centre(pixels.shape, centre, PARAMETERS.trusted_centre_share)
    ):
        return Ring(centre, radii)
    found = find_mirror(pixels)
    if (
        centre
        and found
        and math.dist(centre, found.centre) > PARAMETERS.wrong_centre_share * found.radii[1]
    ):
        raise InputError(
            f"{wrong} its mirror is {list(found.centre)}, not {list(centre)}. {hint} omni.centre."
        )
    if centre is not None and radii is not None:
        return Ring(centre, radii)
    return found and Ring(centre or found.centre, radii or found.radii)


def _holds_centre(shape: tuple[int, ...], centre: tuple[float, float], share: float) -> bool:
    return all(abs(at / size - 0.5) < share for at, size in zip(centre, shape[::-1], strict=True))


def _holds_ring(shape: tuple[int, ...], radii: tuple[float, float]) -> bool:
    return radii[0] < min(shape) / 2 and radii[1] < 0.6 * math.hypot(*shape)
