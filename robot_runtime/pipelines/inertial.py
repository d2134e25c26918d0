"""Wires the inertial unit to a pipeline. Until a sample arrives, it changes nothing."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.configuration.schema import SPATIAL
from robot_runtime.estimation.motion.inertial.gyro import Gyro
from robot_runtime.estimation.motion.inertial.levelling import Leveller
from robot_runtime.estimation.motion.inertial.parameters import PARAMETERS as INERTIAL
from robot_runtime.geometry.se3 import pose_from_parts, quaternion_of
from robot_runtime.messages import EventKind, Imu
from robot_runtime.pipelines.diagnostics.imu import ImuDiagnostics
from robot_runtime.pipelines.estimate import Estimate
from robot_runtime.pipelines.outputs import Refined
from robot_runtime.pipelines.parameters import PARAMETERS
from robot_runtime.pipelines.system import Context, System

_TILT = slice(3, 5)  # roll and pitch, in a covariance
# The events that move the pose whatever the gyro reads. Others may be a wrong gyro's doing.
_JUMPS: tuple[EventKind, ...] = ("loop_closure", "relocalisation", "sensor_moved")


class InertialInput:
    """Gives the gyro to the odometry buffer, shows it the camera's poses, and levels them."""

    def __init__(self, context: Context, system: System[Any, Any]) -> None:
        settings = context.configuration
        self._context = context
        self._system = system
        self._used = settings.imu.use
        spatial = settings.pipeline in SPATIAL
        self._gyro = Gyro(
            settings.imu, context.odometry, settings.wheels.noise, spatial, context.rejected
        )
        self._leveller = Leveller()
        self._jumps = 0
        self._now = self._learnt_at = -math.inf
        self._diagnostics = ImuDiagnostics(settings.imu, self._gyro, context.diagnostics)
        self._gravity: dict[float, tuple[Vector, float]] | None = None  # by stamp, for `refine`

    def add(self, sample: Imu) -> None:
        if self._used:
            self._context.odometry.gyro = self._gyro
            self._gyro.add(sample)
            if self._now != self._learnt_at:
                self._learn()
        else:
            self._context.rejected["imu.unused"] += 1

    def note_time(self, time: float) -> None:
        """Of each frame and odometry sample. So that no pose waits for it, the gyro learns at its
        next sample, unless it is silent."""
        self._now = time
        if abs(time - self._learnt_at) > INERTIAL.window_s and self._gyro.readings.arrived:
            self._learn()

    def follow(self, time: float, estimate: Estimate, is_frame: bool) -> Estimate:
        """Take each estimate that is to be published. Returns it, levelled if gravity is known."""
        if not self._gyro.readings.arrived:
            return estimate
        if is_frame:
            self._add_frame(time, pose_from_parts(estimate.position, estimate.orientation))
        if not self._leveller.has_begun or self._context.tracking.off_map:
            return estimate
        levelled = self._levelled(time, estimate)
        if is_frame and self._gyro.trusted and self._system.takes_tilt:
            self._system.correct_tilt(self._leveller.take_drift())
        return levelled

    def keep_history(self) -> None:
        self._gravity = {}

    def levelled(self, refined: Refined) -> Refined:
        """A refined run has a drift of its own, so it is levelled afresh."""
        if not self._gravity:
            return refined
        poses, leveller = refined.poses.copy(), Leveller()
        for row in poses:
            rotation = pose_from_parts((0.0, 0.0, 0.0), tuple(row[4:]))[:3, :3]
            if gravity := self._gravity.get(row[0]):
                leveller.measure(row[0], rotation, *gravity)
            row[4:] = quaternion_of(leveller.levelled(rotation)[0])
        return replace(refined, poses=poses)

    def calibration(self) -> dict[str, float]:
        return self._gyro.calibration()

    def _learn(self) -> None:
        self._learnt_at = self._now
        for window in self._gyro.learn(self._now):
            self._diagnostics.check(window)

    def _add_frame(self, time: float, map_from_robot: Matrix) -> None:
        tracking, gyro = self._context.tracking, self._gyro
        on_map = not (tracking.off_map or tracking.kidnap_suspected)
        jumps = sum([tracking.counts.get(kind, 0) for kind in _JUMPS])
        seen = map_from_robot if on_map and tracking.tracked_at == time else None
        gyro.add_frame(time, seen, jumps, not self._system.scale_free)
        if jumps != self._jumps:
            self._jumps = jumps
            self._leveller.allow_for_jump()
        if gyro.is_miswired and self._leveller.has_begun:
            self._leveller = Leveller()
            if self._gravity:
                self._gravity.clear()
        elif on_map and (gravity := gyro.gravity(time)):
            self._leveller.measure(time, map_from_robot[:3, :3], *gravity)
            if self._gravity is not None:
                self._gravity[time] = gravity

    def _levelled(self, time: float, estimate: Estimate) -> Estimate:
        rotation = pose_from_parts(estimate.position, estimate.orientation)[:3, :3]
        rotation, variance = self._leveller.levelled(rotation)
        covariance = estimate.covariance.copy()
        # While gravity is not measured, the estimator's own variance says how the error grows.
        if self._gyro.gravity(time):
            covariance[_TILT] = covariance[:, _TILT] = 0.0
            variance += PARAMETERS.least_angle_sigma_rad**2
        covariance[_TILT, _TILT] += variance * np.eye(2)
        return estimate._replace(orientation=quaternion_of(rotation), covariance=covariance)
