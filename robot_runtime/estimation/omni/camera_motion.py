"""The motion model as a mirror camera needs it: the increment since the last keyframe."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.model import (
    CRAB,
    DELAY,
    DRIFT,
    NO_MOTION,
    TURN_SCALE,
    UNCALIBRATED,
    Increment,
    MotionModel,
)
from robot_runtime.estimation.motion.odometry_buffer import TIME, OdometryBuffer
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.parameters import MotionParameters
from robot_runtime.estimation.motion.pose_buffer import PoseBuffer
from robot_runtime.geometry.se3 import adjoint, inverse, pose_from_planar
from robot_runtime.geometry.sim3 import UncertainPose, rigid, scales, with_covariance


class CameraMotion:
    """Composes the camera's increments frame by frame, since old odometry is forgotten.

    A `stamp` is on the camera's clock, and a `time` on the odometry's.
    """

    def __init__(
        self,
        odometry: OdometryBuffer,
        wheel_noise: float,
        visual: PoseBuffer | None,
        robot_from_camera: Matrix,
        parameters: MotionParameters = MOTION,
    ) -> None:
        self.model = MotionModel(odometry, wheel_noise, visual, parameters)
        self.robot_from_camera = robot_from_camera
        self.camera_from_robot = inverse(robot_from_camera)
        self.time = -math.inf  # that the increment has reached
        self.calibration = UNCALIBRATED  # by which the increment is made
        self._odometry = odometry
        self._visual = visual is not None
        self._increment = NO_MOTION
        self._earlier_mounts: list[tuple[float, Matrix]] = []  # camera_from_robot until a stamp
        self._keyframe_rates = np.zeros(6)

    @property
    def has_wheels(self) -> bool:
        return self.model.has_odometry and not self._visual

    @property
    def blind_s(self) -> float:
        """Since the camera last measured its motion."""
        return self.time - self.model.velocity.seen_at

    def since_keyframe(self) -> Increment:
        """The delay's Jacobian is taken from the two ends alone. The frames' own terms would not
        cancel, since each frame's rates change as later odometry arrives."""
        increment = self._increment
        if increment.source != "wheels":
            return increment
        jacobian = increment.jacobian.copy()
        at_start = adjoint(inverse(increment.pose)) @ self._keyframe_rates
        jacobian[:, DELAY] = at_start - self._rates()
        return replace(increment, jacobian=jacobian)

    def forecast(self, time: float) -> Increment:
        """From the last frame on."""
        rows = self._odometry.rows
        if not len(rows):
            return NO_MOTION
        step = self.model.between(max(self.time, rows.item(0, TIME)), time, self.calibration)
        return step if step is NO_MOTION else step.of_sensor(self.robot_from_camera)

    def advance(self, stamp: float) -> Increment:
        """Move on to a frame. Returns the step from the last."""
        time = stamp - self._delay()
        step = self.forecast(time)
        self._increment = self._increment.then(step)
        self.time = max(self.time, time)
        return step

    def measure(self, motion: Matrix | None) -> None:
        """The camera has measured `motion` since it last measured any. None: it begins to see."""
        if motion is not None:
            motion = self.robot_from_camera @ motion @ self.camera_from_robot
        self.model.velocity.measure(self.time, motion)

    def restart(self, stamp: float, calibration: Vector) -> None:
        """The last frame is a keyframe. Its time moves with the delay that has been learnt."""
        self.calibration = calibration
        self.time = stamp - self._delay()
        self.measure(None)
        self._increment = NO_MOTION
        self._keyframe_rates = self._rates()

    def remount(self, stamp: float, twist: float) -> None:
        """The camera has turned left on the robot."""
        self._earlier_mounts.append((stamp, self.camera_from_robot))
        self.robot_from_camera = self.robot_from_camera @ pose_from_planar((0.0, 0.0, twist))
        self.camera_from_robot = inverse(self.robot_from_camera)

    def robot_poses(self, stamps: Sequence[float], map_from_cameras: Matrix) -> Matrix:
        """map_from_robot at each stamp, with the mounting of that time."""
        poses = map_from_cameras @ self.camera_from_robot
        for until, camera_from_robot in reversed(self._earlier_mounts):
            earlier = np.less(stamps, until)
            poses[earlier] = map_from_cameras[earlier] @ camera_from_robot
        return poses

    def robot_pose(self, map_from_camera: UncertainPose, delay_variance: float) -> UncertainPose:
        """map_from_robot in the map's unit, with the covariance that an uncertain delay adds."""
        transport = adjoint(self.robot_from_camera)
        transport[:, :3] *= scales(map_from_camera.pose)
        covariance = transport @ map_from_camera.covariance[:6, :6] @ transport.T
        if self.has_wheels:
            error = math.sqrt(max(delay_variance, 0.0)) * self.model.rates(self.time)
            covariance += np.outer(error, error)
            covariance += np.diag(np.square(MOTION.ground_sigmas) * math.hypot(*error))
        return with_covariance(rigid(map_from_camera.pose) @ self.camera_from_robot, covariance)

    def wheel_calibration(self) -> dict[str, float]:
        """As `health` gives it: what is configured and what is learnt, together."""
        if not self.has_wheels:
            return {}
        return {
            "turn_scale": self._odometry.turn_scale * (1 + self.calibration.item(TURN_SCALE)),
            "drift_deg_per_m": math.degrees(self.calibration[DRIFT]),
            "crab_deg": math.degrees(self.calibration[CRAB]),
            "delay_ms": 1e3 * self._delay(),
        }

    def _delay(self) -> float:
        return self._odometry.delay + self.calibration.item(DELAY)

    def _rates(self) -> Vector:
        return adjoint(self.camera_from_robot) @ self.model.rates(self.time)
