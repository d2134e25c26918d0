"""The `omni-lines` pipeline: vertical lines in a mirror camera."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.errors import InputError
from robot_runtime.estimation.sightings import APPEARANCE, Sensor, Sightings
from robot_runtime.geometry.planar import Triple
from robot_runtime.messages import Bearings, Image
from robot_runtime.vision.lines import LineExtractor
from robot_runtime.vision.mirror import find_mirror
from robot_runtime.vision.panorama import Ring

# Frames between searches for the mirror, at first and at most: one takes hundreds of steps' time.
FIRST_PAUSE, LONGEST_PAUSE = 10, 160
# A configured centre's offset from the middle, as a share of the frame. Within the first it is
# believed; beyond the second it cannot be, since a mirror's axis is near the lens's.
CENTRED, OFF_CENTRE = 0.03, 0.2
MISPLACED = 0.1  # of the radius, between the configured centre and the one that shows
FROZEN_AFTER = 0.01  # metres or radians of motion under one picture


class LinesFrontEnd:
    """Takes its picture size, and the ring if that is not configured, from the first frames."""

    source = "image"

    def __init__(self, settings: OmniSettings, mask: NDArray[np.uint8] | None) -> None:
        self.sensor = Sensor(settings.position[:2], math.pi, settings.max_range, sees_edges=True)
        self._settings, self._mask = settings, mask
        self._extractor: LineExtractor | None = None
        self._angles, self._wheels = np.empty(0), (0.0, 0.0, 0.0)  # of the last new picture
        self._until_search, self._pause = 0, FIRST_PAUSE

    def accepts(self, frame: Image | Bearings) -> bool:
        return isinstance(frame, Image) and frame.camera == "omni"

    def sight(self, frame: Image | Bearings, wheels: Triple) -> Sightings | str:
        assert isinstance(frame, Image)
        pixels = frame.pixels
        if pixels is None or pixels.ndim != 2 or pixels.dtype != np.uint8:
            return "corrupt"
        if self._extractor is None:
            self._until_search -= 1
            if self._until_search > 0:
                return "no_mirror"
            if (ring := ring_for(pixels, self._settings, self._mask)) is None:
                self._until_search, self._pause = self._pause, min(2 * self._pause, LONGEST_PAUSE)
                return "no_mirror"
            self._extractor = LineExtractor(ring, pixels.shape, self._mask)
        if pixels.shape != self._extractor.layout.shape:
            return "wrong_size"
        lines = self._extractor.extract(pixels, wheels[2])
        if lines.quality != "clear":
            return lines.quality
        # Sensor noise never repeats, so the same angles again are the same picture again.
        if not (len(lines.angles) and np.array_equal(lines.angles, self._angles)):
            self._angles, self._wheels = lines.angles, wheels
        elif math.dist(wheels, self._wheels) > FROZEN_AFTER:
            return "frozen"
        # Rows grow downwards, so image angles grow clockwise on screen.
        turn = 1 if self._settings.left_is_clockwise else -1
        appearances = np.empty((len(lines.angles), APPEARANCE))
        # Sides are told counter-clockwise, so that a map serves a camera of either hand.
        appearances[:, 0] = turn * lines.polarities
        appearances[:, 1:] = lines.descriptors if turn > 0 else lines.descriptors[:, [2, 3, 0, 1]]
        bearings = turn * (lines.angles - math.radians(self._settings.forward_deg))
        outline = self._extractor.outline
        return Sightings(
            bearings,
            lines.variances,
            appearances,
            1 / lines.radii,
            None,
            lambda: outline()[:, ::turn],
        )


def ring_for(
    pixels: NDArray[np.uint8], settings: OmniSettings, mask: NDArray[np.uint8] | None
) -> Ring | None:
    """The configured ring, checked against the picture; what is not configured is searched for."""
    centre, radii = settings.centre, settings.radii
    wrong = f"the image has the size {pixels.shape[1]}x{pixels.shape[0]}, but"
    cure = "Set the camera to the size that it was set up for, or mend"
    if mask is not None and mask.shape != pixels.shape:
        raise InputError(f"{wrong} the mask is {mask.shape[1]}x{mask.shape[0]}. {cure} omni.mask.")
    if centre is not None and not _holds_centre(pixels.shape, centre, OFF_CENTRE):
        raise InputError(f"{wrong} the mirror's centre is {list(centre)}. {cure} omni.centre.")
    if radii is not None and not _holds_ring(pixels.shape, radii):
        raise InputError(f"{wrong} the ring is {list(radii)}. {cure} omni.radii.")
    if centre is not None and radii is not None and _holds_centre(pixels.shape, centre, CENTRED):
        return Ring(centre, radii)
    found = find_mirror(pixels)
    if centre and found and math.dist(centre, found.centre) > MISPLACED * found.radii[1]:
        raise InputError(
            f"{wrong} its mirror is {list(found.centre)}, not {list(centre)}. {cure} omni.centre."
        )
    if centre is not None and radii is not None:
        return Ring(centre, radii)
    return found and Ring(centre or found.centre, radii or found.radii)


def _holds_centre(shape: tuple[int, ...], centre: tuple[float, float], share: float) -> bool:
    return all(abs(at / size - 0.5) < share for at, size in zip(centre, shape[::-1], strict=True))


def _holds_ring(shape: tuple[int, ...], radii: tuple[float, float]) -> bool:
    return radii[0] < min(shape) / 2 and radii[1] < 0.6 * math.hypot(*shape)
