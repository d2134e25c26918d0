"""The step that every pipeline takes: samples in, poses out."""

import math
from dataclasses import replace
from typing import Any

from robot_runtime.configuration.schema import SPATIAL
from robot_runtime.estimation.motion.stamps.mender import StampMender
from robot_runtime.messages import (
    Bearings,
    Event,
    Fault,
    Image,
    Imu,
    Map,
    Odometry,
    Pose,
    PoseHint,
    Sample,
    Scan,
    Velocity,
)
from robot_runtime.pipelines.diagnostics.camera import CameraDiagnostics
from robot_runtime.pipelines.diagnostics.clocks import ClockDiagnostics
from robot_runtime.pipelines.estimate import PLANAR_BLOCK, Estimate, unlocalised_covariance
from robot_runtime.pipelines.hints import HintFollower
from robot_runtime.pipelines.inertial import InertialInput
from robot_runtime.pipelines.integrity import IntegrityCheck
from robot_runtime.pipelines.jumps import JumpDetector
from robot_runtime.pipelines.laser.grid_observer import GridObserver
from robot_runtime.pipelines.outputs import (
    FrameObservations,
    Refined,
    SavedMap,
    Status,
)
from robot_runtime.pipelines.parameters import PARAMETERS
from robot_runtime.pipelines.synchroniser import Stamped, Synchroniser
from robot_runtime.pipelines.system import Context, System, failed


