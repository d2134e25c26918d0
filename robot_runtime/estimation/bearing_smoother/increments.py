"""Preintegrates the odometry from each keyframe to the next, as one measurement."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_ekf.bearing_bias import BIAS_TERMS
from robot_runtime.estimation.bearing_smoother.history import NOISE_START, SKIPPED, STAMP
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.motion.odometry_buffer import GYRO_VARIANCE, TIME, pose_in, row_at
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION_PARAMETERS
from robot_runtime.estimation.motion.wheels import (
    ROBOT_SIZE,
    TURN_SCALE,
    integrate,
    slowing_rate,
    turn_for_learning,
)
from robot_runtime.geometry.se2 import Triple, between, compose

# The smoother's calibration: the filter's four terms for the wheels, the delay, and the bias.
TURN_SCALE_TERM, DELAY, WHEEL_TERMS = 0, 4, 5
CALIBRATION = WHEEL_TERMS + BIAS_TERMS
# An increment has three rows. Its columns are the motion at a calibration of zero, its Jacobian in
# the wheels' terms, and the whitener of its noise.
X, Y, YAW = range(3)
MOTION, JACOBIAN, WHITENER, INCREMENT_COLUMNS = 0, 1, 6, 9
_BY_TURN_SCALE, _BY_DELAY = JACOBIAN + TURN_SCALE_TERM, JACOBIAN + DELAY
_HALF_WINDOW = MOTION_PARAMETERS.rate_window_s / 2
_SIGMAS_PER_MEDIAN = 1.48  # of a Gaussian's absolute values


@inlined
def _rates(odometry: Matrix, time: float, calibration: Vector) -> Triple:
    """The calibrated twist per second. It is centred on `time`, so that its noise is not correlated
    with the increments on either side."""
    before, after = row_at(odometry, time - _HALF_WINDOW), row_at(odometry, time + _HALF_WINDOW)
    forward, sideways, turn = between(pose_in(before), pose_in(after))
    span = 2 * _HALF_WINDOW
    forward, sideways = forward / span, sideways / span
    turn_scale, drift, crab, slowing = calibration[:DELAY]
    if after[GYRO_VARIANCE] > before[GYRO_VARIANCE]:
        turn_scale = drift = 0.0
    slowed = math.exp(-slowing * slowing_rate(abs(turn) / span))
    ahead, aside, _ = compose((0.0, 0.0, crab - turn / 2), (forward, sideways, 0.0))
    return slowed * ahead, slowed * aside, (1 + turn_scale) * turn / span + drift * forward


@inlined
def _extend(
    increment: Matrix, pose: Triple, step: Triple, jacobian: Matrix, noise: Matrix
) -> Triple:
    """Append a step, given in the robot's frame. The WHITENER columns still hold a covariance."""
    end = compose(pose, step)
    cos, sin = math.cos(pose[YAW]), math.sin(pose[YAW])
    by_yaw = (pose[Y] - end[Y], end[X] - pose[X], 0.0)
    rotation = ((cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0))
    for r in range(2):
        for c in range(JACOBIAN, INCREMENT_COLUMNS):
            increment[r, c] += by_yaw[r] * increment[YAW, c]
    for r in range(3):
        for c in range(3):
            increment[r, WHITENER + c] += by_yaw[c] * increment[r, WHITENER + YAW]
            for a in range(3):
                for b in range(3):
                    increment[r, WHITENER + c] += rotation[r][a] * noise[a, b] * rotation[c][b]
        for c in range(DELAY):
            for a in range(3):
                increment[r, JACOBIAN + c] += rotation[r][a] * jacobian[a, TURN_SCALE + c]
    return end


@inlined
def _integrate_frames(
    increment: Matrix, frames: Matrix, odometry: Matrix, robot: Vector, slip: Vector, delay: float,
    start: Vector,
) -> Triple:  # fmt: skip
    """The motion from the first of `frames` to the last. `start` is scratch for an odometry row."""
    pose = (0.0, 0.0, 0.0)
    for index in range(1, len(frames)):
        frame = frames[index]
        for column, value in enumerate(row_at(odometry, frames[index - 1, STAMP] - delay)):
            start[column] = value
        until = start[TIME] if frame[SKIPPED] else frame[STAMP] - delay
        step, jacobian, noise, _ = integrate(robot, slip, odometry, start, until)
        for r in range(3):
            for c in range(3):
                noise[r, c] += frame[NOISE_START + 3 * r + c]
        pose = _extend(increment, pose, (step[X], step[Y], step[YAW]), jacobian, noise)
    return pose


