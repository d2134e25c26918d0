"""Fits the camera's mounting and the wheels to the lines of a drive, by bundle adjustment.

Each stretch has its own camera poses and lines, which are eliminated; only the calibration is
shared. The wheels are regressed on the camera, which is far finer: the other way round, their
noise would shrink the turn scale and pass for evidence of the delay.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from robot_runtime.calibration.drive.tracks import (
    ANGLE,
    CENTRE_JACOBIAN,
    FRAME,
    TRACK,
    VARIANCE,
    Stretch,
)
from robot_runtime.compiled import Indices, Matrix, Vector

# The calibration. TURN is the reported turn over the true; DRIFT is in radians per metre.
FORWARD, COLUMN, ROW, SKEW, ASPECT, AHEAD, LEFT, TURN, DRIFT, DELAY, TERMS = range(11)
SEEN = 5  # the terms that a bearing depends on
PRIOR_SIGMAS = np.array([3.0, 2.0, 2.0, 0.003, 0.003, 0.7, 0.7, 2.0, 0.03, 0.2])
LONGEST_STEPS = np.array([0.2, 2.0, 2.0, 0.01, 0.01, 0.3, 0.3, 1.0, 0.1, 0.05])
INVERSE_DEPTH, INVERSE_DEPTH_SIGMA = 0.3, 2.0  # of a line, per metre
SLIP = np.array([0.02, 0.012, 0.025])  # forward, sideways and heading, per √m of travel
LEAST_TRAVEL, METRES_PER_RADIAN = 0.01, np.array([1.0, 1.0, 3.0])
# Smaller than these, the camera's turn and changes of speed and turn rate are its own noise.
LEAST_TURN, LEAST_CHANGES = 0.003, np.array([0.05, math.inf, 0.02])
FIRST_EXTRA_SIGMA, LEAST_EXTRA_SIGMA, KERNEL_SCALE = 0.01, 3e-4, 2.5  # radians, and deviations
ROUGH_ROUNDS, ROUNDS = 8, 18


@dataclass(frozen=True, slots=True, eq=False)
class DriveFit:
    """The calibration that a drive gives, and how well it fits."""

    values: Vector
    sigmas: Vector
    residuals: Vector  # of all bearings
    inlier_share: float  # the share of them within three deviations
    inverse_depth: float  # of the median line
    turns: list[Matrix]  # for each stretch: stamps, and the turn rates of camera and wheels


class StretchBundle:
    """One stretch. A pose is the camera's x and y and the robot's heading; a line is a direction
    and an inverse distance from where it was first seen."""

    def __init__(self, stretch: Stretch, handedness: int, values: Vector) -> None:
        self._stretch = stretch
        self._handedness = handedness
        observations = stretch.observations
        self.frames, self.tracks = observations[:, [FRAME, TRACK]].astype(np.int64).T
        angles, centre_jacobians = observations[:, ANGLE], observations[:, CENTRE_JACOBIAN]
        bends = [
            -np.ones(len(angles)),
            centre_jacobians * np.sin(angles),
            -centre_jacobians * np.cos(angles),
        ]
        self.basis = handedness * np.column_stack([*bends, np.cos(2 * angles), np.sin(2 * angles)])
        headings = -handedness * stretch.turned
        steps = self._wheel_steps(values[DELAY])[0]
        middles = np.exp(0.5j * (headings[1:] + headings[:-1]))
        positions = np.append(0, np.cumsum((steps[:, 0] + 1j * steps[:, 1]) * middles))
        positions += complex(values[AHEAD], values[LEFT]) * np.exp(1j * headings)
        self.extra_sigma = FIRST_EXTRA_SIGMA  # added to each bearing's own deviation
        self.poses = np.column_stack([positions.real, positions.imag, headings])
        firsts = np.unique(self.tracks, return_index=True)[1]
        self._anchors = self.poses[self.frames[firsts], :2]
        directions = (headings[self.frames] + self._bearings(values))[firsts]
        self.lines = np.column_stack([directions, np.full(len(firsts), INVERSE_DEPTH)])
        for _ in range(3):
            self.lines += self.linearise_bearings(values, self.extra_sigma, KERNEL_SCALE)[-1]

    def reduce(self, values: Vector, slip: Vector, kernel_scale: float) -> tuple[Matrix, Vector]:
        """The normal equations of the calibration, with poses and lines eliminated."""
        own, tracks = self.poses.size, self.tracks
        weights, by_pose, by_line, inverse, self._line_steps = self.linearise_bearings(
            values, self.extra_sigma, kernel_scale
        )
        columns = np.column_stack(
            [
                3 * self.frames[:, None] + np.arange(3),
                np.tile(own + np.arange(SEEN), (len(tracks), 1)),
            ]
        )
        jacobian = np.column_stack([by_pose, -self.basis])
        size = own + TERMS
        weighted = weights[:, None] * jacobian
        cells = (columns[:, :, None] * size + columns[:, None]).ravel()
        products = (weighted[:, :, None] * jacobian[:, None]).ravel()
        information = _summed(cells, products, size * size).reshape(size, size)
        right_side = -_summed(columns.ravel(), (weighted * self.residuals[:, None]).ravel(), size)
        cells = ((2 * tracks[:, None] + np.arange(2))[:, :, None] * size + columns[:, None]).ravel()
        products = (by_line[:, :, None] * weighted[:, None]).ravel()
        shared = _summed(cells, products, self.lines.size * size).reshape(-1, 2, size)
        self._line_gains = inverse @ shared
        information -= shared.reshape(-1, size).T @ self._line_gains.reshape(-1, size)
        right_side -= shared.reshape(-1, size).T @ self._line_steps.ravel()

        by_wheels, errors = self.linearise_wheels(values, slip, kernel_scale)
        information += by_wheels.T @ by_wheels
        right_side -= by_wheels.T @ errors
        # The first pose is held, and the others lightly, for frames that nothing else holds.
        held = information[:own, :own] + np.diag(np.where(np.arange(own) < 3, 1e9, 1.0))
        both = np.column_stack([information[:own, own:], right_side[:own]])
        self._pose_gains = cho_solve(cho_factor(held), both)
        left = information[own:, :own] @ self._pose_gains
        return information[own:, own:] - left[:, :-1], right_side[own:] - left[:, -1]

    def back_substitute(self, change: Vector) -> None:
        """Update poses and lines, given the calibration's `change` since `reduce`."""
        steps = self._pose_gains @ np.append(-change, 1.0)
        lines = self._line_steps - self._line_gains @ np.append(steps, change)
        self.poses += steps.reshape(-1, 3).clip(-0.3, 0.3)
        self.lines += lines.clip(-0.5, 0.5)
        self.extra_sigma = max(
            _deviation(self.residuals), 0.6 * self.extra_sigma, LEAST_EXTRA_SIGMA
        )

    def turn_rates(self, values: Vector) -> Matrix:
        stamps, (steps, known) = self._stretch.stamps, self._wheel_steps(values[DELAY])
        reported = np.where(known, steps[:, 2] + values[DRIFT] * steps[:, 0], np.nan)
        scale = 1 / values[TURN] if values[TURN] > 0.3 else 1.0  # a drive may not show it
        rates = np.array([np.diff(self.poses[:, 2]), scale * reported]) / np.diff(stamps)
        return np.column_stack([stamps[1:], *rates])

    def _bearings(self, values: Vector) -> Vector:
        return self._handedness * self._stretch.observations[:, ANGLE] + self.basis @ values[:SEEN]

    def linearise_bearings(
        self, values: Vector, extra_sigma: float, kernel_scale: float
    ) -> tuple[Matrix, ...]:
        """Each bearing's weight and Jacobians, and each line's covariance and step by itself."""
        tracks, poses = self.tracks, self.poses[self.frames]
        direction, inverse_depth = self.lines[tracks].T
        unit, base = np.exp(1j * direction), (self._anchors[tracks] - poses[:, :2]) @ [1, 1j]
        ray = unit + inverse_depth * base
        self.residuals = np.angle(ray * np.exp(-1j * (poses[:, 2] + self._bearings(values))))
        across = ray.conj() / np.maximum(np.abs(ray) ** 2, 1e-3)
        by_line = np.column_stack([(unit * across).real, (base * across).imag])
        by_pose = -np.column_stack(
            [inverse_depth * across.imag, inverse_depth * across.real, np.ones(len(ray))]
        )
        self.variances = self._stretch.observations[:, VARIANCE] + extra_sigma**2
        weights = (
            1 / self.variances / (1 + self.residuals**2 / (kernel_scale**2 * self.variances)) ** 1.5
        )
        information = np.tile(np.diag([1.0, INVERSE_DEPTH_SIGMA**-2]), (len(self.lines), 1, 1))
        right_side = np.outer(INVERSE_DEPTH - self.lines[:, 1], [0, INVERSE_DEPTH_SIGMA**-2])
        np.add.at(
            information, tracks, weights[:, None, None] * by_line[:, :, None] * by_line[:, None]
        )
        np.add.at(right_side, tracks, -(weights * self.residuals)[:, None] * by_line)
        inverse = np.linalg.inv(information)
        return weights, by_pose, by_line, inverse, (inverse @ right_side[:, :, None])[:, :, 0]

    def _wheel_steps(self, delay: float) -> tuple[Matrix, Vector]:
        """From frame to frame, in the axes half way round, and whether each was measured."""
        rows, times = self._stretch.wheels, self._stretch.stamps - delay
        x, y, yaw, guessed = (np.interp(times, rows[:, 0], column) for column in rows.T[1:5])
        steps = np.diff(x + 1j * y) * np.exp(-0.5j * (yaw[1:] + yaw[:-1]))
        known = (np.diff(guessed) == 0) & (times[:-1] >= rows[0, 0]) & (times[1:] <= rows[-1, 0])
        return np.column_stack([steps.real, steps.imag, np.diff(yaw)]), known

    def linearise_wheels(
        self, values: Vector, slip: Vector, kernel_scale: float
    ) -> tuple[Matrix, Vector]:
        """The whitened Jacobian and errors of the camera's steps against the wheels'."""
        steps, known = self._wheel_steps(values[DELAY])
        poses, stamps = self.poses, self._stretch.stamps
        intervals = np.arange(len(steps))
        turns, back = np.diff(poses[:, 2]), np.exp(-0.5j * (poses[1:, 2] + poses[:-1, 2]))
        moved, swing = np.diff(poses[:, :2] @ [1, 1j]) * back, 2j * np.sin(turns / 2)
        mount = complex(values[AHEAD], values[LEFT])
        axle = moved - swing * mount
        turned = values[TURN] * turns - values[DRIFT] * steps[:, 0]
        seen = np.column_stack([axle.real, axle.imag, turned])

        shifts = np.zeros((len(intervals), poses.size + TERMS), complex)
        headings, terms = np.zeros(shifts.shape), poses.size
        for end, way in enumerate((-1, 1)):
            first = 3 * (intervals + end)
            shifts[intervals, first], shifts[intervals, first + 1] = way * back, way * 1j * back
            shifts[intervals, first + 2] = -0.5j * moved - way * 1j * np.cos(turns / 2) * mount
            headings[intervals, first + 2] = way * values[TURN]
        clear = np.abs(turns) > LEAST_TURN
        shifts[:, terms + AHEAD], shifts[:, terms + LEFT] = -swing * clear, -1j * swing * clear
        headings[:, terms + TURN], headings[:, terms + DRIFT] = turns * clear, -steps[:, 0]
        jacobian = np.stack([shifts.real, shifts.imag, headings], axis=1)
        changes = np.gradient(seen / np.diff(stamps)[:, None], axis=0)
        changes[[0, -1]] = 0.0  # one-sided, so they would share the noise of their own interval
        jacobian[:, :, terms + DELAY] = changes * (np.abs(changes) > LEAST_CHANGES)

        travel = np.abs(steps[:, :1]) + np.abs(turns)[:, None] * METRES_PER_RADIAN + LEAST_TRAVEL
        errors = (seen - steps) / np.sqrt(travel)
        self.slips = errors[known & (travel[:, 2] > 2 * LEAST_TRAVEL)]
        scales = known[:, None] / slip / np.sqrt(1 + (errors / (kernel_scale * slip)) ** 2)
        jacobian *= (scales / np.sqrt(travel))[:, :, None]
        return jacobian.reshape(errors.size, -1), (errors * scales).ravel()


