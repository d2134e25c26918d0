"""One V4L2 node, through OpenCV."""

import os
import time

import cv2
import numpy as np

from robot_drivers.clocks import from_monotonic
from robot_drivers.cures import USB_CAMERA
from robot_drivers.pictures import Pixels, decode_grey
from robot_runtime.messages import Decoded, Image

# Grey comes out of these more cheaply than out of the colour picture OpenCV would make of them.
_TAKEN_RAW = ("GREY", "YUYV", "MJPG")


def limit_first_frame_wait() -> None:
    """OpenCV gives a silent camera 10 s for its first frame, unless this variable says less."""
    os.environ.setdefault("OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT", "3")


class Node:
    """A camera that delivers grey pictures with the kernel's capture times."""

    def __init__(self, path: str, camera: str, size: tuple[int, int]) -> None:
        self.path = path
        self.capture = cv2.VideoCapture()
        self._camera = camera
        self._size = size
        self._format = ""

    def open(self, pixel_format: str | None, rate: int) -> float:
        """Agree on a format, and return the frame rate that the camera granted."""
        try:
            # OpenCV does not say why it cannot open a node.
            os.close(os.open(self.path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY))
        except OSError as error:
            raise USB_CAMERA.cannot_open(self.path, error.errno) from error
        if not self.capture.open(self.path, cv2.CAP_V4L2):
            raise OSError(
                f"{self.path} gives no video. Stop any other program that uses it, and take the "
                f"name in {USB_CAMERA.stable_names} that ends in index0."
            )
        # The format limits the sizes, and the size limits the rates.
        if pixel_format is not None:
            self.capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*pixel_format))
        self.capture.set(cv2.CAP_PROP_FRAME_WIDTH, self._size[0])
        self.capture.set(cv2.CAP_PROP_FRAME_HEIGHT, self._size[1])
        self.capture.set(cv2.CAP_PROP_FPS, rate)
        self._check_granted(pixel_format)
        self.capture.set(cv2.CAP_PROP_CONVERT_RGB, int(self._format not in _TAKEN_RAW))
        granted = self.capture.get(cv2.CAP_PROP_FPS)
        return granted if granted > 0 else rate

    def start(self) -> None:
        """Start the stream, and pass over its first frame, which is often half exposed."""
        if not (self.capture.grab() and self._retrieve() is not None):
            raise OSError(
                f"{self.path} sends no pictures. Check its cable. If it shares a USB bus with "
                'another camera, lower the size or the rate, or set format = "MJPG".'
            )

    def take(self) -> Image:
        """The frame that `VideoCapture.waitAny` announced."""
        stamp = from_monotonic(self.capture.get(cv2.CAP_PROP_POS_MSEC) / 1000) or time.monotonic()
        width, height = self._size
        frame = self._retrieve()
        pixels = encoded = None
        if frame is not None and self._format == "MJPG":
            content = frame.tobytes()
            pixels = decode_grey(content, width * height)
            encoded = Decoded.of(content, pixels)
        elif frame is not None:
            pixels = _grey(frame)
        if pixels is None or pixels.shape != (height, width):
            return Image(stamp, self._camera, None)
        return Image(stamp, self._camera, pixels, encoded)

    def close(self) -> None:
        """Release the node, if it is open."""
        self.capture.release()

    def _check_granted(self, pixel_format: str | None) -> None:
        code = int(self.capture.get(cv2.CAP_PROP_FOURCC)) % 2**32
        self._format = code.to_bytes(4, "little").decode("ascii", "replace")
        width = round(self.capture.get(cv2.CAP_PROP_FRAME_WIDTH))
        height = round(self.capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
        if (width, height) != self._size or pixel_format not in (None, self._format):
            raise OSError(
                f"{self.path} offers {self._format} at [{width}, {height}] in place of what was "
                "asked. Set size and format from the list of `v4l2-ctl --list-formats-ext`."
            )

    def _retrieve(self) -> Pixels | None:
        try:
            succeeded, frame = self.capture.retrieve()
        except cv2.error:
            return None
        return np.asarray(frame, np.uint8) if succeeded and frame is not None else None


def _grey(frame: Pixels) -> Pixels:
    if frame.ndim == 2:
        return frame
    if frame.shape[2] == 2:  # YUYV: brightness comes first in each pair
        return np.ascontiguousarray(frame[:, :, 0])
    return np.asarray(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY), np.uint8)
