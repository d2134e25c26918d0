"""What flows through the runtime: samples in, estimates out, and the table of topics.

Units are metres, seconds and radians. The robot frame is x forward, y left, z up, and the map
frame is the robot's first pose, unless a `PoseHint` has set its origin.
A live sample's `time` is its capture time on `time.monotonic`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "ON_REQUEST",
    "TILE",
    "TOPICS",
    "Bearings",
    "Driver",
    "Event",
    "Fault",
    "Grid",
    "Image",
    "Imu",
    "Map",
    "Odometry",
    "Pose",
    "PoseHint",
    "Sample",
    "Scan",
    "Topic",
    "TrackingState",
    "Velocity",
]


@dataclass(frozen=True, slots=True)
class Odometry:
    """The pose that the wheels have integrated, from any origin."""

    time: float
    x: float
    y: float
    yaw: float


@dataclass(frozen=True, slots=True)
class Velocity:
    """Forward speed and turn rate, held until the next sample."""

    time: float
    forward: float
    turn: float


@dataclass(frozen=True, slots=True)
class Imu:
    """One reading of an inertial unit, in its own axes."""

    time: float
    rates: tuple[float, float, float]  # about x, y and z
    accelerations: tuple[float, float, float] | None = None  # with gravity: +9.81 up at rest


class Decoded(bytes):
    """A picture file, with the grey pixels that OpenCV made of it. Internal.

    The log need not decode it again to see whether it holds an image's pixels.
    """

    pixels: NDArray[np.uint8] | None = None

    @classmethod
    def of(cls, content: bytes, pixels: NDArray[np.uint8] | None) -> "Decoded":
        file = cls(content)
        file.pixels = pixels
        return file


@dataclass(frozen=True, slots=True, eq=False)
class Image:
    """One grey picture."""

    time: float
    camera: str  # "omni", "left" or "right"
    pixels: NDArray[np.uint8] | None  # rows by columns; None if the frame arrived corrupt
    encoded: bytes | None = None  # the file that `pixels` was decoded from, to log as it is


@dataclass(frozen=True, slots=True, eq=False)
class Bearings:
    """Directions to landmarks from the user's own detector, counter-clockwise from forward."""

    time: float
    angles: NDArray[np.float64]
    ids: NDArray[np.int64] | None = None  # None: the runtime associates


@dataclass(frozen=True, slots=True, eq=False)
class Scan:
    """One sweep of a planar laser. Angles are counter-clockwise from the laser's forward."""

    time: float
    first_angle: float
    angle_step: float
    ranges: NDArray[np.float64]  # metres; NaN where nothing returned


@dataclass(frozen=True, slots=True)
class PoseHint:
    """Where a user says that the robot is, in the map frame."""

    time: float
    x: float
    y: float
    yaw: float
    position_sigma: float
    yaw_sigma: float


@dataclass(frozen=True, slots=True)
class Fault:
    """Input that never became a sample. It is counted as `<source>.<kind>`."""

    time: float
    source: str  # "odometry", "image", "bearings", "scan" or "imu"
    kind: str  # such as "bad_packet"


Sample = Odometry | Velocity | Image | Bearings | Scan | Imu | PoseHint | Fault

HintEventKind = Literal["hint_confirmed", "hint_rejected", "origin_set"]
EventKind = Literal[
    "loop_closure",
    "relocalisation",
    "lost",
    "wheel_slip",
    "correction",
    "sensor_moved",
    HintEventKind,
]
TrackingState = Literal["starting", "tracking", "dead_reckoning", "lost"]


@dataclass(frozen=True, slots=True, eq=False)
class Pose:
    """The robot in the map frame."""

    time: float
    position: tuple[float, float, float]
    orientation: tuple[float, float, float, float]  # x, y, z, w
    covariance: NDArray[np.float64]  # 6 by 6: x, y, z, roll, pitch, yaw
    state: TrackingState
    odom_position: tuple[float, float, float]  # drifts, but never jumps
    odom_orientation: tuple[float, float, float, float]
    predicted: bool  # False at a frame's stamp, True at an odometry stamp between frames
    scale_free: bool = False  # lengths are in a unit of the map's own, not in metres


@dataclass(frozen=True, slots=True, eq=False)
class Map:
    """The confirmed landmarks, in the map frame."""

    time: float
    ids: NDArray[np.int64]
    positions: NDArray[np.float64]  # n by 3
    covariances: NDArray[np.float64]  # n by 3 by 3


TILE = 64  # cells along the side of a tile


@dataclass(frozen=True, slots=True, eq=False)
class Grid:
    """Some or all tiles of the occupancy grid. Columns run along the map's x, and rows along y."""

    time: float
    edition: float  # changes when the grid has been redrawn
    cell: float  # the side of one
    total: int  # tiles in the whole grid
    keys: NDArray[np.int64]  # n by 2: column and row, in tiles from the origin
    cells: NDArray[np.int8]  # n by TILE rows by TILE: positive occupied, negative free, 0 unknown


@dataclass(frozen=True, slots=True)
class Event:
    """Something that a user of the pose should know of."""

    time: float
    kind: EventKind
    jump: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of `position`, in the map frame
    turn: float = 0.0  # of the heading


class Driver(Protocol):
    """A device, registered under the entry point group `robot_runtime.drivers`.

    The class has a pydantic model `Settings`, and its constructor takes an instance of that and
    touches no device. The daemon calls the three methods from one thread of the device's own.
    An `OSError`, whose text names the cure, makes it call `close`, wait, and `open` again.
    """

    def open(self) -> None:
        """Connect and start the stream."""

    def read(self) -> Sequence[Sample]:
        """Wait for samples. Return within about half a second, with none if none came."""

    def close(self) -> None:
        """Release the device. Safe after a failed `open`, and when called twice."""


@dataclass(frozen=True, slots=True)
class Topic:
    """How one kind of output is published."""

    period: float | None  # seconds between messages; None: as they arise
    latched: bool  # a client that joins late gets the current one at once
    logged: bool = True


TOPICS = {
    "pose": Topic(period=None, latched=False),
    "map": Topic(period=1.0, latched=True),
    "health": Topic(period=0.5, latched=True),
    "event": Topic(period=None, latched=False),
    "grid": Topic(period=0.25, latched=False, logged=False),  # a replay draws it again
}
# Made only while a client subscribes to the whole name, and sent to no other.
ON_REQUEST = {
    "sightings": Topic(period=0.125, latched=False, logged=False),
    "preview": Topic(period=0.25, latched=False, logged=False),
    "changes": Topic(period=1.0, latched=False, logged=False),
}
