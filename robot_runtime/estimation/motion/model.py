"""The motion model in six degrees of freedom: visual odometry, wheels or a constant velocity.

The planar filters use the same wheel model through `WheelPredictor`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion import wheels
from robot_runtime.estimation.motion.constant_velocity import ConstantVelocity
from robot_runtime.estimation.motion.odometry_buffer import GUESSED, TIME, OdometryBuffer, row_at
from robot_runtime.estimation.motion.parameters import PARAMETERS, MotionParameters
from robot_runtime.estimation.motion.pose_buffer import PoseBuffer
from robot_runtime.geometry import se2
from robot_runtime.geometry.se3 import adjoint, inverse, local, planar_from_pose, pose_from_planar

# A calibration vector: the first three are as in `wheels`, and the delay is in seconds.
TURN_SCALE, DRIFT, CRAB, DELAY = range(4)
CALIBRATION_SIZE = 4
UNCALIBRATED = np.zeros(CALIBRATION_SIZE)
YAW = 5  # in a tangent vector
PLANAR_AXES = np.array([0, 1, YAW])
_WHEEL_TERMS = slice(wheels.TURN_SCALE, wheels.CRAB + 1)

Source = Literal["none", "visual", "wheels", "velocity"]
_BY_QUALITY: tuple[Source, ...] = ("none", "visual", "wheels", "velocity")


@dataclass(frozen=True, slots=True, eq=False)
class Increment:
    """A relative pose, start_from_end. Its error is a tangent vector at its end."""

    pose: Matrix
    covariance: Matrix = field(default_factory=lambda: np.zeros((6, 6)))
    jacobian: Matrix = field(default_factory=lambda: np.zeros((6, CALIBRATION_SIZE)))
    source: Source = "none"  # of a composed increment, the worst

    @property
    def metric(self) -> bool:
        """Whether odometry has measured all of it, so that it has a scale."""
        return self.source != "velocity"

    def then(self, later: "Increment") -> "Increment":
        transport = adjoint(inverse(later.pose))
        return Increment(
            self.pose @ later.pose,
            transport @ self.covariance @ transport.T + later.covariance,
            transport @ self.jacobian + later.jacobian,
            max(self.source, later.source, key=_BY_QUALITY.index),
        )

    def of_sensor(self, robot_from_sensor: Matrix) -> "Increment":
        """The same motion, as a sensor that is mounted on the robot makes it."""
        sensor_from_robot = inverse(robot_from_sensor)
        transport = adjoint(sensor_from_robot)
        return Increment(
            sensor_from_robot @ self.pose @ robot_from_sensor,
            transport @ self.covariance @ transport.T,
            transport @ self.jacobian,
            self.source,
        )

    def for_learning(self) -> "Increment":
        """Without the columns of the Jacobian that are mostly the wheels' own noise.

        That noise is in the residual too, so it would teach that the robot never turns, or a
        false delay.
        """
        jacobian = self.jacobian.copy()
        turn_variance = self.covariance[YAW, YAW]
        if jacobian[YAW, TURN_SCALE] ** 2 < PARAMETERS.clear_turn_sigmas**2 * turn_variance:
            jacobian[:, TURN_SCALE] = 0.0
        if abs(jacobian[YAW, DELAY]) <= PARAMETERS.clear_rate_change_rad_s:
            jacobian[:, DELAY] = 0.0
        return replace(self, jacobian=jacobian)


NO_MOTION = Increment(np.eye(4))


class MotionModel:
    """The robot's motion between two instants on the odometry's clock, by the best source.

    The buffers hold a few seconds, so a caller composes longer increments frame by frame.
    """

    def __init__(
        self,
        odometry: OdometryBuffer,
        wheel_noise: float,
        visual: PoseBuffer | None = None,
        parameters: MotionParameters = PARAMETERS,
    ) -> None:
        self._odometry = odometry
        self._visual = visual
        self._parameters = parameters
        self.slip = wheels.WheelSlip(wheel_noise)
        self.velocity = ConstantVelocity(parameters)

    @property
    def has_odometry(self) -> bool:
        return self._odometry.period > 0

    def between(self, start: float, end: float, calibration: Vector = UNCALIBRATED) -> Increment:
        """A `start` of minus infinity is the first odometry sample.

        The caller has taken the delay from both instants: it enters only the Jacobian.
        """
        rows = self._odometry.rows
        if not len(rows):
            return NO_MOTION
        start = rows.item(0, TIME) if start == -math.inf else start
        if end <= start:
            return NO_MOTION
        if self._visual and (pose := self._visual.measured_between(start, end)) is not None:
            return self._by_visual_odometry(pose, end - start)
        guessed = row_at(rows, end)[GUESSED] - row_at(rows, start)[GUESSED]
        if self.has_odometry and guessed <= (end - start) / 2:
            return self._by_wheels(start, end, calibration)
        return self._by_velocity(start, end)

    def rates(self, time: float) -> Vector:
        """The odometry's tangent vector per second. Times a delay, it is the pose's error."""
        rows, window = self._odometry.rows, self._parameters.rate_window_s
        end = min(max(time, rows.item(0, TIME)) + window / 2, rows.item(-1, TIME))
        pose_at = self._odometry.pose_at
        forward, sideways, turn = se2.between(pose_at(end - window), pose_at(end))
        return np.array([forward, sideways, 0.0, 0.0, 0.0, turn]) / window

    def odom_from_robot(self, time: float) -> Matrix:
        """The odometry's own pose, which drifts but never jumps."""
        if self._visual:
            return self._visual.pose_at(time)
        return pose_from_planar(self._odometry.pose_at(time))

    def _by_visual_odometry(self, pose: Matrix, seconds: float) -> Increment:
        parameters, size = self._parameters, math.hypot(*local(NO_MOTION.pose, pose))
        variances = np.square(parameters.visual_sigmas) * size
        variances += np.square(parameters.vibration_sigmas) * parameters.resting_vibration * seconds
        return Increment(pose, np.diag(variances), source="visual")

    def _by_velocity(self, start: float, end: float) -> Increment:
        pose, covariance = self.velocity.between(start, end)
        gyro = self._odometry.gyro
        if gyro and covariance.any() and (measured := gyro.turn(start, end)):
            turn, variance = measured
            # A ground robot drives along an arc, so its shift turns by half as much as it does.
            missed = turn - planar_from_pose(pose)[2]
            shift = pose_from_planar((0.0, 0.0, missed / 2)) @ pose[:, 3]
            pose = pose_from_planar((0.0, 0.0, turn))
            pose[:, 3] = shift
            pose = gyro.tilted(pose, start, end)
            covariance[YAW, YAW] = variance
        return Increment(pose, covariance, source="velocity")

    def _by_wheels(self, start: float, end: float, calibration: Vector) -> Increment:
        parameters, rows = self._parameters, self._odometry.rows
        robot = np.zeros(wheels.ROBOT_SIZE)
        robot[_WHEEL_TERMS] = calibration[:DELAY]
        planar, by_robot, noise, (distance, turn) = wheels.integrate(
            robot, self.slip.variances, rows, np.array(row_at(rows, start)), end
        )
        pose = pose_from_planar(tuple(planar))
        # `integrate` counts its errors in the plane, along the axes at the start.
        tangent_from_planar = np.zeros((6, 3))
        tangent_from_planar[PLANAR_AXES] = pose[:3, :3].T

        seconds = end - start
        moving = (distance + turn) / parameters.vibration_speed
        vibrating = min(seconds, moving + parameters.resting_vibration * seconds)
        variances = np.square(parameters.ground_sigmas) * distance
        variances += np.square(parameters.vibration_sigmas) * vibrating
        covariance = tangent_from_planar @ noise @ tangent_from_planar.T + np.diag(variances)

        jacobian = np.empty((6, CALIBRATION_SIZE))
        jacobian[:, :DELAY] = tangent_from_planar @ by_robot[:, _WHEEL_TERMS]
        # A longer delay takes both ends from earlier in the buffer.
        jacobian[:, DELAY] = adjoint(inverse(pose)) @ self.rates(start) - self.rates(end)
        if gyro := self._odometry.gyro:
            pose = gyro.tilted(pose, start, end)
        return Increment(pose, covariance, jacobian, "wheels")
