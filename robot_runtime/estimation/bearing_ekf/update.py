"""The iterated update with matched observations, and what is learnt from its innovations."""

from collections import Counter

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf import edges
from robot_runtime.estimation.bearing_ekf.bearing_bias import CAMERA_TERMS
from robot_runtime.estimation.bearing_ekf.landmarks import FilterLandmarks, LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import (
    CAMERA,
    NO_ANCHOR,
    NO_WHITENER,
    BearingPredictions,
    linearise,
    relinearise,
)
from robot_runtime.estimation.bearing_ekf.noise import WINDOW_COLUMNS, learn_slip
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW, projected_covariance, whitener
from robot_runtime.estimation.motion.delay import DelayEstimator
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, TURN_SCALE, WheelPredictor
from robot_runtime.geometry.se2 import angle_difference


@kernel
def _gather_landmarks(
    records: LandmarkRecords, rows: Indices, fused: Indices, centre_jacobians: Vector,
    jacobian: Matrix,
) -> tuple[Indices, Indices, Indices, Matrix]:  # fmt: skip
    """These landmarks' slots and anchors, the cells that hold their positions and the robot's, and
    the camera's columns of their Jacobian. Also records their latest `centre_jacobians`."""
    slots, anchors = np.empty(rows.size, np.int64), np.empty(rows.size, np.int64)
    points = np.zeros(rows.size + 1, np.int64)
    camera_jacobian = np.empty((rows.size, CAMERA_TERMS))
    for r, row in enumerate(rows):
        record = records[row]
        record.centre_jacobian = centre_jacobians[fused[r]]
        slots[r], anchors[r] = record.slot, record.anchor
        points[r] = record.slot if record.anchor == NO_ANCHOR else record.anchor
        for term in range(CAMERA_TERMS):
            camera_jacobian[r, term] = jacobian[row, CAMERA + term]
    return slots, anchors, points, camera_jacobian


@kernel
def _outlier_variances(
    records: LandmarkRecords, rows: Indices, innovation: Vector, projected: Matrix, noise: Vector
) -> Vector:
    """The variance that brings each outlier back to the gate. Also counts each landmark's outliers.

    A hard gate would shut out for good the very observations that could mend a bad pose.
    """
    excess = np.zeros(rows.size)
    for r, row in enumerate(rows):
        needed = innovation[r] ** 2 / PARAMETERS.outlier_chi2 - (projected[r, r] + noise[r])
        if needed > 0:
            excess[r] = needed
            records[row].persistence -= 1
        else:
            records[row].persistence = PARAMETERS.max_outlier_run
    return excess


@kernel
def _heading_residual(predicted: Vector, measured: Vector, noise: Vector) -> tuple[float, float]:
    """The turn that these bearings alone would still ask for, and its variance."""
    total = information = 0.0
    for r in range(noise.size):
        total += angle_difference(predicted[r], measured[r]) / noise[r]
        information += 1 / noise[r]
    return total / information, 1 / information


class BearingUpdater:
    """Updates the state, and learns the wheels' slip, the delay and the lines' `extra_variance`."""

    def __init__(
        self,
        sensor: BearingSensor,
        robot: WheelPredictor,
        landmarks: FilterLandmarks,
        rejected: Counter[str],
    ) -> None:
        self._sees_edges = sensor.sees_edges
        self._robot = robot
        self._landmarks = landmarks
        self._rejected = rejected
        self.extra_variance = sensor.model.extra_variance_rad2  # to add to each observation's own
        self.forward_innovation = 0.0, 0.0  # of the last update, and its variance
        self._slip_windows = np.zeros((3, WINDOW_COLUMNS))
        self._odometer = self._turned = 0.0  # at the last update
        self._delay = DelayEstimator(robot.odometry.delay)
        robot.set_delay(robot.delay, self._delay.sigma)

    def revise_delay(self) -> None:
        robot, delay = self._robot, self._delay
        delay.learn(robot.odometry.rows, 1 + robot.state.mean.item(TURN_SCALE))
        robot.set_delay(delay.seconds, delay.sigma)

    def update(
        self,
        stamp: float,
        mount: Vector,
        predictions: BearingPredictions,
        observations: BearingObservations,
        matches: Indices,
        fused: Indices,
    ) -> Indices | None:
        """Update with the observations at the indices `fused`. Returns the outliers, given ids."""
        if not len(fused):
            return None
        state, records = self._robot.state, self._landmarks.records
        rows = matches[fused]
        measured = observations.bearings[fused]
        own_noise = observations.variances[fused]
        noise = own_noise + predictions.linearisation_variances[rows]
        slots, anchors, points, camera_jacobian = _gather_landmarks(
            records, rows, fused, observations.centre_jacobians, predictions.jacobian
        )
        state.define_stretch(points)
        problem = (
            state.mean, state.covariance, state.kinds, mount, slots, anchors,
            predictions.parallax_weights[rows], camera_jacobian, measured,
        )  # fmt: skip

        indices, jacobian, innovation = relinearise(*problem, noise, 0, NO_WHITENER)
        projected = projected_covariance(state.covariance, indices, jacobian)
        whiten = whitener(projected, noise)
        heading_slip = self._learn_slip(jacobian, whiten, innovation)

        outliers = None
        if observations.ids is not None:
            excess = _outlier_variances(records, rows, innovation, projected, noise)
            outliers = fused[excess.nonzero()]
            if len(outliers):
                self._rejected["bearings.outlier"] += len(outliers)
                noise = noise + excess
                whiten = NO_WHITENER
        elif self._sees_edges:
            noise, self.extra_variance = edges.reweigh(
                records, rows, whiten, innovation, noise, own_noise, self.extra_variance
            )
            whiten = whitener(projected, noise)
        iterated = relinearise(*problem, noise, PARAMETERS.iterations, whiten)
        state.update(*iterated, noise, invariant=True)

        predicted = linearise(state.mean, mount, slots, anchors)[0]
        turn, variance = _heading_residual(predicted, measured, noise)
        self._delay.add_heading(stamp, state.mean.item(YAW) + turn, variance, heading_slip)
        return outliers

    def _learn_slip(self, jacobian: Matrix, whiten: Matrix, innovation: Vector) -> float:
        """Returns the variance that slip has added to the heading since the last update."""
        robot = self._robot
        driven, turned = robot.odometer - self._odometer, robot.turned - self._turned
        self._odometer, self._turned = robot.odometer, robot.turned
        if robot.added_noise is None:  # a detected slip says nothing of the wheels' usual noise
            self.forward_innovation = learn_slip(
                robot.slip, robot.wheel_slip.configured, self._slip_windows, driven, turned,
                robot.state.mean.item(YAW), jacobian, whiten, innovation, self._sees_edges,
            )  # fmt: skip
        return float(robot.slip.item(YAW) * (driven + METRES_PER_RADIAN.item(YAW) * turned))
