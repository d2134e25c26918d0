"""The part of libdc1394 version 2 that capture needs, through ctypes."""

import ctypes
from ctypes import POINTER, c_char_p, c_int, c_int32, c_uint16, c_uint32, c_uint64, c_void_p
from typing import Any

SONAMES = ("libdc1394.so.25", "libdc1394.so.22")

# By their names in the headers, less the prefix DC1394_.
OFF, ON = 0, 1
OPERATION_MODE_1394B = 481
ISO_SPEED_400, ISO_SPEED_800 = 2, 3
CAPTURE_FLAGS_DEFAULT = 4
CAPTURE_POLICY_POLL = 673
USE_MAX_AVAIL = -2
VIDEO_MODE_FORMAT7_0 = 88
BYTE_ORDER_YUYV = 801


class CameraId(ctypes.Structure):
    """dc1394camera_id_t"""

    _fields_ = (("unit", c_uint16), ("guid", c_uint64))


class CameraList(ctypes.Structure):
    """dc1394camera_list_t"""

    _fields_ = (("num", c_uint32), ("ids", POINTER(CameraId)))


class VideoModes(ctypes.Structure):
    """dc1394video_modes_t"""

    _fields_ = (("num", c_uint32), ("modes", c_int * 32))


class FrameRates(ctypes.Structure):
    """dc1394framerates_t"""

    _fields_ = (("num", c_uint32), ("framerates", c_int * 8))


class Frame(ctypes.Structure):
    """dc1394video_frame_t"""

    _fields_ = (
        ("image", c_void_p),
        ("size", c_uint32 * 2),
        ("position", c_uint32 * 2),
        ("color_coding", c_int),
        ("color_filter", c_int),
        ("yuv_byte_order", c_uint32),
        ("data_depth", c_uint32),
        ("stride", c_uint32),
        ("video_mode", c_int),
        ("total_bytes", c_uint64),
        ("image_bytes", c_uint32),
        ("padding_bytes", c_uint32),
        ("packet_size", c_uint32),
        ("packets_per_frame", c_uint32),
        ("timestamp", c_uint64),
        ("frames_behind", c_uint32),
        ("camera", c_void_p),
        ("id", c_uint32),
        ("allocated_image_bytes", c_uint64),
        ("little_endian", c_int),
        ("data_in_padding", c_int),
    )


# Result, then arguments. Undeclared, ctypes would cut pointers and GUIDs to 32 bits.
FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "new": (c_void_p,),
    "free": (None, c_void_p),
    "error_get_string": (c_char_p, c_int),
    "camera_enumerate": (c_int, c_void_p, POINTER(POINTER(CameraList))),
    "camera_free_list": (None, POINTER(CameraList)),
    "camera_new": (c_void_p, c_void_p, c_uint64),
    "camera_free": (None, c_void_p),
    "video_get_supported_modes": (c_int, c_void_p, POINTER(VideoModes)),
    "video_get_supported_framerates": (c_int, c_void_p, c_int, POINTER(FrameRates)),
    "video_set_transmission": (c_int, c_void_p, c_int),
    "video_set_operation_mode": (c_int, c_void_p, c_int),
    "video_set_iso_speed": (c_int, c_void_p, c_int),
    "video_set_mode": (c_int, c_void_p, c_int),
    "video_set_framerate": (c_int, c_void_p, c_int),
    "format7_set_roi": (c_int, c_void_p, c_int, c_int, *[c_int32] * 5),
    "format7_get_packet_parameters": (c_int, c_void_p, c_int, *[POINTER(c_uint32)] * 2),
    "format7_set_packet_size": (c_int, c_void_p, c_int, c_uint32),
    "capture_setup": (c_int, c_void_p, c_uint32, c_uint32),
    "capture_get_fileno": (c_int, c_void_p),
    "capture_dequeue": (c_int, c_void_p, c_int, POINTER(POINTER(Frame))),
    "capture_enqueue": (c_int, c_void_p, POINTER(Frame)),
    "capture_stop": (c_int, c_void_p),
}


class Library:
    """The shared library, with every function declared."""

    def __init__(self) -> None:
        self._functions = {}
        shared = _load()
        for name, (result, *arguments) in FUNCTIONS.items():
            function = self._functions[name] = shared[f"dc1394_{name}"]
            function.restype, function.argtypes = result, arguments

    def call(self, name: str, *arguments: object) -> Any:
        """Call `dc1394_<name>`."""
        return self._functions[name](*arguments)

    def require(self, cure: str, name: str, *arguments: object) -> None:
        """Call a function that returns an error code, and raise if it is one."""
        if code := self.call(name, *arguments):
            reason = (self.call("error_get_string", code) or b"").decode(errors="replace")
            raise OSError(f"the FireWire camera failed at {name}: {reason}. {cure}.")

    def guids(self, context: int) -> list[int]:
        """The cameras that this user may open."""
        found = POINTER(CameraList)()
        self.require("Check the FireWire card", "camera_enumerate", context, ctypes.byref(found))
        guids = {found.contents.ids[index].guid for index in range(found.contents.num)}
        self.call("camera_free_list", found)
        return sorted(guids)


def _load() -> ctypes.CDLL:
    for soname in SONAMES:
        try:
            return ctypes.CDLL(soname)
        except OSError:
            continue
    raise OSError("libdc1394 cannot be loaded. Install it: on Debian, apt install libdc1394-25.")
