"""What a wiring file gives to the `Pipeline`, and what it is given."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.slam.tracking_state import TrackingStateMachine
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.site_frame import IDENTITY
from robot_runtime.messages import Bearings, Grid, Image, Map, Scan
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics
from robot_runtime.pipelines.estimate import Estimate
from robot_runtime.pipelines.outputs import (
    MATCHED,
    FrameObservations,
    KeyframePoses,
    Refined,
    SavedMap,
)
from robot_runtime.pipelines.synchroniser import Frame

if TYPE_CHECKING:  # importing these compiles their kernels
    from robot_runtime.estimation.motion.pose_buffer import PoseBuffer
    from robot_runtime.pipelines.diagnostics.travel import MirrorTravelMeter
    from robot_runtime.pipelines.laser.compass import LaserCompass
    from robot_runtime.pipelines.stereo.motion import StereoMotionSource

Observations = TypeVar("Observations")


class Context:
    """The inputs and the shared parts of one pipeline. The pipeline fills `odometry`."""

    def __init__(
        self,
        configuration: Configuration,
        mask: NDArray[np.uint8] | None = None,
        saved: SavedMap | None = None,
        stereo_motion: "StereoMotionSource | None" = None,
        saved_grid: Grid | None = None,
    ) -> None:
        self.configuration = configuration
        self.mask = mask  # of the mirror camera
        self.saved_site_from_map = saved.site_from_map if saved else IDENTITY
        if saved:
            landmarks = saved.site_from_map.inverse().landmarks(saved.landmarks)
            saved = replace(saved, landmarks=landmarks, site_from_map=IDENTITY)
        self.saved = saved  # the map to start from, all in the estimator's own frame
        self.saved_grid = saved_grid
        self.stereo_motion = stereo_motion  # with `motion = "stereo"`
        self.is_judged = True  # by its own integrity monitor, and not by an outer pipeline's
        self.rejected: Counter[str] = Counter()  # by "<source>.<kind>"
        turn_scale = configuration.wheels.turn_scale
        self.odometry = OdometryBuffer(self.rejected, turn_scale, configuration.delay)
        self.tracking = TrackingStateMachine(starts_lost=saved is not None)
        self.diagnostics = SetupDiagnostics(configuration, self.odometry)
        self.compass: LaserCompass | None = None
        if configuration.laser.compass:
            from robot_runtime.pipelines.laser import compass

            self.compass = compass.LaserCompass(configuration, self.odometry, self.rejected)

    @property
    def saved_tables(self) -> Mapping[str, Rows] | None:
        return self.saved.tables if self.saved else None

    @property
    def map_time(self) -> float:
        """The stamp for a `Map`."""
        return self.odometry.time if len(self.odometry.rows) else 0.0

    @property
    def visual_poses(self) -> "PoseBuffer | None":
        """For a `MotionModel`. `odometry` has the same motion, flattened to the plane."""
        return self.stereo_motion.poses if self.stereo_motion else None


class FrontEnd(ABC, Generic[Frame, Observations]):
    """Turns samples into frames, and each frame into observations."""

    source: ClassVar[str] = "image"  # under which its faults are counted
    # In words, each reason for which a frame may fail, and "silent". Others are only counted.
    reasons: ClassVar[Mapping[str, str]] = {}
    travel_meter: "MirrorTravelMeter | None" = None  # for the integrity monitor

    @abstractmethod
    def frames(self, sample: Image | Bearings | Scan) -> Iterable[Frame] | None:
        """The frames that this sample completes, or None if it is another sensor's."""

    def overdue(self, now: float) -> Iterable[Frame]:
        """The frames that no further sample will complete."""
        return ()

    @abstractmethod
    def process(self, frame: Frame, odom: Triple | None) -> Observations | str:
        """The observations, or the reason why the frame is of no use.

        `odom` is the odometry's pose at the frame's stamp, unless there is no odometry now.
        """

    def calibration(self) -> dict[str, float]:
        """What it has learnt about the sensor."""
        return {}


