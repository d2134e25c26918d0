"""The robot's part of the state, and how the wheels move it."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel
from robot_runtime.estimation.core.ekf import OTHER, POINT, YAW, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, row_at
from robot_runtime.geometry.se2 import Triple, between, chord_ratio, log

# The state begins with x, y, yaw and stretch, then what is learnt about the robot.
TURN_SCALE = 4  # true turn over reported turn, less one
DRIFT = 5  # rad of unreported turn per metre
CRAB = 6  # rad between the direction of travel and the sensor's forward
SLOWING = 7  # how much of its reported speed a turning robot loses: log, per rad/s
ROBOT_SIZE = 8
CALIBRATION_SIGMAS = {TURN_SCALE: 0.1, DRIFT: 0.02, CRAB: 0.05, SLOWING: 0.02}
# Few robots slow down in turns, and to allow for it costs the others some of their scale. So
# SLOWING is set free, with this deviation, only once the evidence puts it clearly above the least.
FREE_SLOWING, LEAST_SLOWING, CLEARLY = 1.0, 0.4, 2.0
# Turn rates in rad/s: the one at which the wheels' speed is right, and the most that still slows.
GENTLE, SHARPEST = 0.05, 1.0
# Floors and loads change, so they wander: variance per metre.
WANDER = {TURN_SCALE: 1e-3**2, DRIFT: 2e-4**2, CRAB: 2e-4**2}

# Variance per metre driven: forward, sideways, heading. A poor robot's, until it is learnt.
SLIP = np.array([0.03, 0.015, 0.06]) ** 2
METRES_PER_RADIAN = np.array([1.0, 1.0, 3.0])  # how much of each a turn brings
UNSEEN_MOTION = np.array([0.4, 0.1, 0.4]) ** 2  # variance per second without wheels
RATE_WINDOW = 0.2  # s

_HEAD_INDICES, _WANDER = np.arange(ROBOT_SIZE), tuple(WANDER.items())


@inlined
def _drive(
    pose: Vector, jacobian: Matrix, noise: Matrix, head: Vector, twist: Triple, variances: Vector,
    hurry: float,
) -> None:  # fmt: skip
    """Move along one arc, carrying the Jacobian and the noise so far."""
    turn = (1 + head[TURN_SCALE]) * twist[2] + head[DRIFT] * twist[0]
    heading = pose[2] + turn / 2 + head[CRAB]
    cos, sin, ratio = math.cos(heading), math.sin(heading), chord_ratio(turn)
    ratio *= math.exp(-head[SLOWING] * hurry)
    east = ratio * (cos * twist[0] - sin * twist[1])
    north = ratio * (sin * twist[0] + cos * twist[1])
    pose[0], pose[1], pose[2] = pose[0] + east, pose[1] + north, pose[2] + turn
    lever = (-north, east)
    for r in range(2):
        for c in range(ROBOT_SIZE):
            jacobian[r, c] += lever[r] * jacobian[2, c]
        jacobian[r, TURN_SCALE] += lever[r] * twist[2] / 2
        jacobian[r, DRIFT] += lever[r] * twist[0] / 2
        jacobian[r, CRAB] += lever[r]
        jacobian[r, SLOWING] -= hurry * (east, north)[r]
        for c in range(3):
            noise[r, c] += lever[r] * noise[2, c]
    jacobian[2, TURN_SCALE] += twist[2]
    jacobian[2, DRIFT] += twist[0]
    along, across, swing = (cos, sin, 0.0), (-sin, cos, 0.0), (-north / 2, east / 2, 1.0)
    for r in range(3):
        for c in range(2):
            noise[r, c] += noise[r, 2] * lever[c]
        for c in range(3):
            noise[r, c] += variances[0] * along[r] * along[c] + variances[1] * across[r] * across[c]
            noise[r, c] += variances[2] * swing[r] * swing[c]


@kernel
def integrate(
    head: Vector, slip: Vector, rows: Matrix, start: Vector, time: float
) -> tuple[Vector, Matrix, Matrix, Vector]:
    """Drive from the wheel row `start` to `time`.

    Returns the pose, its Jacobian in `head`, its noise, and the distance and turn covered.
    """
    pose, jacobian, noise = head[:3].copy(), np.zeros((3, ROBOT_SIZE)), np.zeros((3, 3))
    jacobian[0, 0] = jacobian[1, 1] = jacobian[2, 2] = 1
    covered, variances = np.zeros(2), np.empty(3)
    here, doubt, began = (start[1], start[2], start[3]), start[4], start[0]
    index = np.searchsorted(rows[:, 0], start[0], side="right")
    while True:
        last = index >= rows.shape[0] or rows[index, 0] >= time
        if last:
            _, x, y, yaw, doubted = row_at(rows, time)
        else:
            x, y, yaw, doubted = rows[index, 1], rows[index, 2], rows[index, 3], rows[index, 4]
        twist = log(between(here, (x, y, yaw)))
        distance, turn = math.hypot(twist[0], twist[1]), abs(twist[2])
        for axis in range(3):
            variances[axis] = slip[axis] * (distance + METRES_PER_RADIAN[axis] * turn)
            variances[axis] += UNSEEN_MOTION[axis] * max(doubted - doubt, 0.0)
        ended = time if last else rows[index, 0]
        hurry = min(turn / max(ended - began, 1e-3), SHARPEST) - GENTLE
        _drive(pose, jacobian, noise, head, twist, variances, hurry)
        covered[0], covered[1] = covered[0] + distance, covered[1] + turn
        if last:
            return pose, jacobian, noise, covered
        here, doubt, began, index = (x, y, yaw), doubted, ended, index + 1


@kernel
def _rates(rows: Matrix, time: float) -> Triple:
    """The wheels' mean twist per second just before `time`."""
    start = max(time - RATE_WINDOW, rows[0, 0])
    forward, sideways, turn = between(row_at(rows, start)[1:4], row_at(rows, time)[1:4])
    span = max(time - start, 1e-2)
    return forward / span, sideways / span, turn / span


