"""Picture files to grey pixels."""

import re
import struct
from pathlib import Path

import cv2
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import Decoded, Image
from robot_runtime.recording.limits import MOST_PIXELS, TooLargeError, check_pixels, read_bytes

_JPEG_START, _JPEG_SCAN, _JPEG_END = b"\xff\xd8", b"\xff\xda", b"\xff\xd9"
_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xda-\xfe]")  # those that have a length
_JPEG_FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_PNG_LEFT_FILTER = 1  # each pixel less the one before it

# A corrupt frame is counted; OpenCV need not also complain of it on stderr.
cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)


def decode_picture(content: bytes, name: object = "a picture") -> NDArray[np.uint8] | None:
    """Grey pixels, or None if `content` is not a whole picture. One too large is refused."""
    # A JPEG that was cut short may still decode, with its lower part made up.
    if content.startswith(_JPEG_START) and content.rfind(_JPEG_END) < content.rfind(_JPEG_SCAN):
        return None
    return decode_leniently(content, name)


def decode_leniently(content: bytes, name: object = "a picture") -> NDArray[np.uint8] | None:
    check_pixels(*_claimed_size(content), name)
    try:
        # The centre is given in the sensor's pixels, so an orientation tag must not turn them.
        flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), flags)
    except cv2.error as error:
        if "CV_IO_MAX_IMAGE" in str(error):  # the command sets OpenCV's limit, for the other kinds
            raise TooLargeError(
                f"{name} is too large: the limit is {MOST_PIXELS // 10**6} megapixels. Scale it "
                "down, or remove it if it is damaged."
            ) from error
        return None
    return None if pixels is None else np.asarray(pixels, np.uint8)


def decode_or_none(content: bytes) -> NDArray[np.uint8] | None:
    """For a picture that is too large as for one that is damaged."""
    try:
        return decode_leniently(content)
    except TooLargeError:
        return None


def _claimed_size(content: bytes) -> tuple[int, int]:
    """The width and height in the header of a PNG or JPEG, or else zeros."""
    if content.startswith(b"\x89PNG") and content[12:16] == b"IHDR":
        return int.from_bytes(content[16:20]), int.from_bytes(content[20:24])
    place = 2
    while content.startswith(_JPEG_START) and (found := _JPEG_MARKER.search(content, place)):
        marker, place = found[0][1], found.end()
        if marker in _JPEG_FRAMES:
            size = content[place + 3 : place + 7]
            return int.from_bytes(size[2:]), int.from_bytes(size[:2])
        place += int.from_bytes(content[place : place + 2])
    return 0, 0


def read_picture(path: Path) -> NDArray[np.uint8]:
    """A picture that the user has named."""
    try:
        pixels = decode_picture(read_bytes(path), path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    if pixels is None:
        raise InputError(f"{path} is not a whole picture. Give a PNG or JPEG file.")
    return pixels


def picture_file(image: Image) -> tuple[str, bytes]:
    """Its kind, jpeg or png, and a file that decodes to the very pixels. Empty if corrupt."""
    if image.pixels is None:
        return "png", b""
    content = image.encoded or b""
    kind = "jpeg" if content.startswith(_JPEG_START) else "png"
    if content.startswith((_JPEG_START, b"\x89PNG")) and holds(content, image.pixels):
        return kind, content
    return "png", encode_png(image.pixels)


def holds(content: bytes, pixels: NDArray[np.uint8]) -> bool:
    """Whether the file decodes to these pixels: a driver may have decoded it another way."""
    if isinstance(content, Decoded) and content.pixels is pixels:
        return True
    decoded = decode_or_none(content)
    return decoded is not None and np.array_equal(decoded, pixels)


def encode_png(pixels: NDArray[np.uint8]) -> bytes:
    """A tenth larger than OpenCV's file, whose deflate takes seven times as long."""
    if pixels.ndim != 2 or pixels.dtype != np.uint8 or not pixels.size:
        return cv2.imencode(".png", pixels)[1].tobytes()
    height, width = pixels.shape
    rows = np.empty((height, 1 + width), np.uint8)
    rows[:, 0], rows[:, 1] = _PNG_LEFT_FILTER, pixels[:, 0]
    np.subtract(pixels[:, 1:], pixels[:, :-1], out=rows[:, 2:])
    header = struct.pack(">IIB4x", width, height, 8)
    parts = [b"\x89PNG\r\n\x1a\n"]
    data = isal_zlib.compress(rows.data, 1)
    for name, body in ((b"IHDR", header), (b"IDAT", data), (b"IEND", b"")):
        check = isal_zlib.crc32(body, isal_zlib.crc32(name))
        parts += len(body).to_bytes(4), name, body, check.to_bytes(4)
    return b"".join(parts)


class PictureFiles:
    """Reads the frames of a recording, each camera's all of one size."""

    def __init__(self) -> None:
        self._firsts: dict[str, tuple[tuple[int, ...], str]] = {}

    def read(self, time: float, camera: str, path: Path, listed: str = "") -> Image:
        """`listed` says where the file is named."""
        try:
            content = read_bytes(path)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. Mend that.") from error
        if (pixels := decode_picture(content, path)) is None:
            return Image(time, camera, None)
        shape, first_name = self._firsts.setdefault(camera, (pixels.shape, path.name))
        if pixels.shape != shape:
            raise InputError(
                f"{path}{listed} has the size {pixels.shape[1]}x{pixels.shape[0]}, but "
                f"{first_name} has {shape[1]}x{shape[0]}. Give every image the same size."
            )
        return Image(time, camera, pixels, Decoded.of(content, pixels))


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
