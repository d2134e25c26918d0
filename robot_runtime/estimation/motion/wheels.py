"""The wheel model: odometry integrated under a calibration, with its Jacobian and its noise."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.core.ekf import OTHER, POINT, YAW, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import (
    BEFORE_START,
    GUESSED,
    GYRO_VARIANCE,
    TIME,
    OdometryBuffer,
    Row,
    first_row_from,
    pose_in,
    row_at,
    yaw_at,
)
from robot_runtime.estimation.motion.parameters import PARAMETERS
from robot_runtime.geometry.se2 import Triple, between, chord_ratio, log

# The robot's block of a state: x, y, yaw and the map's stretch, and then the calibration.
TURN_SCALE = 4  # true turn over reported turn, less one
DRIFT = 5  # rad of unreported turn per metre
CRAB = 6  # rad between the direction of travel and the sensor's forward
SLOWING = 7  # how much of its reported speed a turning robot loses: log, per rad/s
ROBOT_SIZE = 8
_ROBOT_INDICES = np.arange(ROBOT_SIZE)

# The parameters, by index in the state and as arrays.
CALIBRATION_SIGMAS = {
    TURN_SCALE: PARAMETERS.turn_scale_sigma,
    DRIFT: PARAMETERS.drift_sigma_rad_m,
    CRAB: PARAMETERS.crab_sigma_rad,
    SLOWING: PARAMETERS.slowing_sigma_s_rad,
}
CALIBRATION_WALK = {
    TURN_SCALE + term: sigma**2 for term, sigma in enumerate(PARAMETERS.calibration_walk)
}
METRES_PER_RADIAN = np.array(PARAMETERS.slip_metres_per_radian)


@inlined
def slowing_rate(turn_rate: float) -> float:
    """The turn rate that SLOWING multiplies."""
    limited = min(turn_rate, PARAMETERS.most_slowing_turn_rate_rad_s)
    return limited - PARAMETERS.unslowed_turn_rate_rad_s


@inlined
def adapted_slip(variance: float, configured: float, nis: float, rate: float) -> float:
    """One axis's slip variance, after an innovation whose normalised square is `nis`."""
    ratio = variance / configured * math.exp(rate * (min(nis, PARAMETERS.max_slip_nis) - 1))
    return configured * min(max(ratio, PARAMETERS.least_slip_ratio), PARAMETERS.most_slip_ratio)


class WheelSlip:
    """The wheels' noise as it is learnt: forward, sideways and heading `variances` per metre."""

    def __init__(self, wheel_noise: float) -> None:
        self.configured = PARAMETERS.slip_variances * wheel_noise**2
        self.variances = self.configured.copy()

    def learn(self, nis: Vector, rates: Vector | float) -> None:
        """From each axis's normalised innovation squared, which is 1 on average if it is right."""
        axes = np.broadcast(self.variances, self.configured, nis, rates)
        self.variances[:] = [adapted_slip(*axis) for axis in axes]