@kernel
def _doubt_calibration(
    covariance: Matrix, jacobian: Matrix, noise: Matrix, rows: Matrix, began: float, time: float,
    distance: float, delay_sigma: float,
) -> None:  # fmt: skip
    """Adjust a leg's Jacobian and noise for a filter that learns from it."""
    before, after, elapsed = _rates(rows, began)[2], _rates(rows, time)[2], time - began
    if jacobian[YAW, TURN_SCALE] ** 2 < 9 * noise[YAW, YAW] and elapsed < 2 * RATE_WINDOW:
        # A reported turn that is mostly noise would teach that the robot never turns.
        # The turn just before it is as large, and has other noise.
        jacobian[YAW, TURN_SCALE] = before * elapsed
    # A wrong delay misplaces the start and the end of each turn.
    steps = max(RATE_WINDOW / elapsed, 1.0)
    noise[YAW, YAW] += min(steps, 10.0) * (delay_sigma * (after - before)) ** 2
    for index, variance in _WANDER:
        covariance[index, index] += variance * distance


@kernel
def _forecast(
    mean: Vector, covariance: Matrix, slip: Vector, rows: Matrix, start: Vector, time: float,
    delay_sigma: float,
) -> tuple[Vector, Matrix]:  # fmt: skip
    pose, jacobian, spread, _ = integrate(mean, slip, rows, start, time)
    speed, _, turn_rate = _rates(rows, time)
    rate = (speed * math.cos(pose[2]), speed * math.sin(pose[2]), turn_rate)
    for r in range(3):
        for c in range(3):
            spread[r, c] += delay_sigma**2 * rate[r] * rate[c]
            for a in range(ROBOT_SIZE):
                for b in range(ROBOT_SIZE):
                    spread[r, c] += jacobian[r, a] * covariance[a, b] * jacobian[c, b]
    return pose, spread