def first_forward(stretches: Sequence[Stretch]) -> float:
    """The image angle that lines move away from as the robot drives on."""
    candidates = np.radians(np.arange(0, 360, 2))
    scores = np.zeros(len(candidates))
    for stretch in stretches:
        observations = stretch.observations[
            np.argsort(stretch.observations[:, TRACK], kind="stable")
        ]
        frames, (times, x, y, yaw, *_) = observations[:, FRAME].astype(np.int64), stretch.wheels.T
        ahead = np.append(0, np.cumsum((np.diff(x + 1j * y) * np.exp(-1j * yaw[1:])).real))
        driven = np.diff(np.interp(stretch.stamps, times, ahead)[frames])
        flows = np.sin(np.diff(observations[:, ANGLE] - stretch.turned[frames]))
        votes = np.tanh(flows / 0.003) * driven * (np.diff(observations[:, TRACK]) == 0)
        scores += np.tanh(3 * np.sin(observations[1:, ANGLE] - candidates[:, None])) @ votes
    return float(candidates[scores.argmax()])


def adjust(stretches: Sequence[Stretch], handedness: int, start: Vector) -> DriveFit:
    """`handedness` is 1 if left is clockwise, or -1. `start` is also the mean of the priors."""
    # A spin gives its lines false depths while the camera is thought to be on the axle.
    rough = _gauss_newton(stretches, handedness, start, start, ROUGH_ROUNDS)
    return _gauss_newton(stretches, handedness, start, rough.values, ROUNDS)