@borrowing
def _drive_arc(
    pose: Vector, jacobian: Matrix, noise: Matrix, robot: Vector, twist: Triple, variances: Vector,
    turn_rate: float, by_gyro: bool,
) -> None:  # fmt: skip
    """Move `pose` along one arc, and propagate the Jacobian and the noise so far."""
    # The turn scale and the drift are the wheels' errors, which a gyro's turn does not have.
    by_scale, by_drift = (0.0, 0.0) if by_gyro else (twist[2], twist[0])
    turn = twist[2] + robot[TURN_SCALE] * by_scale + robot[DRIFT] * by_drift
    heading = pose[2] + turn / 2 + robot[CRAB]
    cos, sin = math.cos(heading), math.sin(heading)
    ratio = chord_ratio(turn) * math.exp(-robot[SLOWING] * turn_rate)
    east = ratio * (cos * twist[0] - sin * twist[1])
    north = ratio * (sin * twist[0] + cos * twist[1])
    pose[0], pose[1], pose[2] = pose[0] + east, pose[1] + north, pose[2] + turn
    by_yaw = (-north, east)
    for r in range(2):
        for c in range(ROBOT_SIZE):
            jacobian[r, c] += by_yaw[r] * jacobian[2, c]
        jacobian[r, TURN_SCALE] += by_yaw[r] * by_scale / 2
        jacobian[r, DRIFT] += by_yaw[r] * by_drift / 2
        jacobian[r, CRAB] += by_yaw[r]
        jacobian[r, SLOWING] -= turn_rate * (east, north)[r]
        for c in range(3):
            noise[r, c] += by_yaw[r] * noise[2, c]
    jacobian[2, TURN_SCALE] += by_scale
    jacobian[2, DRIFT] += by_drift
    along, across, turning = (cos, sin, 0.0), (-sin, cos, 0.0), (-north / 2, east / 2, 1.0)
    for r in range(3):
        for c in range(2):
            noise[r, c] += noise[r, 2] * by_yaw[c]
        for c in range(3):
            noise[r, c] += variances[0] * along[r] * along[c] + variances[1] * across[r] * across[c]
            noise[r, c] += variances[2] * turning[r] * turning[c]


@inlined
def _as_row(row: Vector) -> Row:
    return row[0], row[1], row[2], row[3], row[4], row[5]


@borrowing
def _turn_rate(rows: Matrix, start: float, end: float) -> float:
    """Of a step. A short one is widened to a window, since its stamps may have bunched up."""
    if rows.shape[0] < 2 or not math.isfinite(start):
        return 0.0
    span = max(end - start, PARAMETERS.rate_window_s / 2)
    end = min((start + end + span) / 2, max(end, rows[-1, TIME]))  # centred, as far as rows reach
    return abs(yaw_at(rows, end) - yaw_at(rows, max(end - span, rows[0, TIME]))) / span


@kernel
def integrate(
    robot: Vector, slip: Vector, rows: Matrix, start: Vector, time: float
) -> tuple[Vector, Matrix, Matrix, Vector]:
    """Drive the robot's block of a state from the odometry row `start` to `time`.

    Returns the pose, its Jacobian in `robot`, its noise, and the distance and turn covered.
    """
    pose, jacobian, noise = np.empty(3), np.zeros((3, ROBOT_SIZE)), np.zeros((3, 3))
    pose[0], pose[1], pose[2] = robot[0], robot[1], robot[2]
    jacobian[0, 0] = jacobian[1, 1] = jacobian[2, 2] = 1
    covered, variances = np.zeros(2), np.empty(3)
    previous = _as_row(start)
    index = first_row_from(rows, start[TIME])
    index += index < rows.shape[0] and rows[index, TIME] == start[TIME]
    while True:
        last = index >= rows.shape[0] or rows[index, TIME] >= time
        row = row_at(rows, time) if last else _as_row(rows[index])
        twist = log(between(pose_in(previous), pose_in(row)))
        distance, turn = math.hypot(twist[0], twist[1]), abs(twist[2])
        guessed = max(row[GUESSED] - previous[GUESSED], 0.0)
        for axis in range(3):
            variances[axis] = slip[axis] * (distance + METRES_PER_RADIAN[axis] * turn)
            variances[axis] += PARAMETERS.guessed_motion_variances[axis] * guessed
        by_gyro = row[GYRO_VARIANCE] > previous[GYRO_VARIANCE]
        if by_gyro:
            variances[2] = row[GYRO_VARIANCE] - previous[GYRO_VARIANCE]
        turn_rate = slowing_rate(_turn_rate(rows, previous[TIME], row[TIME]))
        _drive_arc(pose, jacobian, noise, robot, twist, variances, turn_rate, by_gyro)
        covered[0] += distance
        covered[1] += turn
        if last:
            return pose, jacobian, noise, covered
        previous = row
        index += 1


