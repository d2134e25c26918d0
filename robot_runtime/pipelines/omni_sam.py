"""The `omni-sam` pipeline: smoothing and mapping with a mirror camera, with or without wheels."""

import math
from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.motion.wheels import SLIP
from robot_runtime.estimation.omni.measurements import corrected_rays, measure
from robot_runtime.estimation.omni_smoother.atlas import WindowAnchor
from robot_runtime.estimation.omni_smoother.history import SmootherHistory
from robot_runtime.estimation.omni_smoother.movement import SmootherMotion
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.points import confirmed, in_map
from robot_runtime.estimation.omni_smoother.smoother import OmniSmoother
from robot_runtime.estimation.omni_smoother.storage import (
    atlas_from,
    give_scale,
    new_atlas,
    tables_of,
)
from robot_runtime.estimation.slam.correction_smoothing import CorrectionSmoother
from robot_runtime.geometry.covariance import scale_covariance
from robot_runtime.geometry.se3 import (
    in_map_axes,
    parts_of,
    stamped_rows,
)
from robot_runtime.geometry.sim3 import IDENTITY, adjoints, rigid, scales, with_covariance
from robot_runtime.messages import Event, EventKind, Map, Pose, TrackingState
from robot_runtime.pipelines.common.jumps import jump
from robot_runtime.pipelines.common.planar_pose import ANYWHERE_IN_SPACE, LOST_SIGMA
from robot_runtime.pipelines.common.verdicts import Verdicts
from robot_runtime.pipelines.interface import Refined, SavedMap, Status
from robot_runtime.pipelines.mirror.front_end import MirrorFrame
from robot_runtime.pipelines.mirror.pipeline import FLOOR, MirrorPointsPipeline
from robot_runtime.pipelines.mirror.sam_mapper import SamMapper
from robot_runtime.pipelines.mirror.sam_places import SamPlaceRecogniser
from robot_runtime.vision.omni_points.picture import Bytes
from robot_runtime.vision.omni_points.tracker import Tracks

UNIT_SIGMA = 0.15  # how far from a metre the unit of a scale-free map is
SLIP_OVER = 2.0  # s without slip, after which the next is announced
NOTABLE = 0.1  # metres or radians: a correction that is announced, whatever its cause