class WheelPredictor:
    """Keeps the head of a Gaussian at one instant of the wheels' path."""

    def __init__(self, state: Gaussian, path: OdometryBuffer, noise: float) -> None:
        self.state, self.path = state, path
        for kind in (POINT, *[OTHER] * 5):
            state.allocate(kind)
        self._calibrate = False
        self.slip = SLIP * noise**2
        self.row = np.array([-math.inf, 0.0, 0.0, 0.0, 0.0])  # the wheels at the state's instant
        self.odometer = 0.0
        self.turned = 0.0
        self.delay = path.delay  # by which the sensor's stamps are later than the wheels'
        self.delay_sigma = 0.0
        # What the wheels' path does not tell, gathered until the smoother takes it.
        self.jolted: Matrix | None = None
        self.skipped = False
        self.slows = False  # SLOWING is free

    def learn_calibration(self) -> None:
        """Let the filter estimate the wheels' turn scale, drift and crab from now on."""
        self._calibrate = True
        for index, sigma in CALIBRATION_SIGMAS.items():
            self.state.covariance[index, index] = sigma**2

    def advance(self, time: float) -> None:
        """Predict up to `time`, if that is later than now."""
        rows, began = self.path.rows, self.row.item(0)
        if time <= began:
            return
        pose, jacobian, noise, covered = integrate(self.state.mean, self.slip, rows, self.row, time)
        distance, turn = covered.tolist()
        if self._calibrate and math.isfinite(time - began):
            _doubt_calibration(
                self.state.covariance, jacobian, noise, rows, began, time, distance,
                self.delay_sigma,
            )  # fmt: skip
            if not self.slows and self._slowing_shows():
                self.slows = True
                self.state.covariance[SLOWING, SLOWING] += FREE_SLOWING**2
        self.state.assign(0, pose, _HEAD_INDICES, jacobian, noise)
        self.row[:] = row_at(rows, time)
        self.odometer += distance
        self.turned += turn

    def advance_to_stamp(self, stamp: float) -> None:
        """Predict up to when a frame with this stamp was really taken."""
        self.advance(stamp - self.delay)

    def set_delay(self, delay: float, sigma: float) -> None:
        """The state is the pose at the last frame, whose instant on the wheels' clock moves."""
        if delay != self.delay:
            self.row[:] = row_at(self.path.rows, self.row[0] + self.delay - delay)
        self.delay, self.delay_sigma = delay, sigma

    def jolt(self, covariance: Matrix) -> None:
        """The robot has moved in a way that the wheels do not tell, by this much."""
        self.state.covariance[:3, :3] += covariance
        self.jolted = covariance if self.jolted is None else self.jolted + covariance

    def skip(self, time: float) -> None:
        """Let the wheels' motion up to `time` go unused."""
        self.skipped = True
        if time > self.row[0]:
            self.row[:] = row_at(self.path.rows, time)

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        """The pose at `time` and its covariance. The state stays as it is."""
        state, rows = self.state, self.path.rows
        return _forecast(
            state.mean, state.covariance, self.slip, rows, self.row, time, self.delay_sigma
        )

    def calibration(self) -> dict[str, float]:
        mean = self.state.mean
        return {
            "turn_scale": self.path.turn_scale * (1 + float(mean[TURN_SCALE])),
            "drift_deg_per_m": math.degrees(mean[DRIFT]),
            "crab_deg": math.degrees(mean[CRAB]),
            "slowing_s_per_rad": float(mean[SLOWING]),
            "delay_ms": 1e3 * self.delay,
        }

    def _slowing_shows(self) -> bool:
        """Judged by the evidence alone: the estimate with its narrow prior taken out."""
        variance = max(float(self.state.covariance[SLOWING, SLOWING]), 1e-12)
        precision = max(1 / variance - CALIBRATION_SIGMAS[SLOWING] ** -2, FREE_SLOWING**-2)
        pull = float(self.state.mean[SLOWING]) / variance
        return pull > max(LEAST_SLOWING * precision, CLEARLY * math.sqrt(precision))
