"""Planar bearing-only SLAM, the system behind `omni-lines` and `bearings`.

For each frame:
1. An invariant EKF of the robot, its calibration and the landmarks nearby predicts by the wheels,
   associates the bearings, updates, and adds new landmarks by inverse depth.
2. The mapper stores landmarks that are left behind in a pose graph, and recognises places: to close
   a loop, or to relocalise after a kidnapping.
3. While a detector's landmarks have unsure depths, a fixed-lag smoother relinearises the last
   frames. It also keeps the history for `--refine`.

`filter.variant = "paper"` is Hesch and Trawny's plain EKF, with neither 2 nor 3.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter
from robot_runtime.estimation.bearing_map.mapper import BearingMapper
from robot_runtime.estimation.bearing_smoother.idle import IdleSmoother
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.messages import Map
from robot_runtime.pipelines.estimate import Estimate, planar_estimate
from robot_runtime.pipelines.outputs import FrameObservations, KeyframePoses, Refined
from robot_runtime.pipelines.planar_outputs import bearing_outcomes, planar_map, planar_refined
from robot_runtime.pipelines.synchroniser import Frame
from robot_runtime.pipelines.system import Context, FrameResult, FrontEnd, System

if TYPE_CHECKING:  # importing these compiles their kernels
    from robot_runtime.estimation.bearing_smoother.fixed_lag import FixedLagSmoother
    from robot_runtime.estimation.bearing_smoother.refinement import PlanarLandmarks
    from robot_runtime.pipelines.laser.compass import LaserCompass


class BearingFrontEnd(FrontEnd[Frame, BearingObservations]):
    """Gives level bearings, counter-clockwise from forward."""

    sensor: BearingSensor

    @abstractmethod
    def check_setup(self, stamp: float, observations: BearingObservations) -> None:
        """Look for wrong settings in the frame that was just processed."""

    def overlay(self) -> tuple[NDArray[np.uint8] | None, Matrix | None]:
        """The last good picture, if there are pictures, and each observation's ends in it."""
        return None, None


