"""The camera between two steps of the filter, and the check of the odometry at each step."""

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.gaussian_sum_ekf.filter import EkfLocation, GaussianSumFilter
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.motion.model import NO_MOTION, PLANAR_AXES, Increment
from robot_runtime.estimation.omni.camera_motion import CameraMotion
from robot_runtime.estimation.omni.measurements import TrackMeasurements
from robot_runtime.geometry.arrays import lengths
from robot_runtime.geometry.se3 import inverse, local
from robot_runtime.geometry.sim3 import UncertainPose, with_covariance

_FLOOR = Increment(np.eye(4), np.diag(PARAMETERS.min_increment_sigmas) ** 2)


class EkfTracker:
    """Locates each frame against the filter's landmarks, and changes none of them.

    Its poses are relative to the filter's newest pose.
    """

    def __init__(self, ekf: GaussianSumFilter, motion: CameraMotion) -> None:
        self._filter = ekf
        self._motion = motion
        self.predicted = NO_MOTION  # the last located frame, by the motion model alone
        self.location: EkfLocation | None = None  # of that frame
        self._located = np.eye(4)  # the last pose that the landmarks gave
        self._offset = NO_MOTION  # that pose, and the motion model from there on
        self._slip_samples = 2  # the configured noise counts as so many

    def keyframe_from_camera(self, time: float) -> UncertainPose:
        """The camera at `time`."""
        offset = self._offset.then(self._motion.forecast(time))
        return with_covariance(offset.pose, self._filter.state.increment_covariance(offset))

    def advance(self, stamp: float) -> None:
        self._offset = self._offset.then(self._motion.advance(stamp))

    def locate(self, tracks: TrackMeasurements) -> EkfLocation | None:
        self.predicted = self._motion.since_keyframe().for_learning().then(_FLOOR)
        self.location = self._filter.locate(self.predicted, tracks)
        if self.location is not None:
            camera = self.location.solution.camera
            self._motion.measure(inverse(self._located) @ camera.pose)
            self._located = camera.pose
            self._offset = Increment(camera.pose, camera.covariance[:6, :6])
        return self.location

    def needs_keyframe(self) -> bool:
        """Whether the last frame has moved far enough, or could not be located."""
        return self.location is None or _is_far(self.predicted.pose) or _is_far(self._located)

    def keyframe_increment(self) -> Increment:
        """The prediction for the filter's step. Odometry that the landmarks contradict is replaced
        by their own pose, with a covariance as wide as the contradiction."""
        if self.location is None or not self.location.contradicts_odometry:
            return self.predicted
        error = local(self.predicted.pose, self._located)
        return Increment(self._located, self.predicted.covariance + (error @ error) * np.eye(6))

    def learn_wheel_noise(self) -> None:
        """From the last frame. The forward noise decides how firmly the wheels hold the scale."""
        location = self.location
        if location is None or not location.knows_length or location.contradicts_odometry:
            return
        if self.predicted.source == "wheels":
            variances = self._filter.state.increment_covariance(self.predicted).diagonal()
            nis = local(self.predicted.pose, self._located) ** 2 / variances
            self._slip_samples = min(self._slip_samples + 1, PARAMETERS.slip_memory_steps)
            self._motion.model.slip.learn(nis[PLANAR_AXES], 1 / self._slip_samples)

    def forget_wheel_noise(self) -> None:
        """It was learnt against a scale that may have been wrong."""
        slip = self._motion.model.slip
        slip.variances[:] = slip.configured
        self._slip_samples = 2

    def restart(self, stamp: float) -> None:
        """The filter has taken a step to the last frame."""
        self._motion.restart(stamp, self._filter.state.motion_calibration)
        self._located = np.eye(4)
        self._offset = NO_MOTION


def _is_far(motion: Matrix) -> bool:
    distance, angle = lengths(local(np.eye(4), motion).reshape(2, 3))
    return bool(distance >= PARAMETERS.step_m or angle >= PARAMETERS.step_rad)
