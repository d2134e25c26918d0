"""JPEG and PNG files from a device, measured before they are decoded."""

import struct

import cv2
import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[np.uint8]

_AS_THE_SENSOR_SAW = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION
_PNG_START = b"\x89PNG\r\n\x1a\n\x00\x00\x00\x0dIHDR"
_PNG_END = b"IEND\xaeB`\x82"
_JPEG_START, _JPEG_END = b"\xff\xd8", b"\xff\xd9"
_JPEG_FRAME_MARKERS = (0xC0, 0xC1, 0xC2)  # baseline, extended, progressive
_JPEG_SEGMENT_MARKERS = frozenset({0xC4, 0xDB, 0xDD, 0xFE, *range(0xE0, 0xF0)})


def declared_size(file: bytes) -> tuple[int, int] | None:
    """The width and height in the header; None unless the file is a whole JPEG or PNG."""
    try:
        if file.startswith(_PNG_START) and file.endswith(_PNG_END):
            width, height = struct.unpack_from(">II", file, len(_PNG_START))
            return width, height
        # A decoder pads a cut JPEG with grey, whose border would pass for an edge.
        if file.startswith(_JPEG_START) and file.rfind(_JPEG_END) > file.rfind(b"\xff\xda") > 0:
            return _jpeg_size(file)
    except struct.error:
        pass
    return None


def _jpeg_size(file: bytes) -> tuple[int, int] | None:
    offset = len(_JPEG_START)
    while True:
        lead, marker, length = struct.unpack_from(">BBH", file, offset)
        if lead != 0xFF:
            return None
        if marker in _JPEG_FRAME_MARKERS:
            height, width = struct.unpack_from(">HH", file, offset + 5)
            return width, height
        if marker == 0xFF:  # a fill byte
            offset += 1
        elif marker in _JPEG_SEGMENT_MARKERS:
            offset += 2 + length
        else:
            return None


def decode_grey(file: bytes, most_pixels: int) -> Pixels | None:
    """The picture in grey; None if it is damaged, or larger than `most_pixels`."""
    size = declared_size(file)
    if size is None or not 0 < size[0] * size[1] <= most_pixels:
        return None
    try:
        pixels = cv2.imdecode(np.frombuffer(file, np.uint8), _AS_THE_SENSOR_SAW)
    except cv2.error:
        return None
    return None if pixels is None else np.ascontiguousarray(pixels, np.uint8)