@inlined
def _whiten(block: Matrix) -> None:
    """Replace a 3 by 3 covariance by the inverse of its Cholesky factor."""
    floor = PARAMETERS.min_increment_variance
    xx = math.sqrt(block[X, X] + floor)
    yx, tx = block[Y, X] / xx, block[YAW, X] / xx
    yy = math.sqrt(block[Y, Y] + floor - yx * yx)
    ty = (block[YAW, Y] - tx * yx) / yy
    tt = math.sqrt(block[YAW, YAW] + floor - tx * tx - ty * ty)
    block[X, X], block[X, Y], block[X, YAW] = 1 / xx, 0.0, 0.0
    block[Y, X], block[Y, Y], block[Y, YAW] = -yx / (xx * yy), 1 / yy, 0.0
    block[YAW, X] = (yx * ty - yy * tx) / (xx * yy * tt)
    block[YAW, Y], block[YAW, YAW] = -ty / (yy * tt), 1 / tt


@kernel
def integrate_increments(
    frames: Matrix, keyframes: Indices, odometry: Matrix, calibration: Vector, slip: Vector,
    delay_sigma: float,
) -> Matrix:  # fmt: skip
    """The increments between the `keyframes` among these frames, linearised at `calibration`."""
    increments = np.zeros((3 * (keyframes.size - 1), INCREMENT_COLUMNS))
    scratch = np.empty(odometry.shape[1])
    robot = np.zeros(ROBOT_SIZE)
    for term in range(DELAY):
        robot[TURN_SCALE + term] = calibration[term]
    delay, uncalibrated = calibration[DELAY], 0 * calibration
    end_rates = _rates(odometry, frames[keyframes[0], STAMP] - delay, calibration)
    for k in range(keyframes.size - 1):
        increment = increments[3 * k : 3 * k + 3]
        span = frames[keyframes[k] : keyframes[k + 1] + 1]
        pose = _integrate_frames(increment, span, odometry, robot, slip, delay, scratch)

        # A longer delay takes both ends of the increment from earlier in the odometry.
        start, end = span[0, STAMP] - delay, span[-1, STAMP] - delay
        start_rates, end_rates = end_rates, _rates(odometry, end, calibration)
        east, north, _ = compose((0.0, 0.0, pose[YAW]), end_rates)
        increment[X, _BY_DELAY] = start_rates[X] - start_rates[YAW] * pose[Y] - east
        increment[Y, _BY_DELAY] = start_rates[Y] + start_rates[YAW] * pose[X] - north
        increment[YAW, _BY_DELAY] = start_rates[YAW] - end_rates[YAW]
        increment[YAW, WHITENER + YAW] += (delay_sigma * increment[YAW, _BY_DELAY]) ** 2

        turn, variance = increment[YAW, _BY_TURN_SCALE], increment[YAW, WHITENER + YAW]
        rate_before = _rates(odometry, start - _HALF_WINDOW, uncalibrated)[YAW]
        increment[YAW, _BY_TURN_SCALE] = turn_for_learning(
            odometry, start, end - start, turn, variance, rate_before
        )
        if span[-1, SKIPPED]:
            increment[:, JACOBIAN:WHITENER] = 0.0
        _whiten(increment[:, WHITENER:])
        for r in range(3):
            increment[r, MOTION] = pose[r]
            for term in range(WHEEL_TERMS):
                increment[r, MOTION] -= increment[r, JACOBIAN + term] * calibration[term]
    return increments


def motions(increments: Matrix, calibration: Vector) -> Matrix:
    """Each increment's x, y and yaw at this calibration."""
    change = increments[:, JACOBIAN:WHITENER] @ calibration[:WHEEL_TERMS]
    return np.asarray((increments[:, MOTION] + change).reshape(-1, 3))


def adjusted(increments: Matrix, shrinkage: float, spinning: Vector) -> Matrix:
    """Longer by the share `shrinkage`, and with less forward weight where the wheels spin."""
    result = increments.reshape(-1, 3, INCREMENT_COLUMNS).copy()
    result[:, :YAW, :WHITENER] *= 1 + shrinkage
    result[spinning > 0, :, WHITENER + X] *= PARAMETERS.wheelspin_weight
    return result.reshape(-1, INCREMENT_COLUMNS)


def find_wheelspin(residuals: Vector, spinning: Vector) -> Vector:
    """One for each increment in a run whose forward residuals have the same sign, or else zero.

    Each may be too mild for the robust kernel, while together they stretch the map. Those that
    were taken to be `spinning` are judged afresh, at their full weight.
    """
    forward = residuals[X::3] / np.where(spinning > 0, PARAMETERS.wheelspin_weight, 1.0)
    forward = forward.clip(-PARAMETERS.odometry_kernel_scale, PARAMETERS.odometry_kernel_scale)
    found = np.zeros(len(forward))
    for length in PARAMETERS.wheelspin_runs:
        if length <= len(forward):
            sums = np.convolve(forward, np.ones(length), "valid")
            # What all increments share is an error of scale, and only the wheels can mend that.
            sums = np.abs(sums - np.median(sums))
            sigma = max(math.sqrt(length), _SIGMAS_PER_MEDIAN * float(np.median(sums)))
            found += np.convolve(sums > PARAMETERS.wheelspin_sigmas * sigma, np.ones(length))
    return found.clip(0, 1)
