"""Picture files to grey pixels."""

from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError

_JPEG_START, _JPEG_SCAN, _JPEG_END = b"\xff\xd8", b"\xff\xda", b"\xff\xd9"

# A corrupt frame is counted; OpenCV need not also complain of it on stderr.
cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)


def decode_picture(content: bytes) -> NDArray[np.uint8] | None:
    """Grey pixels, or None if `content` is not a whole picture."""
    # A JPEG that was cut short may still decode, with its lower part made up.
    if content.startswith(_JPEG_START) and content.rfind(_JPEG_END) < content.rfind(_JPEG_SCAN):
        return None
    try:
        # The centre is given in the sensor's pixels, so an orientation tag must not turn them.
        flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), flags)
    except cv2.error:
        return None
    return None if pixels is None else np.asarray(pixels, np.uint8)


def read_picture(path: Path) -> NDArray[np.uint8]:
    """A picture that the user has named."""
    try:
        pixels = decode_picture(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    if pixels is None:
        raise InputError(f"{path} is not a whole picture. Give a PNG or JPEG file.")
    return pixels


def load_mask(configuration: Configuration) -> NDArray[np.uint8] | None:
    """The picture that `omni.mask` names, if any."""
    if configuration.omni.mask is None or "omni" not in configuration.streams:
        return None
    return read_mask(Path(configuration.omni.mask))


def read_mask(path: Path) -> NDArray[np.uint8]:
    """Black where the robot sees itself, white elsewhere."""
    mask = read_picture(path)
    if not (mask > 127).any():
        raise InputError(f"the mask {path} hides everything. Paint it white where the world shows.")
    return mask
