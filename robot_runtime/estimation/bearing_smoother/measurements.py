"""The measurements of a stretch of the history, laid out for a bundle."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.bearing_bias import bias_jacobians
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.bearing_smoother.factors import MEASURED
from robot_runtime.estimation.bearing_smoother.history import (
    BEARING,
    FRAME,
    INVERSE_RADIUS,
    POSE,
    SWAY,
    TILT,
    VARIANCE,
    BearingHistory,
)
from robot_runtime.estimation.bearing_smoother.increments import (
    WHITENER,
    YAW,
    X,
    integrate_increments,
    motions,
)
from robot_runtime.estimation.bearing_smoother.inverse_depth import (
    LANDMARK,
    guess_rays,
    sensor_poses,
)
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.geometry.se2 import wrap


class WindowMeasurements:
    """The frames from the one numbered `first` on, with the fields that `PlanarBundle` takes.

    The `known` landmarks come first. If they are given, they stand for the first frame's own
    observations. The keyframes are the first frame, the last, and those with observations: in a
    long run every second, or third, or as few as the bounds allow.
    """

    def __init__(
        self,
        history: BearingHistory,
        sensor: BearingSensor,
        first: int,
        known: Indices | None = None,
        mast_height: float = 0.0,
    ) -> None:
        self.frames = history.frames_from(first)
        self._odometry = history.odometry.rows
        self._max_range = sensor.max_range

        rows, ids = history.observations_from(first if known is None else first + 1)
        frames = rows[:, FRAME].astype(np.int64) - first
        observing = np.unique(frames)
        stride = 1 + max(
            len(observing) // PARAMETERS.max_keyframes, len(rows) // PARAMETERS.max_observations
        )
        if stride > 1:
            observing = observing[::stride]
            kept = np.isin(frames, observing)
            rows, ids, frames = rows[kept], ids[kept], frames[kept]
        self.keyframes: Indices = np.union1d(observing, [0, len(self.frames) - 1])

        self.ids: Indices = np.unique(ids)
        if known is not None:
            self.ids = np.append(known, np.setdiff1d(self.ids, known))
        self.pairs = np.column_stack([self.keyframes.searchsorted(frames), self.indices_of(ids)])

        self.mount = np.array(sensor.position, np.float64)
        if mast_height:
            self.mount = self.mount - mast_height * self.frames[self.keyframes, SWAY]
        columns = [rows[:, BEARING], rows[:, VARIANCE] ** -0.5]
        if sensor.sees_edges:
            seen = rows[:, BEARING].copy(), rows[:, INVERSE_RADIUS].copy()
            columns.append(bias_jacobians(*seen, self.frames[frames, TILT].copy()))
        self.bearings: Matrix = np.ascontiguousarray(np.column_stack(columns))

    def indices_of(self, ids: Indices) -> Indices:
        """The index of each of these landmarks in the bundle."""
        order = np.argsort(self.ids)
        return order[self.ids[order].searchsorted(ids)]

    def keyframe_poses(self) -> Matrix:
        """Their latest estimates in the history."""
        return self.frames[self.keyframes, POSE]

    def revise_keyframe_poses(self, poses: Matrix) -> None:
        self.frames[self.keyframes, POSE] = poses

    def increments(self, calibration: Vector, slip: Vector, delay_sigma: float = 0.0) -> Matrix:
        return integrate_increments(
            self.frames, self.keyframes, self._odometry, calibration, slip, delay_sigma
        )

    def guess_landmarks(self, poses: Matrix) -> tuple[Matrix, Indices]:
        """A first guess at the landmarks from these keyframe poses, and each one's host."""
        order = np.argsort(self.pairs[:, LANDMARK], kind="stable")
        sensors = sensor_poses(poses, self.mount)
        measured = self.bearings[:, MEASURED].copy()
        return guess_rays(sensors, self.pairs, measured, order, len(self.ids), self._max_range)

    def interpolate(self, poses: Matrix, calibration: Vector, slip: Vector) -> Matrix:
        """A pose for every frame: the odometry between these keyframe poses, bent to meet them."""
        if len(self.keyframes) == len(self.frames):
            return poses
        every = np.arange(len(self.frames))
        increments = integrate_increments(
            self.frames, every, self._odometry, calibration, slip, 0.0
        )
        steps = np.vstack([np.zeros(3), motions(increments, calibration)])
        whiteners = increments[:, WHITENER:].reshape(-1, 3, 3)
        variances = np.vstack([np.zeros(3), whiteners.diagonal(axis1=1, axis2=2) ** -2])

        reported = np.diff(np.cumsum(steps[:, YAW])[self.keyframes])
        turns = reported + wrap(np.diff(poses[:, YAW]) - reported)
        headings = np.cumsum(np.append(poses[0, YAW], turns))
        yaws = self._sum_through(headings, steps[:, YAW], variances[:, YAW])
        moves = steps[:, :2] @ [1, 1j] * np.exp(1j * (yaws - steps[:, YAW]))
        positions = self._sum_through(poses[:, :2] @ [1, 1j], moves, variances[:, X])
        return np.column_stack([positions.real, positions.imag, yaws])

    def _sum_through(self, at_keyframes: Vector, changes: Vector, variances: Vector) -> Vector:
        """The running sum of `changes`, with its errors shared out as their variance grows."""
        before = (self.keyframes.searchsorted(np.arange(len(changes))) - 1).clip(0)
        start, end = self.keyframes[before], self.keyframes[before + 1]
        total, variance = np.cumsum(changes), np.cumsum(variances)
        share = (variance - variance[start]) / (variance[end] - variance[start])
        errors = at_keyframes - total[self.keyframes]
        return np.asarray(total + errors[before] * (1 - share) + errors[before + 1] * share)