@inlined
def _rates_before(rows: Matrix, time: float) -> Triple:
    """The wheels' mean twist per second just before `time`."""
    start = max(time - PARAMETERS.rate_window_s, rows[0, TIME])
    forward, sideways, turn = between(pose_in(row_at(rows, start)), pose_in(row_at(rows, time)))
    span = max(time - start, 1e-2)
    return forward / span, sideways / span, turn / span


@inlined
def turn_for_learning(
    rows: Matrix, start: float, seconds: float, turn: float, variance: float, rate_before: float
) -> float:  # fmt: skip
    """The Jacobian in the turn scale of a `turn` with this `variance`, made from `start` on.

    A reported turn that is mostly noise would teach that the robot never turns. The turn just
    before it is as large and has other noise, so it stands in. On a straight neither does.
    """
    if turn == 0:
        return turn
    end = start + seconds
    earlier = max(min(end - PARAMETERS.straight_window_s, start), rows[0, TIME])
    if abs(yaw_at(rows, end) - yaw_at(rows, earlier)) < PARAMETERS.straight_rad:
        return 0.0
    mostly_noise = turn**2 < 9 * variance and seconds < 2 * PARAMETERS.rate_window_s
    return rate_before * seconds if mostly_noise else turn


@kernel
def _prepare_for_learning(
    covariance: Matrix, jacobian: Matrix, noise: Matrix, rows: Matrix, start: float, time: float,
    distance: float, delay_sigma: float,
) -> None:  # fmt: skip
    """Adjust an increment's Jacobian and noise, and let the calibration in `covariance` walk."""
    window, elapsed = PARAMETERS.rate_window_s, time - start
    turn_rate_before, turn_rate = _rates_before(rows, start)[2], _rates_before(rows, time)[2]
    turn = jacobian[YAW, TURN_SCALE]
    jacobian[YAW, TURN_SCALE] = turn_for_learning(
        rows, start, elapsed, turn, noise[YAW, YAW], turn_rate_before
    )
    # A wrong delay misplaces the start and the end of each turn, for all steps of one window.
    steps = min(max(window / elapsed, 1.0), 10.0)
    noise[YAW, YAW] += steps * (delay_sigma * (turn_rate - turn_rate_before)) ** 2
    for term, sigma in enumerate(PARAMETERS.calibration_walk):
        covariance[TURN_SCALE + term, TURN_SCALE + term] += sigma**2 * distance


@kernel
def _forecast(
    mean: Vector, covariance: Matrix, slip: Vector, rows: Matrix, start: Vector, time: float,
    delay_sigma: float,
) -> tuple[Vector, Matrix]:  # fmt: skip
    pose, jacobian, predicted, _ = integrate(mean, slip, rows, start, time)
    speed, _, turn_rate = _rates_before(rows, time)
    rate = (speed * math.cos(pose[2]), speed * math.sin(pose[2]), turn_rate)
    for r in range(3):
        for c in range(3):
            predicted[r, c] += delay_sigma**2 * rate[r] * rate[c]
            for a in range(ROBOT_SIZE):
                for b in range(ROBOT_SIZE):
                    predicted[r, c] += jacobian[r, a] * covariance[a, b] * jacobian[c, b]
    return pose, predicted