class OmniSamPipeline(MirrorPointsPipeline):
    def __init__(
        self, configuration: Configuration, mask: Bytes | None, saved: SavedMap | None
    ) -> None:
        super().__init__(configuration, mask, needs_wheels=False)
        noise = configuration.wheels.noise
        self._movement = SmootherMotion(self._timeline.path, self._viewpoint, noise)
        origin, scale_noise = self._movement.robot_from_camera, float(SLIP[0]) * noise**2
        atlas = atlas_from(saved.tables, scale_noise) if saved else new_atlas(origin, scale_noise)
        self._atlas, self._gallery = (
            atlas,
            SamPlaceRecogniser(atlas, saved.tables if saved else None),
        )
        first_id = int(atlas.points.rows["id"].max(initial=-1)) + 1
        self._smoother = OmniSmoother(self._movement, self._rejected, first_id)
        if saved is None:
            atlas.tie(self._smoother.window, WindowAnchor(0, 0, IDENTITY))
        self._mapper = SamMapper(atlas, self._gallery, self._smoother, not configuration.map.frozen)
        self._slipped_at, self._easing = -math.inf, CorrectionSmoother()

    def _advance(self, time: float) -> None:
        atlas = self._atlas
        if atlas.scale_free and self._movement.has_wheels and len(atlas.graph.places) == 1:
            give_scale(atlas)
        self._smoother.advance(time - self._movement.delay)
        if not self._mapper.lost and self._is_astray():
            self._mapper.lost = True
            self._announce(Event(time, "lost"))

    def _observe(self, time: float, frame: MirrorFrame) -> str | None:
        self._advance(time)
        tracks, smoother, atlas = frame.tracks, self._smoother, self._atlas
        if len(tracks.ids) < PARAMETERS.min_inliers:
            return "featureless"
        first, mapper = smoother.window.newest == 0, self._mapper
        before, expected, lost = self._robot(), smoother.offset.pose, mapper.lost
        if spanned := mapper.look(frame):
            self._tell_of(time, before, "relocalisation", always=lost and not mapper.lost)
        measurements = measure(frame.model, tracks.rays, tracks.variances)
        held, keyframe = smoother.observe(tracks.ids, measurements)
        if keyframe:
            self._judge_model(time, len(tracks.ids))
        lost, sees_again = mapper.lost, self._failures and (held or spanned)
        if sees_again and mapper.history:
            found = keyframe.seen if keyframe else smoother.offset
            mapper.history.mend(self._tracked_at, time, expected, found.pose)
        mapper.take(frame, held, spanned, keyframe)
        if sees_again:
            self._easing.hold(time, before, self._robot())
        if mapper.lost and not lost:
            self._announce(Event(time, "lost"))
        if smoother.slipping and held:
            if time - self._slipped_at > SLIP_OVER:
                self._announce(Event(time, "wheel_slip"))
            self._slipped_at = time
        before = self._robot()
        if not atlas.work(smoother.window):
            self._rejected["map.unsolved"] += 1
        kind = mapper.visit(time, frame, keyframe)
        self._tell_of(time, before, kind or "loop_closure", always=kind is not None)
        return None if held or first or spanned else "untracked"

    def _judge(self, tracks: Tracks, verdicts: Verdicts) -> None:
        if len(tracks.ids) < PARAMETERS.min_inliers or (match := self._smoother.match) is None:
            return
        verdicts.reject(match.known, match.ids)
        inliers = match.found.inliers
        rows, measured = (
            match.tried[inliers],
            corrected_rays(match.measurements[match.tried[inliers]], match.centre),
        )
        ids = match.ids[np.searchsorted(match.known, rows)]
        verdicts.match(rows, ids, measured, match.found.predicted_rays()[inliers])

    def _tell_of(self, time: float, before: Matrix, kind: EventKind, always: bool) -> None:
        """Of the correction since the robot was at `before`."""
        event = jump(time, kind, before, self._robot())
        if always or max(math.hypot(*event.jump), abs(event.turn)) > NOTABLE:
            self._announce(event)

    def _is_astray(self) -> bool:
        """Whether the heading is in doubt, by what has gone unseen since the last place."""
        ways = self._atlas.place_from_keyframe, self._smoother.offset
        mapped = len(self._atlas.graph.places) > 1  # or there is nothing to be lost on
        return mapped and bool(sum(way.covariance[5, 5] for way in ways) > LOST_SIGMA**2)

    def _robot(self) -> Matrix:
        placed, smoother = self._atlas.map_from_keyframe, self._smoother
        camera = rigid(placed.pose @ smoother.offset.pose) if placed else smoother.odom
        return camera @ self._movement.camera_from_robot

    def _pose(self, time: float, predicted: bool) -> Pose:
        smoother, placed, lever = (
            self._smoother,
            self._atlas.map_from_keyframe,
            self._movement.camera_from_robot,
        )
        offset, odom = smoother.offset, smoother.odom
        if (step := self._movement.step_to(time).motion) is not IDENTITY:
            offset, odom = offset @ step, odom @ step.pose
        if self._mapper.history and not predicted:
            self._mapper.history.add_frame(time, offset.pose, self._atlas)
        robot, covariance = odom @ lever, ANYWHERE_IN_SPACE.copy()
        if placed:
            camera = placed @ offset
            robot, carry = (
                rigid(camera.pose) @ lever,
                adjoints(self._movement.robot_from_camera)[:6, :6],
            )
            carry[:, :3] *= scales(camera.pose)
            own = carry @ camera.covariance[:6, :6] @ carry.T + self._movement.untimely(time)
            shown = self._easing.shown(time, with_covariance(robot, own))
            robot, own = shown.pose, shown.covariance[:6, :6].copy()
            covariance = self._widened(robot, in_map_axes(robot, own))
        return Pose(
            time, *parts_of(robot), (covariance + covariance.T) / 2, self._state(time),
            *parts_of(odom @ lever), predicted, self._atlas.scale_free,
        )  # fmt: skip

    def _widened(self, robot: Matrix, covariance: Matrix) -> Matrix:
        """By what the estimate's own covariance does not know of."""
        position = covariance[:3, :3]
        position += self._stretch(robot[:3, 3])
        if self._atlas.scale_free:  # the camera's place on the robot is given in metres
            swing = robot[:3, :3] @ self._viewpoint - self._viewpoint
            position += UNIT_SIGMA**2 * np.outer(swing, swing)
        if self._mapper.lost:  # a heading that is far out bends the errors out of any thin ellipse
            position += position.trace() * np.eye(3)
            covariance[3:, 3:] += LOST_SIGMA**2 * np.eye(3)
        return np.asarray(covariance + (ANYWHERE_IN_SPACE if self._mapper.anywhere else FLOOR))

    def _stretch(self, positions: Matrix) -> Matrix:
        """By the doubt in the wheels' own scale, which nothing shows."""
        sigma = 0.0 if self._atlas.scale_free else self._configuration.wheels.distance_sigma
        return scale_covariance(positions, sigma)

    def _state(self, time: float) -> TrackingState:
        if self._mapper.lost:
            return "lost"
        if self._holds(time):
            return "tracking"
        begun = self._smoother.window.newest or (self._movement.has_wheels and self._has_begun())
        return "dead_reckoning" if begun else "starting"

    def _landmark_count(self) -> int:
        return len(confirmed(self._atlas.points.rows))

    def _calibration(self) -> dict[str, float]:
        column, row = self._smoother.window.centre.tolist()
        return {**self._movement.calibration(), "centre_column_px": column, "centre_row_px": row}

    def status(self) -> Status:
        return replace(super().status(), scale_free=self._atlas.scale_free)

    def map(self) -> Map:
        points, places = self._atlas.points.rows, self._atlas.graph.places.rows
        rows = confirmed(points)
        rows = rows[np.unique(points["id"][rows], return_index=True)[1]]
        owners = np.searchsorted(places["points_end"], rows, side="right")
        positions, spreads = in_map(
            points[rows], places["pose"][owners], places["covariance"][owners]
        )
        spreads += self._stretch(positions)
        time = self._movement.time if math.isfinite(self._movement.time) else 0.0
        return Map(time, points["id"][rows], positions, spreads)

    def snapshot(self) -> SavedMap:
        tables = tables_of(self._atlas) | self._gallery.tables()
        return SavedMap(self._configuration.pipeline, self.map(), tables)

    def remember(self) -> None:
        self._mapper.history = SmootherHistory(self._movement.robot_from_camera)

    def refine(self) -> Refined:
        assert self._mapper.history is not None
        times, cameras, adjusted = self._mapper.history.smooth(self._atlas)
        robots = cameras @ self._movement.camera_from_robot
        return Refined(stamped_rows(times, robots), adjusted.ids, adjusted.positions)
