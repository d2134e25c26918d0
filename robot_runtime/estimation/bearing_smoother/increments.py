"""The wheels' motion from each key frame to the next, as one measurement."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector, inlined, kernel
from robot_runtime.estimation.bearing_smoother.history import JOLT, SKIPPED, STAMP
from robot_runtime.estimation.motion.odometry_buffer import row_at
from robot_runtime.estimation.motion.wheels import (
    GENTLE,
    ROBOT_SIZE,
    SHARPEST,
    TURN_SCALE,
    integrate,
)
from robot_runtime.geometry.se2 import Triple, between, compose

# The smoother's calibration: the filter's four terms for the wheels, the delay, and the lens.
DELAY, WHEEL_TERMS, CALIBRATION = 4, 5, 10
# A leg has three rows, for x, y and yaw. Its columns are the motion at a calibration of zero, its
# Jacobian in the wheels' terms, and the whitener of its noise.
MOTION, JACOBIAN, WHITENER, INCREMENT_COLUMNS = 0, 1, 6, 9
STILL = 1e-4**2  # variance of a leg without motion
HALF_RATE_WINDOW = 0.1  # s
RUNS, CLEAR_RUN = (8, 24), 5.0  # legs, and deviations of their sum
LOOSENING = 0.05  # of the weight along x that a spinning leg keeps


@inlined
def _rate(wheels: Matrix, time: float, calibration: Vector) -> Triple:
    """Centred, so that its noise is not correlated with that of the legs on either side."""
    before, after = row_at(wheels, time - HALF_RATE_WINDOW), row_at(wheels, time + HALF_RATE_WINDOW)
    forward, sideways, turn = between(before[1:4], after[1:4])
    span = 2 * HALF_RATE_WINDOW
    forward, sideways = forward / span, sideways / span
    # As the robot drives it: slowed by the turn, and at an angle to its forward.
    scale, drift, crab, slowing = calibration[:DELAY]
    kept = math.exp(-slowing * (min(abs(turn) / span, SHARPEST) - GENTLE))
    ahead, aside, _ = compose((0.0, 0.0, crab - turn / 2), (forward, sideways, 0.0))
    return kept * ahead, kept * aside, (1 + scale) * turn / span + drift * forward


@inlined
def _extend(leg: Matrix, pose: Triple, step: Triple, slopes: Matrix, noise: Matrix) -> Triple:
    """Add a step, given in the robot's frame. The leg's covariance stands in its WHITENER."""
    end, cos, sin = compose(pose, step), math.cos(pose[2]), math.sin(pose[2])
    lever = (pose[1] - end[1], end[0] - pose[0], 0.0)
    turned = ((cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0))
    for r in range(2):
        for c in range(JACOBIAN, INCREMENT_COLUMNS):
            leg[r, c] += lever[r] * leg[2, c]
    for r in range(3):
        for c in range(3):
            leg[r, WHITENER + c] += lever[c] * leg[r, WHITENER + 2]
            for a in range(3):
                for b in range(3):
                    leg[r, WHITENER + c] += turned[r][a] * noise[a, b] * turned[c][b]
        for c in range(DELAY):
            for a in range(3):
                leg[r, JACOBIAN + c] += turned[r][a] * slopes[a, TURN_SCALE + c]
    return end


@inlined
def _whiten(leg: Matrix) -> None:
    """Replace the covariance by the inverse of its Cholesky factor."""
    w = WHITENER
    xx = math.sqrt(leg[0, w] + STILL)
    yx, tx = leg[1, w] / xx, leg[2, w] / xx
    yy = math.sqrt(leg[1, w + 1] + STILL - yx * yx)
    ty = (leg[2, w + 1] - tx * yx) / yy
    tt = math.sqrt(leg[2, w + 2] + STILL - tx * tx - ty * ty)
    leg[0, w], leg[0, w + 1], leg[0, w + 2] = 1 / xx, 0.0, 0.0
    leg[1, w], leg[1, w + 1], leg[1, w + 2] = -yx / (xx * yy), 1 / yy, 0.0
    leg[2, w] = (yx * ty - yy * tx) / (xx * yy * tt)
    leg[2, w + 1], leg[2, w + 2] = -ty / (yy * tt), 1 / tt


@kernel
def integrate_increments(
    frames: Matrix, keys: Indices, wheels: Matrix, calibration: Vector, slip: Vector,
    delay_sigma: float,
) -> Matrix:  # fmt: skip
    """The legs between these frames, linearised at `calibration`."""
    legs, head, start = (
        np.zeros((3 * (keys.size - 1), INCREMENT_COLUMNS)),
        np.zeros(ROBOT_SIZE),
        np.empty(5),
    )
    for term in range(DELAY):
        head[TURN_SCALE + term] = calibration[term]
    delay = calibration[DELAY]
    last_rate = _rate(wheels, frames[keys[0], STAMP] - delay, calibration)
    for k in range(keys.size - 1):
        leg, pose = legs[3 * k : 3 * k + 3], (0.0, 0.0, 0.0)
        for index in range(keys[k] + 1, keys[k + 1] + 1):
            frame = frames[index]
            for column, value in enumerate(row_at(wheels, frames[index - 1, STAMP] - delay)):
                start[column] = value
            until = start[0] if frame[SKIPPED] else frame[STAMP] - delay
            step, slopes, noise, _ = integrate(head, slip, wheels, start, until)
            for r in range(3):
                for c in range(3):
                    noise[r, c] += frame[JOLT + 3 * r + c]
            pose = _extend(leg, pose, (step[0], step[1], step[2]), slopes, noise)
        # A longer delay takes both ends of the leg from earlier on the wheels' path.
        rate = _rate(wheels, frames[keys[k + 1], STAMP] - delay, calibration)
        east, north, _ = compose((0.0, 0.0, pose[2]), rate)
        leg[0, JACOBIAN + DELAY] = last_rate[0] - last_rate[2] * pose[1] - east
        leg[1, JACOBIAN + DELAY] = last_rate[1] + last_rate[2] * pose[0] - north
        leg[2, JACOBIAN + DELAY] = last_rate[2] - rate[2]
        leg[2, WHITENER + 2] += (delay_sigma * leg[2, JACOBIAN + DELAY]) ** 2
        last_rate, began = rate, frames[keys[k], STAMP] - delay
        elapsed = frames[keys[k + 1], STAMP] - delay - began
        if leg[2, JACOBIAN] ** 2 < 9 * leg[2, WHITENER + 2] and elapsed < 4 * HALF_RATE_WINDOW:
            # A reported turn that is mostly noise would teach that the robot never turns.
            # The turn just before it is as large, and has other noise.
            leg[2, JACOBIAN] = _rate(wheels, began - HALF_RATE_WINDOW, 0 * calibration)[2] * elapsed
        if frames[keys[k + 1], SKIPPED]:
            leg[:, JACOBIAN:WHITENER] = 0.0
        _whiten(leg)
        for r in range(3):
            leg[r, MOTION] = pose[r]
            for term in range(WHEEL_TERMS):
                leg[r, MOTION] -= leg[r, JACOBIAN + term] * calibration[term]
    return legs


def motions(legs: Matrix, calibration: Vector) -> Matrix:
    """Each leg's x, y and yaw."""
    moved = legs[:, MOTION] + legs[:, JACOBIAN:WHITENER] @ calibration[:WHEEL_TERMS]
    return np.asarray(moved.reshape(-1, 3))


