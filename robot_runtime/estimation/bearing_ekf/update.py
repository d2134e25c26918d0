"""The update with matched observations, and all that is learnt from its innovations."""

import math
from collections import Counter

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, kernel
from robot_runtime.estimation.bearing_ekf import edges, noise
from robot_runtime.estimation.bearing_ekf.bearing_bias import CAMERA_TERMS
from robot_runtime.estimation.bearing_ekf.landmarks import FilterLandmarks, LandmarkRecords
from robot_runtime.estimation.bearing_ekf.measurement import (
    GEOMETRY,
    NO_ANCHOR,
    NO_WHITENER,
    linearise,
    relinearise,
)
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.core.ekf import YAW, projected_covariance, whitener
from robot_runtime.estimation.motion.delay import DelayEstimator
from robot_runtime.estimation.motion.wheels import METRES_PER_RADIAN, TURN_SCALE, WheelPredictor
from robot_runtime.geometry.se2 import angle_difference

OUTLIER = 9.0  # χ² beyond which a named observation loses weight
ITERATIONS = 4
FIRST_LINE_VARIANCE = math.radians(0.2) ** 2


@kernel
def _pick(
    records: LandmarkRecords, matches: Indices, chosen: Indices, bearings: Vector,
    variances: Vector,
    levers: Vector, omitted: Vector, trust: Vector, jacobian: Matrix,
) -> tuple[int, Indices, Indices, Indices, Vector, Vector, Vector, Matrix]:  # fmt: skip
    """One row for each chosen observation. `points` are the cells that hold positions."""
    count = chosen.size
    slots, anchors = np.empty(count, np.int64), np.empty(count, np.int64)
    points, own_basis = np.zeros(count + 1, np.int64), np.empty((count, CAMERA_TERMS))
    measured, noises, own_trust = np.empty(count), np.empty(count), np.empty(count)
    for r, observation in enumerate(chosen):
        row = matches[observation]
        record = records[row]
        slots[r], anchors[r], record.inverse_radius = (
            record.slot,
            record.anchor,
            levers[observation],
        )
        points[r] = record.slot if record.anchor == NO_ANCHOR else record.anchor
        measured[r], noises[r] = bearings[observation], variances[observation] + omitted[row]
        own_trust[r] = trust[row]
        for term in range(CAMERA_TERMS):
            own_basis[r, term] = jacobian[row, GEOMETRY + term]
    named = records[matches[chosen[0]]].identified
    return named, slots, anchors, points, measured, noises, own_trust, own_basis


@kernel
def _turn_left(predicted: Vector, measured: Vector, noises: Vector) -> tuple[float, float]:
    """The turn that these bearings alone would still ask for, and its variance."""
    total = weight = 0.0
    for r in range(noises.size):
        total, weight = (
            total + angle_difference(predicted[r], measured[r]) / noises[r],
            weight + 1 / noises[r],
        )
    return total / weight, 1 / weight


class BearingUpdater:
    """`line_variance` is to be added to each observation's own."""

    def __init__(
        self,
        sensor: BearingSensor,
        mount: Vector,
        robot: WheelPredictor,
        landmarks: FilterLandmarks,
        rejected: Counter[str],
    ) -> None:
        self._robot, self._landmarks, self._rejected = robot, landmarks, rejected
        self._mount, self._sees_edges = mount, sensor.sees_edges
        self.line_variance = FIRST_LINE_VARIANCE if sensor.sees_edges else 0.0
        self._configured_slip, self._windows = robot.slip.copy(), np.zeros((3, 5))
        self._effort = np.zeros(3)  # what had been driven and turned at the last update
        self._delay = DelayEstimator(robot.path.delay)
        robot.delay_sigma = self._delay.sigma

    def revise_delay(self) -> None:
        robot, delay = self._robot, self._delay
        delay.learn(robot.path.rows, 1 + robot.state.mean.item(TURN_SCALE))
        robot.set_delay(delay.seconds, delay.sigma)

    def fuse(
        self, stamp: float, matches: Indices, chosen: Indices, observations: BearingObservations,
        omitted: Vector, trust: Vector, jacobian: Matrix,
    ) -> Indices | None:  # fmt: skip
        """Update with the `chosen` observations. Returns the outliers, if they are named.

        `omitted`, `trust` and the `jacobian` are by landmark.
        """
        robot, state, mount = self._robot, self._robot.state, self._mount
        records = self._landmarks.records
        named, slots, anchors, points, measured, noises, trust, basis = _pick(
            records, matches, chosen, observations.bearings, observations.variances,
            observations.inverse_radii,
            omitted, trust, jacobian,
        )  # fmt: skip
        state.define_stretch(points)
        problem = (state.mean, state.covariance, state.kinds, mount, slots, anchors, trust, basis)
        indices, jacobian, residual = relinearise(*problem, measured, noises, 0, NO_WHITENER)
        projected = projected_covariance(state.covariance, indices, jacobian)
        whiten = whitener(projected, noises)

        earlier, self._effort = self._effort, robot.odometer + METRES_PER_RADIAN * robot.turned
        effort = self._effort - earlier
        if robot.jolted is None:  # a jolt says nothing of how the wheels usually slip
            noise.learn_slip(
                robot.slip, self._configured_slip, self._windows, effort,
                state.mean[YAW], jacobian, whiten, residual, int(self._sees_edges),
            )  # fmt: skip
        outliers = None
        if named:
            excess = self._excess(matches[chosen], residual, projected.diagonal() + noises)
            outliers = chosen[excess > 0]
            if len(outliers):
                noises, whiten = noises + excess, NO_WHITENER
        elif self._sees_edges:
            self.line_variance = noise.learn_line_variance(self.line_variance, whiten, residual)
            residuals = edges.left_out_residuals(whiten, residual)
            own = observations.variances[chosen]
            noises = edges.robust_variances(records, matches[chosen], residuals, noises, own)
            whiten = whitener(projected, noises)
        iterated = relinearise(*problem, measured, noises, ITERATIONS, whiten)
        state.update(*iterated, noises, invariant=True)

        predicted = linearise(state.mean, mount, slots, anchors)[0]
        turn, variance = _turn_left(predicted, measured, noises)
        slip = robot.slip.item(YAW) * effort.item(YAW)
        self._delay.add_heading(stamp, state.mean.item(YAW) + turn, variance, slip)
        return outliers

    def _excess(self, rows: Indices, residual: Vector, expected: Vector) -> Vector:
        """The variance that brings each outlier back to the gate.

        A hard gate would shut out for good the very observations that could mend a bad pose.
        """
        excess = np.maximum(residual**2 / OUTLIER - expected, 0.0)
        persistence = self._landmarks.records["persistence"]
        persistence[rows] = np.where(excess > 0, persistence[rows] - 1, PARAMETERS.max_outlier_run)
        if outliers := int(np.count_nonzero(excess)):
            self._rejected["bearings.outlier"] += outliers
        return excess