class FrameResult(NamedTuple):
    tracked: bool  # the observations constrain the pose
    failure: str | None = None  # if they should have: a reason, as a front end gives them


TRACKED = FrameResult(tracked=True)
NO_EVIDENCE = FrameResult(tracked=False)


def failed(reason: str) -> FrameResult:
    return FrameResult(tracked=False, failure=reason)


class System(ABC, Generic[Frame, Observations]):
    """One SLAM system: a front end wired to an estimator and a map.

    It reports corrections, slip and kidnapping to the context's `tracking`. Only the methods that
    return nothing, and `update`, may change it.
    """

    front_end: FrontEnd[Frame, Observations]
    holds_scale: ClassVar[bool] = False  # that the odometry first gave it, until `retake_scale`

    @property
    @abstractmethod
    def time(self) -> float:
        """Up to which the estimate has been predicted; minus infinity at first."""

    @abstractmethod
    def advance(self, time: float) -> None:
        """Predict up to `time` while no frames arrive."""

    def skip(self, stamp: float) -> None:
        """Predict up to a frame that is of no use."""
        self.advance(stamp)

    @abstractmethod
    def update(self, stamp: float, observations: Observations) -> FrameResult:
        """One frame: predict, update, recognise places, and correct."""

    def correct_heading(self, compass: "LaserCompass") -> None:
        """By the laser's compass. The configuration allows one only for a planar system."""
        return

    @property
    def takes_tilt(self) -> bool:
        """Whether `correct_tilt` works. The pose of a system with a graph is levelled apart."""
        return False

    def correct_tilt(self, rotation: Matrix) -> None:
        """Turn the robot where it stands, about the map's axes, as gravity has shown."""
        return

    def heading_variance(self) -> float:
        """In the map, as the compass needs it."""
        return float(self.estimate(self.time).covariance[5, 5])

    def finish_frame(self, stamp: float) -> None:
        """After `update` or `skip`, and the compass: add the frame to the history."""
        return

    @abstractmethod
    def estimate(self, time: float) -> Estimate:
        """At the last frame's stamp, or forecast to a later time."""

    @property
    def scale_free(self) -> bool:
        """Whether lengths are in a unit of the map's own, and not in metres."""
        return False

    @abstractmethod
    def map(self) -> Map:
        """The confirmed landmarks."""

    @abstractmethod
    def landmark_count(self) -> int:
        """As many as `map` has, without building it."""

    @abstractmethod
    def tables(self) -> dict[str, Rows]:
        """Copies of all that a later run needs to go on from this map."""

    def keyframe_poses(self) -> KeyframePoses | None:
        """For the occupancy grid, whose scans move with the keyframes of a planar pose graph."""
        return None

    @abstractmethod
    def calibration(self) -> dict[str, float]:
        """What it has learnt about the robot."""

    @abstractmethod
    def last_observations(self) -> FrameObservations | None:
        """Of the last frame, if that could be read."""

    def inliers(self) -> Inliers | None:
        """Of the last frame, for the integrity monitor."""
        if (frame := self.last_observations()) is None:
            return None
        matched = frame.outcomes == MATCHED
        bearings = np.arctan2(frame.rays[matched, 1], frame.rays[matched, 0])
        return Inliers(frame.ids[matched], bearings, len(matched))

    def forward_innovation(self) -> tuple[float, float]:
        """The last frame's innovations, projected on a forward shift, and the variance of that."""
        return 0.0, 0.0

    def remount(self, stamp: float, twist: float) -> None:
        """At `stamp` the sensor turned left by `twist` on the robot, and the estimate followed."""
        return

    def retake_scale(self) -> None:
        """Forget the scale of the landmarks in view, and take it from the odometry again."""
        return

    def allow_drift(self, position_variance: float, yaw_variance: float) -> None:
        """A fault may have moved the estimate by so much, which a loop must be free to mend."""
        return

    @abstractmethod
    def keep_history(self) -> None:
        """Keep the whole run from now on, for `refine`. No pose changes."""

    @abstractmethod
    def refine(self) -> Refined:
        """Smooth the whole history."""
