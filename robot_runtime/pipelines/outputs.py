"""What a pipeline gives beside its poses and events."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import NDArray

from robot_runtime.geometry.site_frame import IDENTITY, SiteFrame
from robot_runtime.messages import Map

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.estimation.slam.tracking_state import Verdict

HintState = Literal["pending", "confirmed", "rejected", "origin"]


@dataclass(frozen=True, slots=True)
class HintStatus:
    """What has become of the last pose hint."""

    number: int  # in this run, from 1
    state: HintState
    pose: tuple[float, float, float]  # x, y and yaw, as it was given


@dataclass(frozen=True, slots=True)
class Status:
    """Counts since the start."""

    frames: int
    landmarks: int
    loop_closures: int
    relocalisations: int
    rejected: dict[str, int]  # by "<source>.<kind>"
    calibration: Mapping[str, float | None]  # as learnt; None for what the drive has not revealed
    problems: tuple[str, ...] = ()  # what is wrong now
    past_problems: tuple[str, ...] = ()  # each that there has been
    scale_free: bool = False  # lengths are in a unit of the map's own, not in metres
    verdict: "Verdict" = "sound"  # of the integrity monitor
    hint: HintStatus | None = None


@dataclass(frozen=True, slots=True, eq=False)
class SavedMap:
    """All that a pipeline needs to go on from a map. It shares no memory with the pipeline."""

    pipeline: str
    landmarks: Map
    tables: dict[str, NDArray[Any]]  # the pipeline's own: float64, float32, int64 or uint8
    site_from_map: SiteFrame = IDENTITY  # `landmarks` are in the site's frame, and `tables` are not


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

    poses: NDArray[Any]  # x, y and yaw of each keyframe
    base: int | None  # the one that the robot's pose is relative to
    moves: int  # changes whenever they may have moved


MATCHED, NEW, REJECTED = 0, 1, 2  # used as a known landmark; not one yet; thrown out by a test


@dataclass(frozen=True, slots=True, eq=False)
class FrameObservations:
    """The observations of one frame and what became of each, for people to look at."""

    time: float  # the frame's stamp
    origin: tuple[float, float, float]  # of the rays, in the robot frame
    rays: NDArray[Any]  # n by 3 unit vectors in the robot frame; level for lines and bearings
    outcomes: NDArray[Any]  # MATCHED, NEW or REJECTED
    ids: NDArray[Any]  # of the landmarks, as in `Pipeline.map`; -1 for none
    residuals: NDArray[Any]  # radians from where a matched one was expected; otherwise NaN
    picture: NDArray[Any] | None = None  # grey, as the front end saw it
    marks: NDArray[Any] | None = None  # in it, as column and row: n by 2, or n by 4 for lines
