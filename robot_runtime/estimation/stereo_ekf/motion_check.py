"""Compares each frame's motion by the stereo EKF with the wheels' and with its witnesses."""

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.core.ekf import YAW, Gaussian
from robot_runtime.estimation.motion.constant_velocity import ConstantVelocity
from robot_runtime.estimation.motion.model import PLANAR_AXES
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo.witnesses import WheelTrust, Witnesses
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se3 import planar_from_pose, pose_from_planar


class EkfMotionCheck:
    """While the camera contradicts the wheels, the last velocity predicts the pose."""

    def __init__(self, camera: StereoCamera, state: Gaussian) -> None:
        self.witnesses = Witnesses(camera)
        self.replaces_wheels = False  # in the last prediction
        self.by_wheels = np.zeros(3)  # the pose that they predicted then
        self._state = state
        self._trust = WheelTrust()
        self._velocity = ConstantVelocity(MOTION)
        self._start = np.zeros(3)  # the pose before that prediction
        self._start_stamp = self._stamp = -np.inf

    def check_prediction(self, stamp: float, start: Vector) -> None:
        """The wheels have just driven the state from the pose `start`."""
        mean = self._state.mean
        self._start, self.by_wheels = start, mean[:3].copy()
        self._start_stamp, self._stamp = self._stamp, max(stamp, self._stamp)
        self.replaces_wheels = self._trust.is_lost
        if self.replaces_wheels:
            motion, covariance = self._velocity.between(self._start_stamp, self._stamp)
            map_from_start = rotations(start[YAW])
            mean[:3] = start + map_from_start @ planar_from_pose(motion)
            noise = covariance[np.ix_(PLANAR_AXES, PLANAR_AXES)]
            self._state.covariance[:3, :3] += map_from_start @ noise @ map_from_start.T

    def accepts(
        self, consensus: StereoObservations, innovations: Vector, covariance: Matrix, d_pose: Matrix
    ) -> bool:
        """Unless it is an escort. Given its innovations, with their covariance and Jacobian."""
        # Generalised least squares gives the motion against the points. The filter's correction
        # will not do: it is drawn towards the wheels, and also moves the points.
        weighted = np.linalg.solve(covariance, d_pose).T
        correction = np.linalg.lstsq(weighted @ d_pose, weighted @ innovations)[0]
        predicted = self._state.mean[:3]
        seen = self._motion_to(predicted + correction)
        if self.witnesses.is_escort(consensus, seen, self._motion_to(predicted)):
            return False
        self.witnesses.accept(consensus.ids, seen)
        if self._velocity.seen_at == self._start_stamp:
            self._trust.weigh(seen, self._motion_to(self.by_wheels))
            self._velocity.measure(self._stamp, pose_from_planar(tuple(seen)))
        else:  # the correction spans frames that have failed
            self._velocity.measure(self._stamp, None)
        return True

    def _motion_to(self, pose: Vector) -> Vector:
        return np.asarray(rotations(-self._start[YAW]) @ (pose - self._start))
