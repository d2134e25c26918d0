"""The `omni-points` pipeline: Lemaire and Lacroix's filter in six degrees, with submaps."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.gaussian_sum_ekf.filter import (
    EkfLocation,
)
from robot_runtime.estimation.gaussian_sum_ekf.history import GaussianSumHistory
from robot_runtime.estimation.gaussian_sum_ekf.legs import (
    PLANAR,
    SHAKE,
    EkfIncrement,
    WheelLegs,
    plain_increment,
)
from robot_runtime.estimation.gaussian_sum_ekf.mapper import SubmapMapper
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.gaussian_sum_ekf.state import CENTRE, DELAY, WHEELS
from robot_runtime.estimation.omni.measurements import (
    TrackMeasurements,
    corrected_rays,
    measure,
)
from robot_runtime.estimation.slam.correction_smoothing import CorrectionSmoother
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se3 import (
    in_map_axes,
    inverse,
    local,
    mounting,
    parts_of,
    stamped_rows,
)
from robot_runtime.geometry.sim3 import IDENTITY, UncertainPose, with_covariance
from robot_runtime.messages import EventKind, Image, Map, Pose, TrackingState
from robot_runtime.pipelines.common.jumps import jump
from robot_runtime.pipelines.common.planar_pose import ANYWHERE_IN_SPACE, tracking_state
from robot_runtime.pipelines.common.verdicts import Verdicts
from robot_runtime.pipelines.interface import Refined, SavedMap, Status
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.pipeline import FLOOR, MirrorPointsPipeline
from robot_runtime.pipelines.mirror.point_places import PointPlaceRecogniser
from robot_runtime.vision.omni_points.picture import Bytes
from robot_runtime.vision.omni_points.tracker import Tracks

if TYPE_CHECKING:
    from robot_runtime.pipelines.stereo.legs import StereoLegs

STRIDE, TURN = 0.2, 0.17  # metres or radians between the filter's steps
NOTABLE_SLIP = 0.08  # metres or radians in one of those
LOOK_EVERY = 1.0  # metres between searches for a known place
SEARCH_PAUSE = 0.4  # s between them, for a robot that may be anywhere
ADRIFT_METRES, ADRIFT_SEARCHES = 3.0, 10  # for which it may be so, after all tracks have broken
DISCORD_STEPS, CLEAR_TURN = 8, 0.03  # radians, of a turn that has a direction
WORST_WHEELS = np.array([0.7, 0.2, 0.25])  # of the turn scale less one, the drift and the crab
DISAGREE = (
    "the mirror camera disagrees with the robot's motion: unless the wheels slip, check "
    "omni.forward_deg, omni.left_is_clockwise and omni.rotation_deg"
)


class OmniPointsPipeline(MirrorPointsPipeline):
    """Between the filter's steps, each frame's pose comes from the landmarks as they stand."""

    def __init__(
        self, configuration: Configuration, mask: Bytes | None, saved: SavedMap | None
    ) -> None:
        super().__init__(configuration, mask, configuration.needs_wheels)
        self._mount = mounting(configuration.omni.position, (0.0, 0.0, 0.0))
        self._unmount, path = inverse(self._mount), self._timeline.path
        tables = saved.tables if saved else None
        self._mapper = SubmapMapper(self._mount, tables, configuration.map.frozen, self._rejected)
        self._places = PointPlaceRecogniser(self._mapper, tables, self._rejected)
        self._stereo: StereoLegs | None = None
        if configuration.motion == "stereo":  # its kernels are compiled only for those who have one
            from robot_runtime.pipelines.stereo import legs as stereo_legs

            self._stereo = stereo_legs.StereoLegs(configuration, path, self._rejected)
        self._legs = self._stereo or WheelLegs(path, configuration.wheels.noise)
        self._history: GaussianSumHistory | None = None
        self._increment = plain_increment(
            np.eye(4)
        )  # the camera's, from the filter's pose to the last frame
        self._located: tuple[EkfIncrement, EkfIncrement] | None = (
            None  # that, and what the landmarks made of it
        )
        self._camera = self._mapper.in_map()  # at the filter's pose
        self._to_search: MirrorFrame | None = None
        self._searched = (-math.inf, -math.inf)  # by the odometer, and the time
        self._broke_at, self._searches_left = -math.inf, 0
        self._slipping, self._easing = False, CorrectionSmoother()
        self._discord = 0.0  # the share of recent steps that surprised the camera
        # The last frame's fit and tracks, with each slot's track and the centre at that time.
        self._fitted: tuple[EkfLocation, TrackMeasurements, Vector] | None = None

    def _frames_from(self, image: Image) -> Iterable[Image] | None:
        if self._stereo and image.camera in self._configuration.streams:
            return self._stereo.take(image)
        return super()._frames_from(image)

    def _overdue(self, now: float) -> Iterable[Image]:
        return self._stereo.due(now) if self._stereo else ()

    def _use(self, frame: Image) -> str | None:
        mapper, corrections = self._mapper, self._mapper.corrections
        expected = self._camera.pose @ self._robot_at(frame.time).pose
        if self._to_search is not None:  # left from the last frame, which had a step to take
            self._search(self._to_search, IDENTITY)
        failure = super()._use(frame)
        mapper.work()
        self._camera = mapper.in_map()
        if mapper.moves:
            self._easing.drop()
        elif mapper.corrections > corrections or (self._failures and failure is None):
            self._easing.hold(
                frame.time, expected, self._camera.pose @ self._robot_at(frame.time).pose
            )
        while mapper.moves:
            self._report(frame.time, *mapper.moves.pop(0))
        if self._history:
            self._history.note_frame(frame.time, self._robot_at(frame.time).pose)
        return failure

    def _advance(self, time: float) -> None:
        increment = self._legs.advance(time, self._mapper.filter.state.mean.calibration)
        self._increment = (
            plain_increment(self._unmount).then(increment).then(plain_increment(self._mount))
        )

    def _observe(self, time: float, frame: MirrorFrame) -> str | None:
        self._advance(time)
        mapper, tracks, path = self._mapper, frame.tracks, self._timeline.path
        self._fitted = None
        if self._stereo is None and path.coasting and not path.period:
            return "no_scale"  # a map that is begun now would keep the scale that it guessed
        tracked = TrackMeasurements(tracks.ids, measure(frame.model, tracks.rays, tracks.variances))
        increment = replace(self._increment, noise=self._increment.noise + np.diag(SHAKE))
        location, first = mapper.filter.locate(increment, tracked), not mapper.filter.steps
        if location is None and not first:
            self._broke_at, self._searches_left = mapper.odometer, ADRIFT_SEARCHES
        if location is not None:
            state = mapper.filter.state
            self._fitted = (
                location,
                tracked,
                state.mean.calibration[CENTRE],
            )
            self._located = (
                self._increment,
                plain_increment(
                    location.solution.camera.pose, location.solution.camera.covariance[:6, :6]
                ),
            )
        stepping = (
            location is None or _is_due(increment.step) or _is_due(location.solution.camera.pose)
        )
        if stepping:
            self._step(time, increment if not first else self._increment, location, tracked, frame)
        anywhere = mapper.submap is None or self._searches_left > 0
        due = mapper.odometer - self._searched[0] > LOOK_EVERY / (1 + 2 * self._places.confirming)
        if not mapper.busy and (
            (due and stepping) or (anywhere and time - self._searched[1] > SEARCH_PAUSE)
        ):
            self._searched = mapper.odometer, time
            if stepping:
                self._to_search = frame
            elif location is not None:
                self._search(frame, location.solution.camera)
        return None if location is not None or first else "untracked"

    def _judge(self, tracks: Tracks, verdicts: Verdicts) -> None:
        if self._fitted is None:
            return
        location, tracked, centre = self._fitted
        rows, ids, inliers = location.track_rows, location.landmark_ids, location.solution.inliers
        verdicts.reject(rows, ids)
        measured = corrected_rays(tracked.measurements[rows[inliers]], centre)
        verdicts.match(
            rows[inliers], ids[inliers], measured, location.solution.predicted_rays()[inliers]
        )

    def _step(
        self,
        time: float,
        increment: EkfIncrement,
        location: EkfLocation | None,
        tracked: TrackMeasurements,
        frame: MirrorFrame,
    ) -> None:
        mapper, slipped = (
            self._mapper,
            bool(
                location
                and location.knows_length
                and location.solution.prior_chi2 > PARAMETERS.slip_chi2
            ),
        )
        if slipped and location is not None:
            slip = local(increment.step, location.solution.camera.pose)
            slipped = self._stereo is None and math.hypot(*slip[PLANAR]) > NOTABLE_SLIP
            if slipped and not self._slipping:
                here = self._camera.pose
                self._report(
                    time, "wheel_slip", here @ increment.step, here @ location.solution.camera.pose
                )
            increment = plain_increment(
                location.solution.camera.pose, increment.noise + (slip @ slip) * np.eye(6)
            )
        elif location is not None and location.knows_length and isinstance(self._legs, WheelLegs):
            self._legs.learn(increment, location.solution.camera.pose, mapper.filter.state)
        if location is not None:
            backwards = increment.step[1, 0] * location.solution.camera.pose[1, 0] < -(
                CLEAR_TURN**2
            )
            odd = bool(backwards or location.solution.prior_chi2 > PARAMETERS.slip_chi2)
            self._discord += (odd - self._discord) / DISCORD_STEPS
        if self._disagrees():
            self._past_problems[DISAGREE] = None
        self._slipping, calibration = slipped, mapper.filter.state.mean.calibration
        mapper.step(
            increment,
            location.solution.camera.pose if location else None,
            tracked,
            frame.features.descriptors,
        )
        self._judge_model(time, len(tracked.ids))
        self._legs.restart(time, mapper.filter.state.mean.calibration)
        self._increment, self._located = plain_increment(np.eye(4)), None
        self._places.keep(frame, tracked, storing=not self._adrift())
        if self._history:
            self._history.note_step(increment, calibration)

    def _disagrees(self) -> bool:
        learnt = np.abs(self._mapper.filter.state.mean.calibration[WHEELS])
        return self._discord > 0.6 or bool((learnt > WORST_WHEELS).any())

    def _adrift(self) -> bool:
        return self._searches_left > 0 or self._mapper.odometer - self._broke_at < ADRIFT_METRES

    def _search(self, frame: MirrorFrame, since: UncertainPose) -> None:
        found = self._places.recognise(frame, since, self._adrift())
        self._to_search, self._searches_left = None, max(self._searches_left - 1, 0)
        if found is None:
            return
        self._broke_at, self._searches_left = -math.inf, 0
        if self._history:
            keep = slice(None if since is IDENTITY else 0)  # the bundle has only the filter's poses
            self._history.note_fix(
                found.place, found.fix, found.ids[keep], found.measurements[keep]
            )

    def _report(self, time: float, kind: EventKind, before: Matrix, after: Matrix) -> None:
        self._announce(jump(time, kind, before @ self._unmount, after @ self._unmount))

    def _robot_at(self, time: float) -> UncertainPose:
        """From the camera at the filter's pose. The legs take over where the landmarks left off."""
        increment, state = self._increment, self._mapper.filter.state
        if self._located is not None:
            then, found = self._located
            if then is not increment:
                added = np.diag(np.maximum((increment.noise - then.noise).diagonal(), 0.0))
                found = found.then(
                    EkfIncrement(
                        inverse(then.step) @ increment.step,
                        added,
                        increment.jacobian - then.jacobian,
                    )
                )
            increment = found
        increment = increment.then(plain_increment(self._unmount)).then(
            self._legs.beyond(time, state.mean.calibration)
        )
        return with_covariance(increment.step, increment.covariance(state))

    def _pose(self, time: float, predicted: bool) -> Pose:
        robot = self._easing.shown(time, self._camera @ self._robot_at(time))
        covariance = robot.covariance[:6, :6] + FLOOR
        if isinstance(self._legs, WheelLegs):
            covariance += self._legs.mistimed(self._mapper.filter.state)
        covariance = in_map_axes(robot.pose, covariance)
        covariance[:3, :3] += self._stretch(robot.pose[:3, 3])
        state: TrackingState = tracking_state(
            self._holds(time), self._has_begun(), covariance[5, 5]
        )
        if self._mapper.submap is None:
            state, covariance = "lost", ANYWHERE_IN_SPACE.copy()
        odom = parts_of(self._legs.odom(time))
        return Pose(
            time, *parts_of(robot.pose), (covariance + covariance.T) / 2, state, *odom, predicted
        )

    def _stretch(self, positions: Matrix) -> Matrix:
        """A wrong wheel size or baseline stretches the whole map, and no ray shows it."""
        return scale_covariance(positions, self._configuration.wheels.distance_sigma)

    def _landmark_count(self) -> int:
        return len(self._mapper.atlas.landmarks) + len(self._mapper.unstored())

    def _calibration(self) -> dict[str, float]:
        calibration = self._mapper.filter.state.mean.calibration
        (column, row), (turn, drift, crab) = (
            calibration[CENTRE].tolist(),
            calibration[WHEELS].tolist(),
        )
        path = self._timeline.path
        wheels = {
            "turn_scale": path.turn_scale * (1 + turn), "drift_deg_per_m": math.degrees(drift),
            "crab_deg": math.degrees(crab),
            "delay_ms": 1e3 * (path.delay + float(calibration[DELAY])),
        }  # fmt: skip
        return {"centre_column_px": column, "centre_row_px": row} | ({} if self._stereo else wheels)

    def status(self) -> Status:
        status = super().status()
        problems, past = status.problems + (DISAGREE,) * self._disagrees(), status.past_problems
        if self._stereo:
            problems, past = problems + self._stereo.problems, (*past, *self._stereo.past_problems)
        return replace(status, problems=problems, past_problems=past)

    def map(self) -> Map:
        atlas, path = self._mapper.atlas, self._timeline.path
        ids, positions, spreads = atlas.in_map(
            np.append(atlas.landmarks.rows, self._mapper.unstored())
        )
        time = path.last[0] if len(path.rows) else 0.0
        return Map(time, ids, positions, spreads + self._stretch(positions))

    def snapshot(self) -> SavedMap:
        tables = self._mapper.atlas.tables(self._mapper.unstored())
        tables["places.signature"] = self._places.index.signatures.copy()
        return SavedMap(self._configuration.pipeline, self.map(), tables)

    def remember(self) -> None:
        self._history = GaussianSumHistory(self._mapper)

    def refine(self) -> Refined:
        assert self._history is not None
        times, poses, ids, positions = self._history.refine(self._mount)
        return Refined(stamped_rows(times, poses), ids, positions)


def _is_due(step: Matrix) -> bool:
    shift, turn = lengths(local(np.eye(4), step).reshape(2, 3))
    return bool(shift >= STRIDE or turn >= TURN)
