"""The update with matched sightings, and all that is learnt from its innovations."""

import math
from collections import Counter

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation import noise
from robot_runtime.estimation.bearings.landmarks import Landmarks
from robot_runtime.estimation.bearings.model import NO_ANCHOR, linearise, relinearise
from robot_runtime.estimation.bearings.sightings import Sensor
from robot_runtime.estimation.delay import DelayLearner
from robot_runtime.estimation.gaussian import YAW, project, whitener
from robot_runtime.estimation.motion import METRES_PER_RADIAN, TURN_SCALE, Robot
from robot_runtime.geometry.planar import wrap

OUTLIER = 9.0  # χ² beyond which a named sighting loses weight
CONTRADICTIONS = 10  # outliers in a row after which a named landmark is mapped afresh
ITERATIONS = 4
FIRST_LINE_VARIANCE = math.radians(0.2) ** 2


class Fusion:
    """`line_variance` is to be added to each sighting's own."""

    def __init__(
        self, sensor: Sensor, robot: Robot, landmarks: Landmarks, rejected: Counter[str]
    ) -> None:
        self._robot, self._landmarks, self._rejected = robot, landmarks, rejected
        self._mount = np.array(sensor.position, np.float64)
        self.line_variance = FIRST_LINE_VARIANCE if sensor.sees_edges else 0.0
        self._configured_slip, self._windows = robot.slip.copy(), np.zeros((3, 4))
        self._effort = np.zeros(3)  # what had been driven and turned at the last update
        self._delay = DelayLearner(robot.path.delay)
        robot.delay_sigma = self._delay.sigma

    def revise_delay(self) -> None:
        robot, delay = self._robot, self._delay
        delay.learn(robot.path.rows, 1 + robot.state.mean[TURN_SCALE])
        robot.set_delay(delay.seconds, delay.sigma)

    def fuse(
        self,
        stamp: float,
        rows: Indices,
        measured: Vector,
        noises: Vector,
        trust: Vector,
        basis: Matrix,
    ) -> None:
        """One bearing for each of these landmarks, with its variance, its parallax's trust and
        its Jacobian in the lens."""
        robot, state, mount = self._robot, self._robot.state, self._mount
        slots, anchors = self._landmarks.slots[rows], self._landmarks.anchors[rows]
        state.define_stretch(np.append(np.where(anchors == NO_ANCHOR, slots, anchors), 0))
        problem = (state.mean, state.covariance, state.kinds, mount, slots, anchors, trust, basis)
        indices, jacobian, residual = relinearise(*problem, measured, noises, 0)
        projected = project(state.covariance, indices, jacobian)
        whiten = whitener(projected, noises)

        earlier, self._effort = self._effort, robot.odometer + METRES_PER_RADIAN * robot.turned
        effort = self._effort - earlier
        if robot.jolted is None:  # a jolt says nothing of how the wheels usually slip
            noise.learn_slip(
                robot.slip, self._configured_slip, self._windows, effort,
                state.mean[YAW], jacobian, whiten, residual,
            )  # fmt: skip
        if self.line_variance:
            self.line_variance = noise.learn_line_variance(self.line_variance, whiten, residual)
        if self._landmarks.records["named"][rows[0]]:
            noises = noises + self._excess(rows, residual, projected.diagonal() + noises)
        state.update(*relinearise(*problem, measured, noises, ITERATIONS), noises, invariant=True)

        left = linearise(state.mean, mount, slots, anchors)[0] - measured
        weights = 1 / noises
        variance = 1 / weights.sum()
        heading = state.mean[YAW] + wrap(left) @ weights * variance
        self._delay.note(stamp, heading, variance, robot.slip[YAW] * effort[YAW])

    def _excess(self, rows: Indices, residual: Vector, expected: Vector) -> Vector:
        """The variance that brings each outlier back to the gate.

        A hard gate would shut out for good the very sightings that could mend a bad pose.
        """
        excess = np.maximum(residual**2 / OUTLIER - expected, 0.0)
        persistence = self._landmarks.records["persistence"]
        persistence[rows] = np.where(excess > 0, persistence[rows] - 1, CONTRADICTIONS)
        if outliers := int(np.count_nonzero(excess)):
            self._rejected["bearings.outlier"] += outliers
        return excess
