"""Wheels and one bearing sensor, put in order of time and fed to a planar filter."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.bearing_ekf.landmarks import UNMATCHED
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter
from robot_runtime.estimation.bearing_map.mapper import Mapper
from robot_runtime.estimation.bearing_map.trail import Trail
from robot_runtime.estimation.bearing_smoother.fixed_lag import FixedLagSmoother
from robot_runtime.estimation.bearing_smoother.refinement import PlanarLandmarks
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.geometry.se2 import Triple, quaternion_from_yaw, wrap
from robot_runtime.messages import (
    Bearings,
    Event,
    EventKind,
    Image,
    Map,
    Pose,
    TrackingState,
)
from robot_runtime.pipelines.common.framed import FramedPipeline
from robot_runtime.pipelines.common.planar_pose import (
    ANYWHERE,
    TRACKING_LASTS,
    planar_pose,
    tracking_state,
)
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics
from robot_runtime.pipelines.interface import (
    MATCHED,
    NEW,
    REJECTED,
    FrameObservations,
    KeyframePoses,
    Refined,
    SavedMap,
    Status,
)

Check = Callable[[Image | Bearings, BearingObservations], None]
FilterKind = Callable[[BearingSensor, OdometryBuffer, float, int, Counter[str]], PlanarFilter]


class FrontEnd(Protocol):
    """Turns one kind of frame into observations."""

    sensor: BearingSensor
    source: str  # the name that its faults are counted under

    def accepts(self, frame: Image | Bearings) -> bool: ...

    def sight(self, frame: Image | Bearings, wheels: Triple) -> BearingObservations | str:
        """The observations, or why the frame is useless. `wheels` is the odometry at its stamp."""

    def marks(self) -> tuple[NDArray[np.uint8] | None, Matrix | None]:
        """The last picture of use, if there are pictures, and each observation's ends in it."""

    def calibration(self) -> dict[str, float]:
        """What it has learnt about the sensor."""

    def checker(
        self, configuration: Configuration, path: OdometryBuffer, watch: SetupDiagnostics
    ) -> Check:
        """What looks for wrong settings, after each frame of use."""