class WheelPredictor:
    """The prediction step of a planar EKF, whose state begins with the robot's block."""

    def __init__(self, state: Gaussian, odometry: OdometryBuffer, noise: float) -> None:
        self.state = state
        self.odometry = odometry
        for kind in (POINT, *[OTHER] * 5):
            state.allocate(kind)
        self.wheel_slip = WheelSlip(noise)
        self.row = np.array(BEFORE_START)  # the odometry at the state's instant
        self.odometer = 0.0  # metres driven
        self.turned = 0.0  # radians, either way
        self.delay = odometry.delay  # by which the sensor's stamps are later than the wheels'
        self.delay_sigma = 0.0
        # What the odometry does not tell, gathered until the smoother takes it.
        self.added_noise: Matrix | None = None
        self.skipped = False
        self.slows = False  # the prior of SLOWING has been widened
        self._learns_calibration = False

    @property
    def time(self) -> float:
        """The state's instant, on the odometry's clock."""
        return float(self.row.item(TIME))

    @property
    def slip(self) -> Vector:
        """Forward, sideways and heading variances per metre."""
        return self.wheel_slip.variances

    def learn_calibration(self) -> None:
        """Let the filter estimate the wheels' turn scale, drift and crab from now on."""
        self._learns_calibration = True
        for index, sigma in CALIBRATION_SIGMAS.items():
            self.state.covariance[index, index] = sigma**2

    def advance(self, time: float) -> None:
        """Predict up to `time`, if that is later than now."""
        rows, start = self.odometry.rows, self.time
        if time <= start:
            return
        if (gyro := self.odometry.gyro) and (heading_slip := gyro.heading_slip()):
            self.slip[YAW] = heading_slip  # the filter's innovations no longer show it
        pose, jacobian, noise, covered = integrate(self.state.mean, self.slip, rows, self.row, time)
        distance, turn = covered.tolist()
        if self._learns_calibration and math.isfinite(time - start):
            covariance = self.state.covariance
            _prepare_for_learning(
                covariance, jacobian, noise, rows, start, time, distance, self.delay_sigma
            )
            if not self.slows and self._slowing_is_evident():
                self.slows = True
                covariance[SLOWING, SLOWING] += PARAMETERS.free_slowing_sigma_s_rad**2
        self.state.assign(0, pose, _ROBOT_INDICES, jacobian, noise)
        self.row[:] = row_at(rows, time)
        self.odometer += distance
        self.turned += turn

    def advance_to_stamp(self, stamp: float) -> None:
        """Predict up to when a frame with this stamp was really taken."""
        self.advance(stamp - self.delay)

    def set_delay(self, delay: float, sigma: float) -> None:
        """The state is the pose at the last frame, whose instant on the wheels' clock moves."""
        if delay != self.delay:
            self.row[:] = row_at(self.odometry.rows, self.time + self.delay - delay)
        self.delay, self.delay_sigma = delay, sigma

    def add_process_noise(self, covariance: Matrix) -> None:
        """For motion that the wheels do not report."""
        self.state.covariance[:3, :3] += covariance
        self.added_noise = covariance if self.added_noise is None else self.added_noise + covariance

    def forget_corrections(self) -> None:
        """The smoother has recorded the added noise and the skipped motion."""
        self.added_noise = None
        self.skipped = False

    def skip(self, time: float) -> None:
        """Let the wheels' motion up to `time` go unused."""
        self.skipped = True
        if time > self.time:
            self.row[:] = row_at(self.odometry.rows, time)

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        """The pose at `time` and its covariance. The state stays as it is."""
        state, rows = self.state, self.odometry.rows
        return _forecast(
            state.mean, state.covariance, self.slip, rows, self.row, time, self.delay_sigma
        )

    def calibration(self) -> dict[str, float]:
        mean = self.state.mean
        return {
            "turn_scale": self.odometry.turn_scale * (1 + float(mean[TURN_SCALE])),
            "drift_deg_per_m": math.degrees(mean[DRIFT]),
            "crab_deg": math.degrees(mean[CRAB]),
            "slowing_s_per_rad": float(mean[SLOWING]),
            "delay_ms": 1e3 * self.delay,
        }

    def _slowing_is_evident(self) -> bool:
        """Judged by the measurements alone: the estimate with its narrow prior taken out."""
        if self.odometer < PARAMETERS.slowing_judged_from_m:
            return False
        variance = max(float(self.state.covariance[SLOWING, SLOWING]), 1e-12)
        information = 1 / variance - PARAMETERS.slowing_sigma_s_rad**-2
        information = max(information, PARAMETERS.free_slowing_sigma_s_rad**-2)
        weighted = float(self.state.mean[SLOWING]) / variance
        large = weighted > PARAMETERS.least_slowing_s_rad * information
        return large and weighted > PARAMETERS.clear_slowing_sigmas * math.sqrt(information)
