"""The stereo head's pictures: paired, checked and rectified."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.stereo import StereoSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.vision.rectification import Grey, Rectifier

TOGETHER = 0.005  # s between the stamps of one pair
ALONE_AFTER = 0.5  # s of wheel samples, after which a picture's partner is given up
FLAT = 1.0  # grey levels of deviation in a picture that shows nothing at all
OFF_CENTRE = 0.25  # of the picture, beyond which no lens has its axis


@dataclass(frozen=True, slots=True, eq=False)
class Pair:
    """An eye that sent nothing is None."""

    time: float
    left: Image | None
    right: Image | None


@dataclass(frozen=True, slots=True, eq=False)
class View:
    """Two rectified pictures of one size."""

    left: Grey
    right: Grey
    seen: Grey | None  # zero where rectifying left nothing; None: nowhere


class Pairing:
    """Holds a picture until its partner comes, or will not."""

    def __init__(self, rejected: Counter[str]) -> None:
        self._rejected = rejected
        self._held: Image | None = None

    def add(self, image: Image) -> list[Pair]:
        if not math.isfinite(image.time):
            self._rejected["image.not_finite"] += 1
            return []
        held = self._held
        if held and held.camera != image.camera and abs(held.time - image.time) <= TOGETHER:
            self._held = None
            left, right = (held, image) if held.camera == "left" else (image, held)
            return [Pair(left.time, left, right)]
        alone, self._held = self.expire(math.inf), image
        return alone

    def expire(self, now: float) -> list[Pair]:
        held = self._held
        if held is None or not now - held.time > ALONE_AFTER:
            return []
        self._held = None
        return [Pair(held.time, *((held, None) if held.camera == "left" else (None, held)))]


class Head:
    """Takes its picture size from the first pair."""

    def __init__(self, settings: StereoSettings) -> None:
        self._rectifier = Rectifier(settings)
        self.camera = self._rectifier.camera
        self._shape: tuple[int, ...] | None = None

    def view(self, pair: Pair) -> View | str:
        """The pictures, or why they are of no use. Raises InputError for another head's."""
        pictures = []
        for eye, image in zip(EYES, (pair.left, pair.right), strict=True):
            if image is None:
                return f"{eye}_missing"
            if image.pixels is None or image.pixels.ndim != 2 or image.pixels.dtype != np.uint8:
                return "corrupt"
            pictures.append(image.pixels)
        left, right = pictures
        if self._shape is None:
            self._check_sizes(left.shape, right.shape)
            self._shape = left.shape
        if left.shape != self._shape or right.shape != self._shape:
            return "wrong_size"
        flat = [picture[::8, ::8].std() < FLAT for picture in pictures]
        if any(flat):
            return "blank" if all(flat) else f"{EYES[flat[1]]}_blank"
        return View(*self._rectifier.rectify(left, right), self._rectifier.seen)

    def _check_sizes(self, left: tuple[int, ...], right: tuple[int, ...]) -> None:
        if left != right:
            raise InputError(
                f"the left image has the size {left[1]}x{left[0]}, but the right one "
                f"{right[1]}x{right[0]}: one eye is in another video mode, or was cropped or "
                "scaled. Give both the size that they were calibrated at."
            )
        centre = [round(value, 1) for value in self.camera.centre]
        if min(left) < 64 or np.abs(np.divide(centre, left[::-1]) - 0.5).max() >= OFF_CENTRE - 0.01:
            raise InputError(
                f"the images have the size {left[1]}x{left[0]}, but the stereo head's centre is "
                f"{centre}: it was calibrated at another size. Set the cameras to that size, or "
                "scale stereo.focal and stereo.centre."
            )
