"""Settings of the stereo head."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from robot_runtime.configuration.estimator import Degrees, Delay, Offset, Pixel
from robot_runtime.configuration.section import LOCATION, Number, Section

PAIRED_WITHIN = 0.015  # s between the stamps of the two pictures of a pair
NARROWEST, WIDEST = 0.005, 2.5  # metres between the eyes of any ground robot
SHORTEST_FOCAL = 50.0  # pixels; lenses are sold by their millimetres, which are fewer


def _checked_baseline(metres: float) -> float:
    if metres == 0:
        raise ValueError(
            "it is zero, as in the left camera's calibration. Give the distance between the eyes "
            "in metres"
        )
    if metres < 0:
        raise ValueError(
            f"{metres:g} is negative: the eyes are swapped, or it is the translation from a "
            "calibration file. Give the distance from the left eye to the right, in metres"
        )
    if metres > WIDEST:
        raise ValueError(
            f"{metres:g} metres is too wide, as the limit is {WIDEST:g}: it is probably in "
            f"millimetres. Give it in metres, such as {metres / 1000:g}"
        )
    if metres < NARROWEST:
        raise ValueError(
            f"{metres:g} metres is too narrow, as the limit is {NARROWEST:g}. Measure between the "
            "eyes, in metres"
        )
    return metres


def _checked_focal(pixels: float) -> float:
    if not SHORTEST_FOCAL <= pixels <= 100_000:
        raise ValueError(
            f"{pixels:g} is no focal length in pixels: it may be in millimetres. Divide that by "
            "the size of a pixel"
        )
    return pixels


Focal = Annotated[Number, AfterValidator(_checked_focal)]


class LensSettings(Section):
    """One eye as it was calibrated, in OpenCV's model."""

    focal: tuple[Focal, Focal]
    """Along the columns and the rows, in pixels."""
    centre: tuple[Pixel, Pixel]
    """The optical axis as column, row."""
    distortion: tuple[Number, ...] = ()
    """k1, k2, p1, p2, and then k3, or k3 to k6."""

    @model_validator(mode="after")
    def _is_a_known_model(self) -> Self:
        if len(self.distortion) not in (0, 4, 5, 8):
            raise ValueError("distortion must have 4, 5 or 8 numbers, from k1, k2, p1, p2 on")
        return self


class RawStereoSettings(Section):
    """A head whose pictures are not rectified, as OpenCV's `stereoCalibrate` describes it."""

    left: LensSettings
    """The left eye."""
    right: LensSettings
    """The right eye."""
    rotation: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    """OpenCV's R, right from left, as a rotation vector in radians: `cv2.Rodrigues(R)`."""
    translation: tuple[Number, Number, Number]
    """OpenCV's T, right from left, in metres. Its first number is negative."""

    @model_validator(mode="after")
    def _is_side_by_side(self) -> Self:
        across, length = -self.translation[0], math.hypot(*self.translation)
        try:
            _checked_baseline(length)
        except ValueError as error:
            raise ValueError(f"the baseline, which is the length of translation: {error}") from None
        if abs(across) < 0.8 * length:
            raise ValueError("the eyes are not side by side: translation must be mostly along x")
        if across < 0:
            raise ValueError(
                "translation starts with a positive number, so the eyes are swapped or the "
                "transform is inverted. Give the one that takes left points to the right camera"
            )
        if math.hypot(*self.rotation) > 0.5:
            raise ValueError("rotation is too large, as the limit is 0.5: give it in radians")
        return self


class StereoSettings(Section):
    """The stereo head: `focal`, `centre` and `baseline` if it is rectified, or else `raw`."""

    focal: Focal | None = None
    """The focal length of the rectified pictures, in pixels."""
    centre: tuple[Pixel, Pixel] | None = None
    """The optical axis of both pictures as column, row."""
    baseline: Annotated[Number, AfterValidator(_checked_baseline)] | None = None
    """From the left eye to the right, in metres."""
    raw: RawStereoSettings | None = None
    """The calibration by which the runtime rectifies the pictures."""
    calibration: Annotated[str | tuple[str, ...] | None, LOCATION] = None
    """Another tool's file, or a list of the left eye's and the right's, in place of `focal`,
    `centre`, `baseline` and `raw`."""
    position: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    """The left camera in the robot frame."""
    rotation_deg: tuple[Degrees, Degrees, Degrees] = (0.0, 0.0, 0.0)
    """The left camera's roll, pitch and yaw from looking forward. A positive pitch looks down."""
    delay: Delay = 0.0
    """How much later than the wheels the pairs are stamped, from −1 to 1 s."""

    @model_validator(mode="after")
    def _is_described_once(self) -> Self:
        if self.raw and len(self.lacking()) < 3:
            raise ValueError("focal, centre and baseline follow from raw: remove them, or raw")
        return self

    def lacking(self) -> list[str]:
        """What a rectified head still needs."""
        names = ("focal", "centre", "baseline")
        return [f"stereo.{name}" for name in names if getattr(self, name) is None]

    @property
    def described(self) -> bool:
        return self.raw is not None or not self.lacking()