class PlanarPipeline(FramedPipeline[Image | Bearings]):
    """A front end, its filter, and the atlas and the smoother round that."""

    def __init__(
        self, configuration: Configuration, front_end: FrontEnd, kind: FilterKind,
        rejected: Counter[str], saved: SavedMap | None = None,
    ) -> None:  # fmt: skip
        super().__init__(configuration, rejected)
        self._front_end, self._kind, self._path = front_end, kind, self._timeline.path
        self._check = front_end.checker(configuration, self._path, self._watch)
        self._filter = self._new_filter()
        self._smoother = FixedLagSmoother(self._filter)
        self._mapper = Mapper(
            self._filter, saved.tables if saved else None, configuration.map.frozen
        )
        self._loaded: PlanarLandmarks | None = (
            None  # the map that the run started from, for `refine`
        )
        self._last: tuple[float, BearingObservations, AssociationResult | None] | None = (
            None  # frame, if it was read
        )
        self._useless = 0  # frames that could not be read since the last that held the pose
        self._sound = (np.zeros(3), np.zeros((3, 3)))  # the last finite pose and covariance

    def map(self) -> Map:
        ids, points, spreads = self._mapper.landmarks()
        positions, covariances = np.zeros((len(ids), 3)), np.zeros((len(ids), 3, 3))
        positions[:, :2], covariances[:, :2, :2] = points, spreads
        covariances += self._scale_variance() * positions[:, :, None] * positions[:, None, :]
        covariances[:, 2, 2] = 1.0  # a line has no one height
        time = self._path.last[0] if len(self._path.rows) else 0.0
        sound = np.isfinite(covariances).all(axis=(1, 2))
        return Map(time, ids[sound], positions[sound], covariances[sound])

    def seen(self) -> FrameObservations | None:
        if self._last is None:
            return None
        stamp, observations, association = self._last
        bearings, count = observations.bearings, len(observations.bearings)
        outcomes, ids = np.full(count, REJECTED), np.full(count, -1)
        residuals = np.full(count, np.nan)
        if association is not None:
            known = association.matches >= 0
            rows = association.matches[known]
            outcomes[known], outcomes[association.matches == UNMATCHED] = MATCHED, NEW
            ids[known] = association.ids[rows]
            residuals[known] = wrap(
                association.corrected.bearings[known] - association.predicted[rows]
            )
            if association.created:
                ids[list(association.created)] = list(association.created.values())
            if association.outliers is not None:
                outcomes[association.outliers], residuals[association.outliers] = REJECTED, np.nan
        rays = np.column_stack([np.cos(bearings), np.sin(bearings), np.zeros(count)])
        origin = getattr(self._configuration, self._configuration.sensor).position
        return FrameObservations(
            stamp, origin, rays, outcomes, ids, residuals, *self._front_end.marks()
        )

    def snapshot(self) -> SavedMap:
        return SavedMap(self._configuration.pipeline, self.map(), self._mapper.snapshot())

    def places(self) -> KeyframePoses:
        return KeyframePoses(self._mapper.atlas.graph.poses, self._mapper.base, self._mapper.moves)

    def remember(self) -> None:
        self._smoother.keeps_all_frames = True
        self._mapper.trail = Trail(self._mapper.atlas.graph)
        self._loaded = self._mapper.landmarks() if self._mapper.lost else None

    def refine(self) -> Refined:
        trail = self._mapper.trail
        refinement = self._smoother.refine(trail.poses() if trail else None, self._loaded)
        times, x, y, yaw = refinement.track.T
        orientations = np.array([quaternion_from_yaw(angle) for angle in yaw]).reshape(-1, 4)
        reason = refinement.rejection
        ids, positions, _ = self._mapper.landmarks() if reason else refinement.landmarks
        warning = reason and f"--refine kept the live estimates, and dropped its result: {reason}"
        poses = np.column_stack([times, x, y, np.zeros(len(x)), orientations])
        return Refined(poses, ids, np.column_stack([positions, np.zeros(len(ids))]), warning)

    def status(self) -> Status:
        return Status(
            frames=self._frames,
            landmarks=self._mapper.count(),
            loop_closures=int(self._filter.loop_closures),
            relocalisations=self._mapper.relocalisations,
            rejected=dict(sorted(self._rejected.items())),
            calibration=self._filter.calibration() | self._front_end.calibration(),
            problems=self._watch.problems,
            past_problems=self._watch.past_problems,
        )

    def _new_filter(self) -> PlanarFilter:
        settings = self._configuration
        return self._kind(
            self._front_end.sensor, self._path, settings.wheels.noise,
            settings.filter.max_landmarks, self._rejected,
        )  # fmt: skip

    def _frames_in(self, sample: Image | Bearings) -> tuple[Image | Bearings] | None:
        return (sample,) if self._front_end.accepts(sample) else None

    def _behind(self, now: float) -> float:
        return now - float(self._filter.robot.row[0])

    def _follow_wheels(self, time: float) -> None:
        self._filter.robot.advance(time)
        self._steer()
        self._smoother.add_odometry()

    def _take(self, frame: Image | Bearings) -> None:
        observations = self._front_end.sight(frame, self._timeline.wheels_at(frame.time))
        if isinstance(observations, str):
            self._rejected[f"{self._front_end.source}.{observations}"] += 1
            self._filter.robot.advance_to_stamp(frame.time)
            self._useless += 1
            self._last = association = None
        else:
            self._observe(frame.time, observations)
            association = self._filter.association
            self._last = frame.time, observations, association
            self._check(frame, observations)
        self._steer()
        self._smoother.add_frame(frame.time, association)
        self._mapper.note_frame()

    def _observe(self, stamp: float, observations: BearingObservations) -> None:
        estimator, mapper, before = self._filter, self._mapper, self._counts()
        estimator.counts_loops = not mapper.lost  # a loop on an island moves nothing that is shown
        if tracking := estimator.observe(stamp, observations):
            self._tracked_at, self._useless = stamp, 0
        carried_at, moves = mapper.carried_at, mapper.moves
        mapper.update(observations, tracking)
        if mapper.carried_at > carried_at:
            self._smoother.break_odometry(mapper.carried_at)
        elif mapper.moves > moves or estimator.slip.episodes > before["wheel_slip"]:
            self._smoother.restart_window()
        if (after := self._counts()) != before:
            x, y, turn = (estimator.state.mean[:3] - estimator.predicted_pose).tolist()
            for kind, count in after.items():
                if count > before[kind]:
                    self._events.append(Event(stamp, kind, (x, y, 0.0), float(wrap(turn))))
                    if self._compass:
                        self._compass.note(kind, self._heading_variance())

    def _steer(self) -> None:
        """By the compass, while the robot is on its map."""
        if self._compass and not (self._mapper.lost or self._filter.kidnap.failures):
            invariant = self._configuration.filter.variant != "paper"
            self._compass.correct(self._filter.robot, self._heading_variance(), invariant)

    def _heading_variance(self) -> float:
        state = self._filter.state
        shared = self._mapper.error_at(state.mean[:2])
        return float(state.covariance[2, 2] + (0.0 if shared is None else shared[2, 2]))

    def _counts(self) -> dict[EventKind, int]:
        estimator, mapper = self._filter, self._mapper
        return {
            "wheel_slip": estimator.slip.episodes,
            "lost": mapper.lost,
            "relocalisation": mapper.relocalisations,
            "loop_closure": estimator.loop_closures,
        }

    def _pose(self, time: float, predicted: bool) -> Pose:
        pose, covariance = self._forecast(time)
        if self._mapper.lost:
            covariance = ANYWHERE
        elif (shared := self._mapper.error_at(pose[:2])) is not None:
            covariance = covariance + shared
        if self._compass:
            covariance = self._compass.widened(covariance)
        state, wheels = self._state(time, covariance.item(2, 2)), self._timeline.wheels_at(time)
        scale, axes = self._scale_variance(), self._filter.axes_variance()
        return planar_pose(time, pose, covariance, scale, state, wheels, predicted, axes)

    def _forecast(self, time: float) -> tuple[Vector, Matrix]:
        """If the filter has broken down, a new one starts from the last sound pose."""
        pose, covariance = self._filter.forecast(time)
        spread = covariance.ravel().tolist()
        if math.isfinite(sum(pose.tolist()) + sum(spread)) and min(spread[::4]) > -1e-9:
            self._sound = pose, covariance
            return pose, covariance
        self._rejected["filter.reset"] += 1
        broken, self._filter = self._filter, self._new_filter()
        self._filter.loop_closures = broken.loop_closures
        self._filter.landmarks.next_id = broken.landmarks.next_id
        self._filter.robot.skip(time)
        self._smoother.attach(self._filter)
        self._filter.state.mean[:3] = self._sound[0]
        self._filter.state.covariance[:3, :3] = self._sound[1] + 0.1**2 * np.eye(3)
        self._mapper.adopt(self._filter)
        if self._compass:
            self._compass.forget()
        return self._filter.forecast(time)

    def _scale_variance(self) -> float:
        """A wrong wheel size stretches the whole map, and no bearing shows it."""
        return self._configuration.wheels.distance_sigma**2

    def _state(self, time: float, heading_variance: float) -> TrackingState:
        if self._mapper.lost:
            return "lost"
        held = time - self._tracked_at <= TRACKING_LASTS and self._useless < 2
        held = held and not self._filter.kidnap.failures
        return tracking_state(held, self._tracked_at > -math.inf, heading_variance)
