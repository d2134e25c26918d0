"""What the daemon and `replay` need of a pipeline."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from numpy.typing import NDArray

from robot_runtime.messages import Event, Map, Pose, Sample


@dataclass(frozen=True, slots=True)
class Status:
    """Counts since the start."""

    frames: int
    landmarks: int
    loop_closures: int
    relocalisations: int
    rejected: dict[str, int]  # by "<source>.<kind>"
    calibration: dict[str, float]  # what the filter has learnt about the robot
    problems: tuple[str, ...] = ()  # what keeps the sensor from holding the pose now
    past_problems: tuple[str, ...] = ()  # each that there has been
    scale_free: bool = False  # lengths are in a unit of the map's own, not in metres


@dataclass(frozen=True, slots=True, eq=False)
class SavedMap:
    """All that a pipeline needs to go on from a map. It shares no memory with the pipeline."""

    pipeline: str
    landmarks: Map
    tables: dict[str, NDArray[Any]]  # the pipeline's own: float64, float32, int64 or uint8


@dataclass(frozen=True, slots=True, eq=False)
class Refined:
    """A run as all of its data shows it."""

    poses: NDArray[Any]  # time, x, y, z, qx, qy, qz, qw for each frame
    ids: NDArray[Any]  # of the landmarks that have a depth
    positions: NDArray[Any]
    warning: str = ""  # for the user, if these are only the live estimates


@dataclass(frozen=True, slots=True, eq=False)
class KeyframePoses:
    """A pipeline's pose graph, valid until its next step."""

    poses: NDArray[Any]  # x, y and yaw of each place
    base: int | None  # the one that the robot's pose is counted from
    moves: int  # changes whenever they may have moved


MATCHED, NEW, REJECTED = 0, 1, 2  # used as a known landmark; not one yet; thrown out by a test


@dataclass(frozen=True, slots=True, eq=False)
class FrameObservations:
    """The sightings of one frame and what became of each, for people to look at."""

    time: float  # the frame's stamp
    origin: tuple[float, float, float]  # of the rays, in the robot frame
    rays: NDArray[Any]  # n by 3 unit vectors in the robot frame; level for lines and bearings
    outcomes: NDArray[Any]  # MATCHED, NEW or REJECTED
    ids: NDArray[Any]  # of the landmarks, as in `Pipeline.map`; -1 for none
    residuals: NDArray[Any]  # radians from where a matched one was expected; otherwise NaN
    picture: NDArray[Any] | None = None  # grey, as the front end saw it
    marks: NDArray[Any] | None = None  # in it, as column and row: n by 2, or n by 4 for lines


@runtime_checkable
class HasPlaces(Protocol):
    """What hangs on a place can follow it when a loop closes."""

    def places(self) -> KeyframePoses | None:
        """Asking changes nothing."""


class Pipeline(Protocol):
    """A plain object: the same samples in the same order always give the same poses."""

    def step(self, sample: Sample) -> list[Pose]:
        """Take one sample, in order of arrival.

        A frame waits inside until odometry brackets its stamp, so its pose may come from a
        later call. Bad samples are counted; only a first image that cannot be the configured
        camera's raises `InputError`.
        """

    def finish(self) -> list[Pose]:
        """Give poses to the frames that still wait, at the end of the input."""

    def map(self) -> Map:
        """The confirmed landmarks. Asking changes nothing."""

    def seen(self) -> FrameObservations | None:
        """The last frame, if it could be read. Valid until the next step. It changes nothing."""

    def snapshot(self) -> SavedMap:
        """The map, to be saved. Asking changes nothing."""

    def remember(self) -> None:
        """Keep the whole run, for `refine`. Call it before the first sample; no pose changes."""

    def refine(self) -> Refined:
        """Smooth all that is remembered. Asking changes nothing."""

    def events(self) -> list[Event]:
        """What has happened since the last call."""

    def status(self) -> Status:
        """Counts since the start. Asking changes nothing."""