def _gauss_newton(
    stretches: Sequence[Stretch], handedness: int, prior: Vector, start: Vector, rounds: int
) -> DriveFit:
    values, slip = start.copy(), SLIP.copy()
    bundles = [StretchBundle(stretch, handedness, values) for stretch in stretches]
    for number in range(rounds):
        kernel_scale = KERNEL_SCALE * max(3 - number / 3, 1)
        parts = [bundle.reduce(values, slip, kernel_scale) for bundle in bundles]
        right_sides = np.array([right_side for _, right_side in parts])
        covariance = np.linalg.inv(sum(part for part, _ in parts) + np.diag(PRIOR_SIGMAS**-2))
        change = covariance @ (right_sides.sum(axis=0) + (prior - values) / PRIOR_SIGMAS**2)
        change /= max(np.abs(change / LONGEST_STEPS).max(), 1.0)
        values += change
        for bundle in bundles:
            bundle.back_substitute(change)
        slips = np.concatenate([bundle.slips for bundle in bundles])
        if number > ROUGH_ROUNDS and len(slips) > 30:
            slip = np.maximum([1.2 * _deviation(axis) for axis in slips.T], SLIP / 3)
    # If the stretches scatter more than their noise explains, the deviations grow.
    scatter = (((right_sides - right_sides.mean(axis=0)) @ covariance) ** 2).sum(axis=0)
    residuals = np.concatenate([bundle.residuals for bundle in bundles])
    variances = np.concatenate([bundle.variances for bundle in bundles])
    return DriveFit(
        values,
        np.sqrt(np.maximum(covariance.diagonal(), scatter)),
        residuals,
        float((residuals**2 < 9 * variances).mean()),
        float(np.median(np.concatenate([bundle.lines[:, 1] for bundle in bundles]))),
        [bundle.turn_rates(values) for bundle in bundles],
    )


def _summed(cells: Indices, values: Vector, size: int) -> Vector:
    return np.asarray(np.bincount(cells, values, size), np.float64)


def _deviation(errors: Vector) -> float:
    return 1.48 * float(np.median(np.abs(errors)))
