"""The stereo head's pictures: paired, checked and rectified."""

import math
from collections import Counter, deque
from dataclasses import dataclass

import cv2
import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.stereo import PAIRED_WITHIN, StereoSettings
from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.pipelines.pictures import is_grey
from robot_runtime.pipelines.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.rectification import Rectifier
from robot_runtime.vision.stereo.rectified import Grey, RectifiedPair
from robot_runtime.vision.stereo.row_alignment import RowAligner
from robot_runtime.vision.stereo.tracks import StereoFrame

_SAMPLED_ROWS = slice(None, None, 8)  # enough to tell a blank or a repeated picture
_MIN_SIDE_PX = 64


@dataclass(frozen=True, slots=True, eq=False)
class StereoPair:
    """The images of one instant. That of an eye which sent nothing is None."""

    time: float
    left: Image | None
    right: Image | None
    apart: bool = False  # both eyes send, but never together


class PairSynchroniser:
    """Holds each image until the other eye's arrives, or can no longer be expected."""

    def __init__(self, rejected: Counter[str]) -> None:
        self._rejected = rejected
        self._held: deque[Image] = deque()  # all of one eye
        self._newest_stamps = dict.fromkeys(EYES, -math.inf)
        self._unpaired_eyes: deque[str] = deque(maxlen=4)  # since the last complete pair

    def add(self, image: Image) -> list[StereoPair]:
        if not math.isfinite(image.time):
            self._rejected["image.not_finite"] += 1
            return []
        self._newest_stamps[image.camera] = image.time
        held = self._held
        pairs: list[StereoPair] = []
        while held and held[0].camera != image.camera:
            if held[0].time > image.time + PAIRED_WITHIN:
                return [*pairs, self._unpaired(image)]
            if held[0].time >= image.time - PAIRED_WITHIN:
                left, right = sorted((held.popleft(), image), key=lambda each: each.camera)
                self._unpaired_eyes.clear()
                return [*pairs, StereoPair(left.time, left, right)]
            pairs.append(self._unpaired(held.popleft()))
        held.append(image)
        # An eye that has been silent is not waited for, or every pose would be late.
        silence = abs(image.time - min(self._newest_stamps.values()))
        limit = PARAMETERS.max_unpaired if silence < PARAMETERS.partner_timeout_s else 1
        while len(held) > limit:
            pairs.append(self._unpaired(held.popleft()))
        return pairs

    def expire(self, now: float) -> list[StereoPair]:
        pairs = []
        while self._held and now - self._held[0].time > PARAMETERS.partner_timeout_s:
            pairs.append(self._unpaired(self._held.popleft()))
        return pairs

    def _unpaired(self, image: Image) -> StereoPair:
        self._unpaired_eyes.append(image.camera)
        left, right = (image, None) if image.camera == "left" else (None, image)
        return StereoPair(image.time, left, right, apart=len(set(self._unpaired_eyes)) > 1)


class StereoRig:
    """Checks and rectifies pairs. The first pair sets the size of the pictures."""

    def __init__(self, settings: StereoSettings) -> None:
        self._rectifier = Rectifier(settings)
        self.camera = self._rectifier.camera
        self._row_aligner = RowAligner()
        self._shape: tuple[int, ...] | None = None
        self._sides_confirmed = False
        self._shared: deque[tuple[StereoPair, RectifiedPair | str]] = deque(maxlen=0)

    @property
    def row_offset(self) -> float:
        """Pixels by which the right picture's rows were found to be out of level."""
        return float(self._row_aligner.offset[0])

    @property
    def epipolar_error(self) -> float:
        """Pixels by which the rows still differ, as an RMS: the quality of the calibration."""
        return self._row_aligner.epipolar_error

    @property
    def knocks(self) -> int:
        """How often the rows have shown that one eye has moved against the other."""
        return self._row_aligner.knocks

    def share(self) -> None:
        """From now on two consumers ask for each pair, which is still rectified only once."""
        self._shared = deque(maxlen=PARAMETERS.max_shared_pairs)

    def view(self, pair: StereoPair) -> RectifiedPair | str:
        """The rectified pictures, or the reason why they are of no use.

        Raises InputError if they cannot be those of the configured head.
        """
        for earlier, view in self._shared:
            if earlier.left is pair.left and earlier.right is pair.right:
                self._shared.remove((earlier, view))
                return view
        view = self._rectify(pair)
        self._shared.append((pair, view))
        return view

    def _rectify(self, pair: StereoPair) -> RectifiedPair | str:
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
        if fault := _content_fault(left, right):
            return fault
        view = self._row_aligner.align(self._rectifier.rectify(left, right))
        self._sides_confirmed = self._sides_confirmed or _check_sides(view)
        return view

    def _check_sizes(self, left: tuple[int, ...], right: tuple[int, ...]) -> None:
        if left != right:
            raise InputError(
                f"the left image has the size {left[1]}x{left[0]}, but the right one "
                f"{right[1]}x{right[0]}: one eye is in another video mode, or was cropped or "
                "scaled. Give both the size that they were calibrated at."
            )
        centre = [round(value, 1) for value in self.camera.centre]
        centre_offset = np.abs(np.divide(centre, left[::-1]) - 0.5).max()
        if min(left) < _MIN_SIDE_PX or centre_offset > PARAMETERS.max_centre_offset:
            raise InputError(
                f"the images have the size {left[1]}x{left[0]}, but the stereo head's centre is "
                f"{centre}: it was calibrated at another size. Set the cameras to that size, or "
                "scale stereo.focal and stereo.centre."
            )


def _content_fault(left: Grey, right: Grey) -> str | None:
    blank_eyes = [
        eye
        for eye, picture in zip(EYES, (left, right), strict=True)
        if cv2.meanStdDev(picture[_SAMPLED_ROWS])[1].item() < PARAMETERS.blank_sigma
    ]
    if blank_eyes:
        return "blank" if len(blank_eyes) == len(EYES) else f"{blank_eyes[0]}_blank"
    if np.array_equal(left[_SAMPLED_ROWS], right[_SAMPLED_ROWS]):
        # Without noise, both eyes see a bare wall alike too.
        corners = _corners(StereoFrame(RectifiedPair(left, right, None)))
        return "one_eye_twice" if len(corners) > PARAMETERS.clear_margin else "featureless"
    return None


def _check_sides(view: RectifiedPair) -> bool:
    """Whether the disparities confirm that the left eye is on the left. Raises if it is not."""
    frame = StereoFrame(view)
    disparities = frame.disparities(_corners(frame), both_ways=True)
    in_front = int((disparities > 1).sum())
    behind = int((disparities < -1).sum())
    if _clearly_more(behind, in_front):
        raise InputError(
            f"the eyes are swapped: {behind} of {behind + in_front} points lie further right in "
            "the right image than in the left. Exchange left and right in images.csv, or in the "
            "camera's settings."
        )
    return _clearly_more(in_front, behind)


def _clearly_more(count: int, other: int) -> bool:
    return count > PARAMETERS.clear_margin + PARAMETERS.clear_ratio * other


def _corners(frame: StereoFrame) -> Matrix:
    return frame.corners(PARAMETERS.side_check_cells, np.empty((0, 2)))