class BearingSlam(System[Frame, BearingObservations]):
    front_end: BearingFrontEnd[Frame]

    def __init__(self, context: Context, front_end: BearingFrontEnd[Frame]) -> None:
        self.front_end = front_end
        self._context = context
        self._scale_sigma = context.configuration.wheels.distance_sigma
        self.filter = self._new_filter()
        idle = front_end.sensor.sees_edges  # unless the history is kept
        self.smoother = IdleSmoother(self.filter) if idle else _new_smoother(self.filter)
        frozen = context.configuration.map.frozen
        self.mapper = BearingMapper(self.filter, context.tracking, context.saved_tables, frozen)
        self._refiner: FixedLagSmoother | None = None  # the smoother, if it keeps the history
        self._loaded: PlanarLandmarks | None = None  # the map that the run started from
        self._last: tuple[float, BearingObservations] | None = None  # the frame, if it was read
        self._association: AssociationResult | None = None  # of that frame
        self._last_valid_pose = self.filter.pose_with_covariance()
        self._twist = 0.0  # of the sensor on its mount
        self._serials: dict[int, int] = {}  # of a detector's ids, in the order of their first match

    def update(self, stamp: float, observations: BearingObservations) -> FrameResult:
        """Predict, associate and update in the filter; then recognise and correct in the map."""
        tracking, kidnap = self._context.tracking, self.filter.kidnap
        observations = observations.turned(self._twist)
        tracked = self.filter.observe(stamp, observations)
        if kidnap.confirmed:
            self.smoother.break_odometry(kidnap.first_stamp)
            self.mapper.lose_map(stamp)
        if not tracking.kidnap_suspected:
            moved = self.mapper.update(stamp, observations, tracked)
            if moved or tracking.has_reported("wheel_slip", stamp):
                self.smoother.restart_window()
        self.front_end.check_setup(stamp, observations)
        self._last, self._association = (stamp, observations), self.filter.association
        return FrameResult(tracked)

    def skip(self, stamp: float) -> None:
        self.filter.robot.advance_to_stamp(stamp)
        self.mapper.skip()
        self._last = self._association = None

    def advance(self, time: float) -> None:
        self.filter.robot.advance(time)
        self.mapper.skip()
        self.smoother.add_odometry()
        self._association = None
        self._recover_from_breakdown(time)

    def correct_heading(self, compass: "LaserCompass") -> None:
        invariant = self._context.configuration.filter.variant != "paper"
        compass.correct(self.filter.robot, self.heading_variance(), invariant)

    def remount(self, stamp: float, twist: float) -> None:
        self._twist += twist
        if self._context.tracking.off_map:  # the filter did not follow, and has mapped badly since
            self.mapper.search_afresh()
        else:
            self.filter.turn_under_sensor(-twist)
        self.smoother.restart_window()

    def allow_drift(self, position_variance: float, yaw_variance: float) -> None:
        """Only while blind: edges are then recognised again, and not matched by odometry."""
        if self._association is None and self.front_end.sensor.sees_edges:
            variances = [position_variance, position_variance, yaw_variance]
            self.filter.robot.add_process_noise(np.diag(variances))

    def finish_frame(self, stamp: float) -> None:
        self.smoother.add_frame(stamp, self._association)
        self.mapper.extend_trajectory()
        self._recover_from_breakdown(stamp)

    @property
    def time(self) -> float:
        return self.filter.robot.time

    def estimate(self, time: float) -> Estimate:
        pose, covariance = self.filter.forecast(time)
        if self.mapper.base_keyframe:
            covariance += self.mapper.keyframe_covariance(pose)
        odom = self._context.odometry.pose_at(time)
        return planar_estimate(
            pose, covariance, odom, self._scale_sigma, self.filter.axes_variance()
        )

    def heading_variance(self) -> float:
        pose, covariance = self.filter.pose_with_covariance()
        return float((covariance + self.mapper.keyframe_covariance(pose))[2, 2])

    def map(self) -> Map:
        return planar_map(self._context.map_time, self.mapper.submap.landmarks(), self._scale_sigma)

    def landmark_count(self) -> int:
        return self.mapper.submap.landmark_count()

    def tables(self) -> dict[str, Rows]:
        return self.mapper.submap.tables()

    def keyframe_poses(self) -> KeyframePoses:
        return KeyframePoses(
            self.mapper.map.graph.poses, self.mapper.base_keyframe, self.mapper.corrections
        )

    def calibration(self) -> dict[str, float]:
        return self.filter.calibration()

    def last_observations(self) -> FrameObservations | None:
        if self._last is None:
            return None
        stamp, observations = self._last
        configuration = self._context.configuration
        origin = getattr(configuration, configuration.sensor).position
        outcomes = bearing_outcomes(observations.bearings, self._association)
        return FrameObservations(stamp, origin, *outcomes, *self.front_end.overlay())

    def inliers(self) -> Inliers | None:
        if self._last is None or self._association is None:
            return None
        observations, association = self._last[1], self._association
        rows = association.inliers()
        serials = association.ids[association.matches[rows]]
        if observations.ids is not None:
            known = self._serials
            serials = np.array([known.setdefault(id_, len(known)) for id_ in serials.tolist()], int)
        return Inliers(serials, observations.bearings[rows], len(observations.bearings))

    def forward_innovation(self) -> tuple[float, float]:
        return self.filter.forward_innovation()

    def keep_history(self) -> None:
        self.smoother = self._refiner = _new_smoother(self.filter)
        self._refiner.keeps_all_frames = True
        self.mapper.keep_trajectory()
        if self._context.tracking.off_map:
            self._loaded = self.mapper.submap.landmarks()

    def refine(self) -> Refined:
        trajectory, smoother = self.mapper.trajectory, self._refiner or _new_smoother(self.filter)
        refinement = smoother.refine(trajectory.poses() if trajectory else None, self._loaded)
        return planar_refined(refinement, live=self.mapper.submap.landmarks())

    def _new_filter(self) -> PlanarFilter:
        context, configuration = self._context, self._context.configuration
        return _filter_class(configuration.filter.variant)(
            self.front_end.sensor,
            context.odometry,
            configuration.wheels.noise,
            configuration.filter.max_landmarks,
            context.rejected,
            context.tracking,
        )

    def _recover_from_breakdown(self, time: float) -> None:
        """If the filter's numbers are not finite, a new one starts from the last that were."""
        if self.filter.is_valid():
            self._last_valid_pose = self.filter.pose_with_covariance()
            return
        self._context.rejected["filter.reset"] += 1
        broken, self.filter = self.filter, self._new_filter()
        self.filter.take_over(broken, time, *self._last_valid_pose)
        self.smoother.attach(self.filter)
        self.mapper.replace_filter(self.filter)
        if self._context.compass:
            self._context.compass.forget()


def _new_smoother(estimator: PlanarFilter) -> "FixedLagSmoother":
    from robot_runtime.estimation.bearing_smoother.fixed_lag import FixedLagSmoother

    return FixedLagSmoother(estimator)


def _filter_class(variant: str) -> type[PlanarFilter]:
    """Importing either compiles its kernels."""
    if variant == "paper":
        from robot_runtime.estimation.bearing_ekf.paper_filter import PaperFilter

        return PaperFilter
    from robot_runtime.estimation.bearing_ekf.filter import BearingFilter

    return BearingFilter
