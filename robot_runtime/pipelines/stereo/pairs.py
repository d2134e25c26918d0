"""The stereo head's pictures: paired, checked and rectified."""

import math
from collections import Counter, deque
from dataclasses import dataclass

import cv2
import numpy as np

from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.stereo import PAIRED_WITHIN, StereoSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.pipelines.common.pictures import is_grey
from robot_runtime.vision.stereo.rectification import Rectifier
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.row_alignment import RowAligner
from robot_runtime.vision.stereo.tracks import StereoFrame

ALONE_AFTER, MOST_HELD = 0.5, 3  # seconds and pictures, after which a partner is given up
MOST_WAITING = 16  # views: those of half a second
FLAT = 1.0  # grey levels of deviation in a picture that shows nothing at all
OFF_CENTRE = 0.2  # of the picture, beyond which no lens has its axis
SIDE_CELLS, CLEAR_VOTES, CLEAR_RATIO = 300, 12, 4  # to tell which eye is which


@dataclass(frozen=True, slots=True, eq=False)
class StereoPair:
    """An eye that sent nothing is None."""

    time: float
    left: Image | None
    right: Image | None
    apart: bool = False  # both eyes send, but never together


class PairSynchroniser:
    """Holds a picture until its partner comes, or will not."""

    def __init__(self, rejected: Counter[str]) -> None:
        self._rejected = rejected
        self._held: deque[Image] = deque()  # all of one eye
        self._newest = dict.fromkeys(EYES, -math.inf)
        self._lone_eyes: deque[str] = deque(maxlen=4)  # since the last pair

    def add(self, image: Image) -> list[StereoPair]:
        if not math.isfinite(image.time):
            self._rejected["image.not_finite"] += 1
            return []
        held, self._newest[image.camera] = self._held, image.time
        pairs: list[StereoPair] = []
        while held and held[0].camera != image.camera:
            if held[0].time > image.time + PAIRED_WITHIN:
                return [*pairs, self._alone(image)]
            if held[0].time >= image.time - PAIRED_WITHIN:
                left, right = sorted((held.popleft(), image), key=lambda each: each.camera)
                self._lone_eyes.clear()
                return [*pairs, StereoPair(left.time, left, right)]
            pairs.append(self._alone(held.popleft()))
        held.append(image)
        # An eye that has been silent is not waited for, or every pose would be late.
        expected = abs(image.time - min(self._newest.values())) < ALONE_AFTER
        while len(held) > (MOST_HELD if expected else 1):
            pairs.append(self._alone(held.popleft()))
        return pairs

    def expire(self, now: float) -> list[StereoPair]:
        pairs = []
        while self._held and now - self._held[0].time > ALONE_AFTER:
            pairs.append(self._alone(self._held.popleft()))
        return pairs

    def _alone(self, image: Image) -> StereoPair:
        self._lone_eyes.append(image.camera)
        left, right = (image, None) if image.camera == "left" else (None, image)
        return StereoPair(image.time, left, right, apart=len(set(self._lone_eyes)) > 1)


class StereoRig:
    """Takes its picture size from the first pair."""

    def __init__(self, settings: StereoSettings) -> None:
        self._rectifier = Rectifier(settings)
        self.camera, self.leveller = self._rectifier.camera, RowAligner()
        self._shape: tuple[int, ...] | None = None
        self._sides_known = False
        self._waiting: deque[tuple[StereoPair, RectifiedPair | str]] = deque(
            maxlen=0
        )  # for a second taker

    def share(self) -> None:
        """From now on each pair is asked for twice, and prepared once."""
        self._waiting = deque(maxlen=MOST_WAITING)

    def view(self, pair: StereoPair) -> RectifiedPair | str:
        """The pictures, or why they are of no use. Raises InputError for another head's."""
        for earlier, view in self._waiting:
            if earlier.left is pair.left and earlier.right is pair.right:
                self._waiting.remove((earlier, view))
                return view
        self._waiting.append((pair, view := self._prepare(pair)))
        return view

    def _prepare(self, pair: StereoPair) -> RectifiedPair | str:
        pictures = []
        for eye, image in zip(EYES, (pair.left, pair.right), strict=True):
            if image is None:
                return "apart" if pair.apart else f"{eye}_missing"
            if not is_grey(image.pixels):
                return "corrupt"
            pictures.append(image.pixels)
        left, right = pictures
        if self._shape is None:
            self._check_sizes(left.shape, right.shape)
            self._shape = left.shape
        if left.shape != self._shape or right.shape != self._shape:
            return "wrong_size"
        flat = [cv2.meanStdDev(picture[::8])[1][0, 0] < FLAT for picture in pictures]
        if any(flat):
            return "blank" if all(flat) else f"{EYES[flat.index(True)]}_blank"
        if np.array_equal(left[::8], right[::8]):  # as is a bare wall, if there is no noise
            corners = StereoFrame(RectifiedPair(left, right, None)).corners(
                SIDE_CELLS, np.empty((0, 2))
            )
            return "one_eye_twice" if len(corners) > CLEAR_VOTES else "featureless"
        view = self.leveller.align(self._rectifier.rectify(left, right))
        self._sides_known = self._sides_known or _check_sides(view)
        return view

    def _check_sizes(self, left: tuple[int, ...], right: tuple[int, ...]) -> None:
        if left != right:
            raise InputError(
                f"the left image has the size {left[1]}x{left[0]}, but the right one "
                f"{right[1]}x{right[0]}: one eye is in another video mode, or was cropped or "
                "scaled. Give both the size that they were calibrated at."
            )
        centre = [round(value, 1) for value in self.camera.centre]
        if min(left) < 64 or np.abs(np.divide(centre, left[::-1]) - 0.5).max() > OFF_CENTRE:
            raise InputError(
                f"the images have the size {left[1]}x{left[0]}, but the stereo head's centre is "
                f"{centre}: it was calibrated at another size. Set the cameras to that size, or "
                "scale stereo.focal and stereo.centre."
            )


def _check_sides(view: RectifiedPair) -> bool:
    """Whether the view shows that the left eye is on the left."""
    eyes = StereoFrame(view)
    disparities = eyes.disparities(eyes.corners(SIDE_CELLS, np.empty((0, 2))), both_ways=True)
    in_front, behind = int((disparities > 1).sum()), int((disparities < -1).sum())
    if behind > CLEAR_VOTES + CLEAR_RATIO * in_front:
        raise InputError(
            f"the eyes are swapped: {behind} of {behind + in_front} points lie further right in "
            "the right image than in the left. Exchange left and right in images.csv, or in the "
            "camera's settings."
        )
    return in_front > CLEAR_VOTES + CLEAR_RATIO * behind
