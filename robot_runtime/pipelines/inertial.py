"""Wires the inertial unit to a pipeline. Until a sample arrives, it changes nothing."""

from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Vector
from robot_runtime.configuration.schema import SPATIAL
from robot_runtime.estimation.motion.inertial.gyro import Gyro
from robot_runtime.estimation.motion.inertial.levelling import Leveller
from robot_runtime.geometry.se3 import pose_from_parts, quaternion_of
from robot_runtime.messages import EventKind, Imu
from robot_runtime.pipelines.diagnostics.imu import ImuDiagnostics
from robot_runtime.pipelines.estimate import Estimate
from robot_runtime.pipelines.outputs import Refined
from robot_runtime.pipelines.system import Context

_TILT = slice(3, 5)  # roll and pitch, in a covariance
# The events that move the pose whatever the gyro reads. Others may be a wrong gyro's doing.
_JUMPS: tuple[EventKind, ...] = ("loop_closure", "relocalisation", "sensor_moved")


class InertialInput:
    """Gives the gyro to the odometry buffer, shows it the camera's poses, and levels them."""

    def __init__(self, context: Context) -> None:
        settings = context.configuration
        self._context = context
        self._used = settings.imu.use
        spatial = settings.pipeline in SPATIAL
        self._gyro = Gyro(
            settings.imu, context.odometry, settings.wheels.noise, spatial, context.rejected
        )
        self.leveller = Leveller(self._gyro)
        self._diagnostics = ImuDiagnostics(settings.imu, self._gyro, context.diagnostics)
        self._ups: dict[float, Vector] | None = None  # by the frames' stamps, for `refine`

    def add(self, sample: Imu) -> None:
        if self._used:
            self._context.odometry.gyro = self._gyro
            self._gyro.add(sample)
        else:
            self._context.rejected["imu.unused"] += 1

    def follow(self, time: float, estimate: Estimate, is_frame: bool, metric: bool) -> Estimate:
        """Take each estimate that is to be published. Returns it, levelled if gravity is known."""
        if not self._gyro.readings.arrived:
            return estimate
        if is_frame:
            self._add_frame(time, estimate, metric)
        for window in self._gyro.learn(time):
            self._diagnostics.check(window)
        up = self.leveller.up_in_robot(time)
        if up is None or self._context.tracking.off_map:
            return estimate
        if is_frame and self._ups is not None:
            self._ups[time] = up
        pose = self.leveller.levelled(pose_from_parts(estimate.position, estimate.orientation), up)
        covariance = estimate.covariance.copy()
        covariance[_TILT] = covariance[:, _TILT] = 0.0
        covariance[_TILT, _TILT] = self.leveller.variance * np.eye(2)
        return estimate._replace(orientation=quaternion_of(pose), covariance=covariance)

    def keep_history(self) -> None:
        self._ups = {}

    def levelled(self, refined: Refined) -> Refined:
        if not self._ups:
            return refined
        poses = refined.poses.copy()
        for row in poses:
            if (up := self._ups.get(row[0])) is not None:
                pose = pose_from_parts(tuple(row[1:4]), tuple(row[4:]))
                row[4:] = quaternion_of(self.leveller.levelled(pose, up))
        return replace(refined, poses=poses)

    def calibration(self) -> dict[str, float]:
        return self._gyro.calibration()

    def _add_frame(self, time: float, estimate: Estimate, metric: bool) -> None:
        tracking, pose = self._context.tracking, None
        if tracking.tracked_at == time and not (tracking.off_map or tracking.kidnap_suspected):
            pose = pose_from_parts(estimate.position, estimate.orientation)
            self.leveller.add_frame(time, pose)
        jumps = sum(tracking.counts[kind] for kind in _JUMPS)
        self._gyro.add_frame(time, pose, jumps, metric)