def lengthened(legs: Matrix, share: float) -> Matrix:
    longer = legs.reshape(-1, 3, INCREMENT_COLUMNS).copy()
    longer[:, :2, :WHITENER] *= 1 + share
    return longer.reshape(-1, INCREMENT_COLUMNS)


def find_wheelspin(residuals: Vector, loose: Vector, largest: float) -> Vector:
    """One for each leg in a run that errs the same way along x, given all the legs' residuals.

    Each of those legs may be too mild for the robust loss, while together they stretch the map.
    Those that were `loose` are judged afresh, and none counts for more than `largest`.
    """
    forward = (residuals[::3] / np.where(loose > 0, LOOSENING, 1.0)).clip(-largest, largest)
    found = np.zeros(len(forward))
    for length in RUNS:
        if length <= len(forward):
            sums = np.convolve(forward, np.ones(length), "valid")
            # What all legs share is an error of scale, and only the wheels can mend that.
            sums = np.abs(sums - np.median(sums))
            deviation = max(math.sqrt(length), 1.48 * float(np.median(sums)))
            found += np.convolve(sums > CLEAR_RUN * deviation, np.ones(length))
    return found.clip(0, 1)


def loosened(legs: Matrix, chosen: Vector) -> Matrix:
    looser = legs.reshape(-1, 3, INCREMENT_COLUMNS).copy()
    looser[chosen > 0, :, WHITENER] *= LOOSENING
    return looser.reshape(-1, INCREMENT_COLUMNS)
