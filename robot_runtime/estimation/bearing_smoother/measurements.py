"""A stretch of the history, laid out for a bundle."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.bearing_bias import bias_jacobians
from robot_runtime.estimation.bearing_ekf.observations import BearingSensor
from robot_runtime.estimation.bearing_smoother.factors import MEASURED
from robot_runtime.estimation.bearing_smoother.history import (
    BEARING,
    LEVER,
    POSE,
    SEEN_IN,
    SWAY,
    TILT,
    VARIANCE,
    BearingHistory,
)
from robot_runtime.estimation.bearing_smoother.increments import (
    WHITENER,
    integrate_increments,
    motions,
)
from robot_runtime.estimation.bearing_smoother.inverse_depth import guess_rays, sensor_poses
from robot_runtime.geometry.se2 import wrap

MOST_KEYS, MOST_ROWS = 20_000, 400_000


class WindowMeasurements:
    """The frames from the one numbered `first` on.

    The `known` landmarks come first. If they are given, they stand for the first frame's own
    observations. The key frames are the first, the last, and those with observations: in a long
    run every second, or third, or as few as the bounds allow.
    """

    def __init__(
        self, history: BearingHistory, sensor: BearingSensor, first: int,
        known: Indices | None = None, mast_height: float = 0.0,
    ) -> None:  # fmt: skip
        self.frames, self._wheels = history.frames_from(first), history.wheels.rows
        self._reach, self.mount = sensor.max_range, np.array(sensor.position, np.float64)
        rows, ids = history.observations_from(first + (known is not None))
        seen_in = rows[:, SEEN_IN].astype(np.int64) - first
        sighted = np.unique(seen_in)
        if skipped := max(len(sighted) // MOST_KEYS, len(rows) // MOST_ROWS):
            sighted = sighted[:: skipped + 1]
            kept = np.isin(seen_in, sighted)
            rows, ids, seen_in = rows[kept], ids[kept], seen_in[kept]
        self.keys: Indices = np.union1d(sighted, [0, len(self.frames) - 1])
        if mast_height:
            self.mount = self.mount - mast_height * self.frames[self.keys, SWAY:POSE]
        self.ids: Indices = np.unique(ids)
        if known is not None:
            self.ids = np.append(known, np.setdiff1d(self.ids, known))
        order = np.argsort(self.ids)
        landmarks = order[self.ids[order].searchsorted(ids)]
        self.pairs = np.column_stack([self.keys.searchsorted(seen_in), landmarks])
        parts = [rows[:, BEARING], rows[:, VARIANCE] ** -0.5]
        if sensor.sees_edges:
            parts.append(
                bias_jacobians(
                    rows[:, BEARING].copy(),
                    rows[:, LEVER].copy(),
                    self.frames[seen_in, TILT:SWAY].copy(),
                )
            )
        self.bearings: Matrix = np.ascontiguousarray(np.column_stack(parts))

    def increments(self, calibration: Vector, slip: Vector, delay_sigma: float = 0.0) -> Matrix:
        return integrate_increments(
            self.frames, self.keys, self._wheels, calibration, slip, delay_sigma
        )

    def guess_landmarks(self, poses: Matrix) -> tuple[Matrix, Indices]:
        """From these key poses. Also returns the pose that hosts each."""
        order = np.argsort(self.pairs[:, 1], kind="stable")
        sensors, measured = sensor_poses(poses, self.mount), self.bearings[:, MEASURED].copy()
        return guess_rays(sensors, self.pairs, measured, order, len(self.ids), self._reach)

    def fill_in(self, poses: Matrix, calibration: Vector, slip: Vector) -> Matrix:
        """A pose for every frame: the wheels' way between these key poses, bent to meet them."""
        numbers = np.arange(len(self.frames))
        if len(self.keys) == len(numbers):
            return poses
        legs = integrate_increments(self.frames, numbers, self._wheels, calibration, slip, 0.0)
        steps = np.vstack([np.zeros(3), motions(legs, calibration)])
        before = (self.keys.searchsorted(numbers) - 1).clip(0)
        start, end = self.keys[before], self.keys[before + 1]

        def bent(changes: Vector, doubts: Vector, at_keys: Vector) -> Vector:
            """The error is shared out as the wheels' noise grows."""
            way, doubt = np.cumsum(changes), np.cumsum(doubts)
            share = (doubt - doubt[start]) / (doubt[end] - doubt[start])
            errors = at_keys - way[self.keys]
            return np.asarray(way + errors[before] * (1 - share) + errors[before + 1] * share)

        whiteners = legs[:, WHITENER:].reshape(-1, 3, 3)
        doubts = np.vstack([np.zeros(3), whiteners.diagonal(axis1=1, axis2=2) ** -2])
        turns = np.diff(np.cumsum(steps[:, 2])[self.keys])
        headings = np.cumsum(np.append(poses[0, 2], turns + wrap(np.diff(poses[:, 2]) - turns)))
        yaw = bent(steps[:, 2], doubts[:, 2], headings)
        moves = steps[:, :2] @ [1, 1j] * np.exp(1j * (yaw - steps[:, 2]))
        places = bent(moves, doubts[:, 0], poses[:, :2] @ [1, 1j])
        return np.column_stack([places.real, places.imag, yaw])
