"""What the user says of a calibration file, and what is assumed where neither of them says."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from robot_runtime.configuration.cameras.catalogue import (
    EQUIDISTANT,
    LENSES,
    PINHOLE,
    Model,
    find_model,
    model_named,
)
from robot_runtime.configuration.cameras.documents import Document, numbers, word
from robot_runtime.configuration.cameras.models import Size

SIDES = (16, 40_000)  # pixels
_MODEL_KEYS = ("camera_model", "model", "model_type", "camera_type", "lens_model", "lens", "type")
_FISHEYE_FLAGS = ("fisheye_model", "fisheye", "is_fisheye", "use_fisheye")
_SIZE_STEMS = ("image_", "", "img_", "frame_", "camera_")
_SIZE_LISTS = ("resolution", "size", "dim", "dims", "dimensions", "shape")
# A lens that is a little off its axis has tangential terms under both of these.
TANGENTIAL, TANGENTIAL_SHARE = 0.005, 0.05  # the second is of its radial terms


@dataclass
class Reading:
    """Of the files of one calibration. Its methods raise ValueError."""

    model: Model | None = None
    size: Size | None = None
    rectified: bool | None = None
    beside: Document = field(default_factory=Document)  # a file that only places the cameras
    assumed: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # assumptions that may spoil every ray
    guessed_size: Size | None = None

    def size_of(self, table: Document, matrix: Sequence[float]) -> Size:
        """The picture's, for the camera of this `matrix`."""
        doubled = 2 * matrix[2], 2 * matrix[3]
        stated = self._stated_size(table, doubled) or self._stated_size(self.beside, doubled)
        if stated and self.size not in (None, stated):
            raise ValueError(f"it is for pictures of {stated[0]}x{stated[1]}, so remove --size")
        if known := stated or self.size or self.guessed_size:
            return known
        self.guessed_size = width, height = checked_size([round(side) for side in doubled])
        self.assumed.append(
            f"the pictures are about {width}x{height}, twice the centre, as no size is given: "
            "--size WIDTHxHEIGHT says"
        )
        return width, height

    def lens_of(self, table: Document, terms: Sequence[float]) -> Model:
        """What the coefficients beside a camera matrix mean."""
        if self.model:
            return self.model
        stated = _stated_lens(table)
        if len(terms) != 4:
            return stated or PINHOLE
        sideways, radial = max(map(abs, terms[2:])), max(map(abs, terms[:2]))
        # calibrateCamera gives five at least, so four are a fisheye's unless one was cut off.
        tangential = sideways <= min(TANGENTIAL, TANGENTIAL_SHARE * radial)
        likelier = PINHOLE if tangential else EQUIDISTANT
        model = stated or likelier
        if not stated or (stated is PINHOLE and likelier is EQUIDISTANT):
            pinhole, fisheye = "a pinhole's k1, k2, p1, p2", "cv2.fisheye's k1 to k4"
            taken, other = (pinhole, fisheye) if model is PINHOLE else (fisheye, pinhole)
            basis = "as the file says" if stated else "by their sizes, as the file names no model"
            self.doubts.append(
                f"the four distortion coefficients are {taken}, {basis}. They may be {other}: "
                "--model fisheye or --model pinhole settles it"
            )
        return model

    def _stated_size(self, table: Document, doubled: tuple[float, float]) -> Size | None:
        if named := _named_sides(table):
            return named
        for name in (stem + end for end in _SIZE_LISTS for stem in _SIZE_STEMS):
            if name not in table:
                continue
            if named := _named_sides(table.table(name)):
                return named
            with contextlib.suppress(ValueError):  # it may be the size of the board, or a square's
                text = word(table, name).replace("x", " ")
                sides = numbers(Document({name: text}) if text else table, name)
                size = checked_size(sides[:2] if len(sides) == 3 else sides)
                # An array's shape has the height first.
                misfit = math.dist(size, doubled)
                if misfit > max(0.15 * max(size), 2 * math.dist(size[::-1], doubled)):
                    self.assumed.append(f"{name} has the height first, as the centre shows")
                    return size[1], size[0]
                return size
        return None


def checked_size(sides: Sequence[float]) -> Size:
    if len(sides) != 2 or not all(SIDES[0] <= int(side) == side <= SIDES[1] for side in sides):
        raise ValueError(
            f"{'x'.join(f'{side:g}' for side in sides)} is no picture's size: each of its two "
            f"sides is a whole number from {SIDES[0]} to {SIDES[1]:,}"
        )
    return int(sides[0]), int(sides[1])


def _named_sides(table: Document) -> Size | None:
    for stem in _SIZE_STEMS:
        with contextlib.suppress(ValueError):
            return checked_size(numbers(table, f"{stem}width") + numbers(table, f"{stem}height"))
    return None


def _stated_lens(table: Document) -> Model | None:
    if name := word(table, "distortion_model"):
        return model_named(name, LENSES)
    for key in _FISHEYE_FLAGS:
        if flag := word(table, key):
            return PINHOLE if flag in ("0", "false", "no") else EQUIDISTANT
    # These keys may as well hold the name of the product.
    known = (key for key in _MODEL_KEYS if find_model(str(table.peek(key) or "?")))
    return next((model_named(word(table, key), LENSES) for key in known), None)
