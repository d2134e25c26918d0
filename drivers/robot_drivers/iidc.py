"""IIDC video modes, and grey pictures from the bytes that each delivers."""

from typing import Literal, NamedTuple

import cv2
import numpy as np

from robot_drivers.pictures import Pixels

Coding = Literal["mono8", "mono16", "yuv411", "yuv422", "yuv444", "rgb8", "raw8", "raw16"]
Bayer = Literal["rggb", "gbrg", "grbg", "bggr"]

# libdc1394's number for each coding, and its bits per pixel.
CODINGS: dict[Coding, tuple[int, int]] = {
    "mono8": (352, 8),
    "yuv411": (353, 12),
    "yuv422": (354, 16),
    "yuv444": (355, 24),
    "rgb8": (356, 24),
    "mono16": (357, 16),
    "raw8": (361, 8),
    "raw16": (362, 16),
}
FILTERS: dict[int, Bayer] = {512: "rggb", 513: "gbrg", 514: "grbg", 515: "bggr"}
RATES = {1.875 * 2**step: 32 + step for step in range(8)}
MODES: dict[tuple[tuple[int, int], Coding], int] = {
    ((160, 120), "yuv444"): 64,
    ((320, 240), "yuv422"): 65,
    ((640, 480), "yuv411"): 66,
    ((640, 480), "yuv422"): 67,
    ((640, 480), "rgb8"): 68,
    ((640, 480), "mono8"): 69,
    ((640, 480), "mono16"): 70,
    ((800, 600), "yuv422"): 71,
    ((800, 600), "rgb8"): 72,
    ((800, 600), "mono8"): 73,
    ((800, 600), "mono16"): 77,
    ((1024, 768), "yuv422"): 74,
    ((1024, 768), "rgb8"): 75,
    ((1024, 768), "mono8"): 76,
    ((1024, 768), "mono16"): 78,
    ((1280, 960), "yuv422"): 79,
    ((1280, 960), "rgb8"): 80,
    ((1280, 960), "mono8"): 81,
    ((1280, 960), "mono16"): 85,
    ((1600, 1200), "yuv422"): 82,
    ((1600, 1200), "rgb8"): 83,
    ((1600, 1200), "mono8"): 84,
    ((1600, 1200), "mono16"): 86,
}

# OpenCV's two-letter names are a row and a column off; these four-letter ones are not.
_DEMOSAIC = {
    "rggb": cv2.COLOR_BayerRGGB2GRAY,
    "gbrg": cv2.COLOR_BayerGBRG2GRAY,
    "grbg": cv2.COLOR_BayerGRBG2GRAY,
    "bggr": cv2.COLOR_BayerBGGR2GRAY,
}


class Layout(NamedTuple):
    """How to read one frame's bytes."""

    size: tuple[int, int]
    coding: Coding
    bayer: Bayer | None = None
    two_eyes: bool = False  # each pixel is one byte from each camera of a stereo head
    depth: int = 16  # how many of a 16-bit pixel's bits are used
    low_byte_first: bool = False  # little-endian, or YUYV in place of UYVY

    @property
    def length(self) -> int:
        """Bytes in a frame."""
        return self.size[0] * self.size[1] * CODINGS[self.coding][1] // 8


def grey_pictures(frame: bytes, layout: Layout) -> list[Pixels] | None:
    """One picture, or those of the even and the odd bytes; None if the frame is short."""
    if len(frame) < layout.length:
        return None
    rows = np.frombuffer(frame, np.uint8, layout.length).reshape(layout.size[1], -1)
    planes = [rows[:, 0::2], rows[:, 1::2]] if layout.two_eyes else [_brightness(rows, layout)]
    if layout.bayer is not None:
        code = _DEMOSAIC[layout.bayer]
        return [np.asarray(cv2.cvtColor(plane, code), np.uint8) for plane in planes]
    return [np.array(plane, order="C") for plane in planes]


def _brightness(rows: Pixels, layout: Layout) -> Pixels:
    width, height = layout.size
    match layout.coding:
        case "mono8" | "raw8":
            return rows
        case "mono16" | "raw16":
            depth = layout.depth if 8 <= layout.depth <= 16 else 16
            values = rows.view("<u2" if layout.low_byte_first else ">u2") >> (depth - 8)
            return np.asarray(np.minimum(values, 255), np.uint8)
        case "yuv411":  # U Y Y V Y Y
            return rows.reshape(-1, 3)[:, 1:].reshape(height, width)
        case "yuv422":  # U Y V Y
            return rows[:, 0 if layout.low_byte_first else 1 :: 2]
        case "yuv444":  # U Y V
            return rows[:, 1::3]
        case "rgb8":
            colour = rows.reshape(height, width, 3)
            return np.asarray(cv2.cvtColor(colour, cv2.COLOR_RGB2GRAY), np.uint8)