class Pipeline:
    """A plain object: the same samples in the same order always give the same poses.

    Each frame gives a pose, and each odometry sample a predicted one. A caller that wants only the
    frames' may set `predicts_rarely`, which changes none of those.
    """

    def __init__(self, context: Context, system: System[Any, Any]) -> None:
        self.context = context
        self.system = system
        self._hints = hints = HintFollower(context)
        self.grid = GridObserver(context.configuration, context.saved_grid, hints.site_from_map)
        self._front_end = system.front_end
        self._odometry = context.odometry
        self._tracking = context.tracking
        needs_odometry = context.configuration.needs_wheels or context.stereo_motion is not None
        self._synchroniser: Synchroniser[Stamped] = Synchroniser(
            context.odometry, context.rejected, self._front_end.source, needs_odometry
        )
        self._camera = CameraDiagnostics(self._front_end.reasons, context.odometry)
        self._stamps = StampMender(context.rejected)
        self._clocks = ClockDiagnostics(self._stamps, context, system)
        self.integrity = IntegrityCheck(context, system)
        self._jumps = JumpDetector()
        self._published: Pose | None = None
        self.predicts_rarely = False
        self._unpredicted: float | None = None  # the newest odometry's stamp, if it has no pose
        self._prediction_due_at = -math.inf
        self._imu = InertialInput(context, system)
        self._frames = 0
        self._last_frame_at: float | None = None  # before the first: the first odometry's stamp

    def step(self, sample: Sample) -> list[Pose]:
        """Take one sample, in order of arrival.

        A frame waits until odometry brackets its stamp, so its pose may come from a later call.
        Bad samples are counted. Only a first image that cannot be the configured camera's raises
        `InputError`.
        """
        earlier_events = len(self._tracking.events)
        if self._unpredicted is not None and isinstance(sample, PoseHint):  # it is dated by poses
            return self._in_site_frame(self._predict(), earlier_events) + self.step(sample)
        poses = self._take(self._stamps.add(sample))
        self._clocks.observe(sample.time)
        if poses or self.grid.needs_poses or len(self._tracking.events) > earlier_events:
            return self._in_site_frame(poses, earlier_events)
        return poses

    def finish(self) -> list[Pose]:
        """Give poses to the frames that still wait, at the end of the input."""
        stereo_motion = self.context.stereo_motion
        earlier_events = len(self._tracking.events)
        poses = self._take(self._stamps.finish())
        for sample in stereo_motion.finish() if stereo_motion else ():
            poses += self._dispatch(sample)
        poses += self._release_overdue(math.inf)
        poses = self._in_site_frame(poses, earlier_events)
        self.grid.finish()
        return poses

    def _in_site_frame(self, poses: list[Pose], earlier_events: int) -> list[Pose]:
        """The end of a step. Up to here, poses and events are in the estimator's own frame."""
        poses = self._hints.follow(poses, earlier_events)
        self.grid.set_frame(self._hints.site_from_map)
        self.grid.observe(poses, self._tracking.events[earlier_events:], self.system.keyframe_poses)
        return poses

    def _take(self, samples: list[Sample]) -> list[Pose]:
        stereo_motion = self.context.stereo_motion
        poses: list[Pose] = []
        for sample in samples:
            for each in stereo_motion.convert(sample) if stereo_motion else (sample,):
                poses += self._dispatch(each)
        return poses

    def _dispatch(self, sample: Sample) -> list[Pose]:
        if isinstance(sample, (Odometry, Velocity)):
            return self._add_odometry(sample)
        if isinstance(sample, Fault):
            self._add_fault(sample)
            return []
        if isinstance(sample, Imu):
            self._imu.add(sample)
            return []
        if isinstance(sample, PoseHint):
            self._hints.add(sample)
            return []
        return self._add_measurement(sample)

    def _process(self, frame: Stamped) -> Pose:
        """One frame, which the odometry has passed."""
        system, stamp = self.system, frame.time
        odom = self._odometry.pose_at(stamp) if self._odometry.measuring else None
        earlier_events = len(self._tracking.events)

        observations = self._front_end.process(frame, odom)
        if isinstance(observations, str):
            system.skip(stamp)
            tracked, failure = failed(observations)
        else:
            tracked, failure = system.update(stamp, observations)

        self._note_result(stamp, tracked, failure)
        self._apply_compass(self._tracking.events[earlier_events:])
        system.finish_frame(stamp)
        estimate = self.integrity.observe(stamp, not isinstance(observations, str), tracked)
        self._imu.note_time(stamp)
        earlier, pose = self._published, self._publish(stamp, estimate, predicted=False)
        jump = self._jumps.check(earlier, pose)
        if jump and len(self._tracking.events) == earlier_events:
            self._tracking.report(stamp, "correction", jump)
        return pose

    def _add_odometry(self, sample: Odometry | Velocity) -> list[Pose]:
        # A frame's jump is measured from the pose before it.
        poses = self._predict() if self._synchroniser.waiting else []
        if not self._odometry.add(sample):
            return poses
        self.context.diagnostics.observe_wheels(sample)
        if self.context.compass:
            self.context.compass.follow()
        now = sample.time
        poses += self._release_overdue(now)
        self._bridge_silence(now)
        self._imu.note_time(now)
        if not (poses and poses[-1].time == now):
            self._unpredicted = now
            due = now >= self._prediction_due_at or not self.predicts_rarely
            if due or self.grid.needs_poses or self._hints.is_pending:
                poses += self._predict()
        return poses

    def _predict(self) -> list[Pose]:
        """The pose at the newest odometry sample, unless that has had one."""
        time, self._unpredicted = self._unpredicted, None
        if time is None:
            return []
        self._prediction_due_at = time + PARAMETERS.rare_prediction_period_s
        return [self._publish(time, self.system.estimate(time), predicted=True)]

    def _add_fault(self, fault: Fault) -> None:
        self.context.rejected[f"{fault.source}.{fault.kind}"] += 1
        if (fault.source, fault.kind) == ("odometry", "reset"):
            self._odometry.interrupt()

    def _add_measurement(self, sample: Image | Bearings | Scan) -> list[Pose]:
        if isinstance(sample, Scan):
            self.grid.add_scan(sample)
        frames = self._front_end.frames(sample)
        if frames is None:
            if isinstance(sample, Scan) and self.context.compass:
                self.context.compass.add(sample)
            else:
                self.context.rejected[f"{type(sample).__name__.lower()}.unused"] += 1
            return []
        admitted = [self._synchroniser.admit(frame) for frame in frames]
        # A stamp that is refused says nothing of the time.
        return self._release(sample.time) if all(admitted) and math.isfinite(sample.time) else []

    def _release_overdue(self, now: float) -> list[Pose]:
        for frame in self._front_end.overdue(now):
            self._synchroniser.admit(frame)
        return self._release(now)

    def _release(self, now: float) -> list[Pose]:
        poses: list[Pose] = []
        if self._synchroniser.waiting:
            for frame in self._synchroniser.release(now, self.context.diagnostics.lead):
                poses += self._predict()
                poses.append(self._process(frame))
        return poses

    def _bridge_silence(self, now: float) -> None:
        """Without frames the estimate must still move on, since old odometry is forgotten."""
        if self._last_frame_at is None:
            self._last_frame_at = now
        reached = self.system.time
        if now - (reached if reached > -math.inf else self._last_frame_at) > PARAMETERS.silence_s:
            self.system.advance(now - PARAMETERS.max_frame_lag_s)
            self._apply_compass([])
            self.integrity.bridge(now - PARAMETERS.max_frame_lag_s)
        if now - self._last_frame_at > PARAMETERS.silence_s:
            self._camera.report("silent")

    def _note_result(self, stamp: float, tracked: bool, failure: str | None) -> None:
        self._frames += 1
        self._last_frame_at = stamp
        if failure:
            self.context.rejected[f"{self._front_end.source}.{failure}"] += 1
        self._camera.note_frame(failure)
        self._tracking.note_frame(stamp, tracked, failure is not None, self._odometry.travel)

    def _apply_compass(self, new_events: list[Event]) -> None:
        if compass := self.context.compass:
            for event in new_events:
                compass.note(event.kind, self.system.heading_variance())
            if not (self._tracking.off_map or self._tracking.kidnap_suspected):
                self.system.correct_heading(compass)

    def _publish(self, time: float, estimate: Estimate, predicted: bool) -> Pose:
        estimate = self._imu.follow(time, estimate, not predicted)
        covariance = self.integrity.widened(estimate)
        if self._tracking.is_unlocalised(time):
            covariance = unlocalised_covariance(self.context.configuration.pipeline in SPATIAL)
        if self.context.compass:
            covariance[PLANAR_BLOCK] = self.context.compass.widened(covariance[PLANAR_BLOCK])
        if self._camera.problems:
            self._tracking.start_without_camera()
        state = self._tracking.advance(time, heading_variance=covariance.item(5, 5))
        covariance = self._clocks.widened(covariance, time)
        self._published = Pose(
            time, estimate.position, estimate.orientation, covariance, state,
            estimate.odom_position, estimate.odom_orientation, predicted, self.system.scale_free,
        )  # fmt: skip
        return self._published

    def take_events(self) -> list[Event]:
        """What has happened since the last call."""
        return self._tracking.take_events()

    def map(self) -> Map:
        """The confirmed landmarks."""
        return self._hints.site_from_map.landmarks(self.integrity.sound_map())

    def snapshot(self) -> SavedMap:
        """The map, to be saved."""
        name = self.context.configuration.pipeline
        return SavedMap(name, self.map(), self.integrity.sound_tables(), self._hints.site_from_map)

    def last_observations(self) -> FrameObservations | None:
        return self.system.last_observations()

    def keep_history(self) -> None:
        """Keep the whole run, for `refine`. Call it before the first sample. No pose changes."""
        self.system.keep_history()
        self.grid.keep_history()
        self._imu.keep_history()
        self._hints.keep_history()

    def refine(self) -> Refined:
        """The whole run, in the frame that it ended in."""
        refined = self._hints.unrefined(self.system) or self._imu.levelled(self.system.refine())
        site_from_map = self._hints.site_from_map
        poses = site_from_map.stamped_poses(refined.poses)
        return replace(refined, poses=poses, positions=site_from_map.points(refined.positions))

    def status(self) -> Status:
        """Counts since the start."""
        context, setup = self.context, self.context.diagnostics
        status = Status(
            frames=self._frames,
            landmarks=self.system.landmark_count(),
            loop_closures=self._tracking.counts["loop_closure"],
            relocalisations=self._tracking.counts["relocalisation"],
            rejected=dict(sorted(context.rejected.items())),
            calibration=self.system.calibration()
            | self._front_end.calibration()
            | self._imu.calibration(),
            problems=self._clocks.problems + self._camera.problems + setup.problems,
            past_problems=self._clocks.past_problems
            + setup.past_problems
            + self._camera.past_problems,
            scale_free=self.system.scale_free,
        )
        if context.stereo_motion:
            status = context.stereo_motion.merged(status)
        return self.grid.merged(self._hints.merged(self.integrity.merged(status)))
