"""How the camera is expected to move: as the wheels say, or else at a constant velocity."""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix, Vector
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer, row_at
from robot_runtime.estimation.motion.wheels import (
    CALIBRATION_SIGMAS,
    DRIFT,
    ROBOT_SIZE,
    SLIP,
    TURN_SCALE,
    integrate,
)
from robot_runtime.geometry.se2 import between
from robot_runtime.geometry.se3 import pose_from_planar
from robot_runtime.geometry.sim3 import (
    IDENTITY,
    UncertainPose,
    adjoints,
    from_tangents,
    to_tangents,
    with_covariance,
)

# Variances of a shift and a rotation. With wheels: per metre, for ground that is only locally
# flat, and per second, for shaking and for stamps that are a little late.
ROUGHNESS = np.array([0.0, 0.0, 0.02, 0.07, 0.07, 0.0]) ** 2
SHAKE = np.array([0.01, 0.005, 0.005, 0.03, 0.03, 0.03]) ** 2
CRAWL, RESTING = 0.1, 0.005  # the speed from which it shakes fully, and the share of that at rest
# Without: per second, and the density of the accelerations.
UNSTEADY = np.array([0.15, 0.1, 0.1, 0.15, 0.15, 0.25]) ** 2
ACCELERATION = np.array([0.3, 0.15, 0.05, 0.05, 0.05, 0.3]) ** 2
LASTS = np.array([3.0, 0.5, 0.5, 0.2, 0.2, 0.5])  # s for which an unseen velocity is believed
LURCH, HARDEST = 1.5, 3.0  # m/s at once and m/s², by which the speed is believed to change
OLDEST = 5.0  # s, after which a velocity is not known any worse
LEARNT = [TURN_SCALE, DRIFT]
DELAY_SIGMA, LATEST = 0.04, 0.3  # s by which the frames' stamps may be late
WANDER = np.diag([1e-3, 2e-4, 2e-4]) ** 2  # of those two and the delay, per lesson
MOMENT = 0.04  # s either side of an instant, over which its rates are taken


@dataclass(frozen=True, slots=True, eq=False)
class CameraIncrement:
    """Of the camera."""

    motion: UncertainPose
    by_wheels: bool  # all of it
    turn_jacobian: Vector  # of its heading, in what is learnt about the wheels

    def __matmul__(self, other: "CameraIncrement") -> "CameraIncrement":
        wheels = self.by_wheels and other.by_wheels
        return CameraIncrement(
            self.motion @ other.motion, wheels, self.turn_jacobian + other.turn_jacobian
        )


NO_STEP = CameraIncrement(IDENTITY, True, np.zeros(3))


class SmootherMotion:
    """Stands at one instant, and tells the step to a later one."""

    def __init__(self, path: OdometryBuffer, viewpoint: Vector, noise: float) -> None:
        self._path, self._slip = path, SLIP * noise**2
        self.robot_from_camera = from_tangents(np.append(viewpoint, np.zeros(3)))
        self.camera_from_robot = from_tangents(np.append(-viewpoint, np.zeros(3)))
        self._carry = adjoints(self.camera_from_robot)[:6, :6]
        self._head = np.zeros(ROBOT_SIZE)
        self._doubt = np.diag([*(CALIBRATION_SIGMAS[index] for index in LEARNT), DELAY_SIGMA]) ** 2
        self._delay = 0.0
        self._noisiness = 1.0  # of the wheels' heading: its variance over that assumed
        self._turn_rate = 0.0
        self.time = -math.inf
        self._row = np.array([-math.inf, 0.0, 0.0, 0.0, 0.0])  # the wheels at that instant
        self._velocity, self._measured_at = np.zeros(6), math.inf

    @property
    def has_wheels(self) -> bool:
        return self._path.period > 0

    @property
    def blind(self) -> float:
        """Seconds since the camera last showed the motion."""
        return self.time - self._measured_at

    @property
    def delay(self) -> float:
        """By which a frame's stamp is later than the wheels' at the same instant."""
        return self._path.delay + self._clear_delay

    @property
    def _clear_delay(self) -> float:
        """What has been learnt beyond the configured delay: none, until it is clear."""
        return min(self._delay, LATEST) if self._delay > 2 * math.sqrt(self._doubt[2, 2]) else 0.0

    def untimely(self, time: float) -> Matrix:
        """The covariance that the doubt in the delay adds to the robot's pose."""
        rates = self._rates(time) if self.has_wheels else np.zeros(6)
        return np.asarray(
            (self._doubt[2, 2] + (self._delay - self._clear_delay) ** 2) * np.outer(rates, rates)
        )

    def step_to(self, time: float) -> CameraIncrement:
        """Asking changes nothing."""
        rows = self._path.rows
        if time <= self.time or not len(rows):
            return NO_STEP
        start = max(self.time, rows[0, 0]) if self.time == -math.inf else self.time
        seconds = max(time - start, 0.0)
        if self.has_wheels and row_at(rows, time)[4] - self._row[4] <= seconds / 2:
            return self._by_wheels(time, seconds)
        if self._measured_at == math.inf:  # the map's frame is where the camera first sees
            return CameraIncrement(IDENTITY, False, np.zeros(3))
        ages = np.array([[start], [time]]) - self._measured_at
        change = self._velocity * LASTS * -np.diff(np.exp(-ages / LASTS), axis=0)[0]
        spread = seconds * (UNSTEADY + ACCELERATION * min(ages.mean(), OLDEST) ** 2)
        return CameraIncrement(
            with_covariance(from_tangents(change), np.diag(spread)), False, np.zeros(3)
        )

    def advance(self, time: float) -> CameraIncrement:
        step = self.step_to(time)
        if time > self.time and len(self._path.rows):
            self.time, self._row[:] = time, row_at(self._path.rows, time)
            self._turn_rate = self._rates(time)[5]
        return step

    def measure(self, step: Matrix | None) -> None:
        """The camera has shown this step since it last showed one. None: it begins to see."""
        seconds = self.time - self._measured_at
        if step is not None and seconds > 0:
            # The leap after a camera has stalled on one picture is no speed.
            velocity, most = to_tangents(step)[:6] / seconds, LURCH + HARDEST * seconds
            velocity[:3] = velocity[:3].clip(self._velocity[:3] - most, self._velocity[:3] + most)
            self._velocity = velocity
        elif self._measured_at < math.inf:
            self._velocity *= np.exp(-seconds / LASTS)
        self._measured_at = self.time

    def learn(self, expected: CameraIncrement, seen: Matrix) -> None:
        """The camera knows the turn far better than the wheels, which need it for blackouts."""
        error = to_tangents(np.linalg.solve(expected.motion.pose, seen).astype(np.float64))[5]
        error -= expected.turn_jacobian[2] * (self._delay - self._clear_delay)
        # The reported turn holds the very noise that is in the error, which would teach that the
        # robot turns less than it does. The seen turn stands in for it.
        jacobian = expected.turn_jacobian.copy()
        jacobian[0] += error / (1 + self._head[TURN_SCALE])
        shared = self._doubt @ jacobian
        assumed = expected.motion.covariance[5, 5]
        variance = jacobian @ shared + self._noisiness * assumed
        self._noisiness += (min(max(error**2 / assumed, 0.01), 4.0) - self._noisiness) / 20
        if error**2 < 16 * variance:
            gains, before = shared * error / variance, self.delay
            self._head[LEARNT] += gains[:2]
            self._delay += float(gains[2])
            self._doubt += WANDER - np.outer(shared, shared) / variance
            # The last frame stays as it is, but was taken at another instant of the wheels' path.
            self.time += before - self.delay
            self._row[:], self._measured_at = row_at(self._path.rows, self.time), self.time

    def calibration(self) -> dict[str, float]:
        turn_scale, drift = self._head[LEARNT].tolist()
        learnt = {
            "turn_scale": self._path.turn_scale * (1 + turn_scale),
            "drift_deg_per_m": math.degrees(drift),
        }
        return {**learnt, "delay_ms": 1e3 * self.delay} if self.has_wheels else {}

    def _rates(self, time: float) -> Vector:
        """The wheels' change of pose per second."""
        before, after = (row_at(self._path.rows, time + way * MOMENT)[1:4] for way in (-1, 1))
        forward, sideways, turn = between(before, after)
        return np.array([forward, sideways, 0.0, 0.0, 0.0, turn]) / (2 * MOMENT)

    def _by_wheels(self, time: float, seconds: float) -> CameraIncrement:
        pose, jacobian, noise, covered = integrate(
            self._head, self._slip, self._path.rows, self._row, time
        )
        shaking = min(seconds, covered.sum() / CRAWL + RESTING * seconds)
        step, spread = (
            pose_from_planar(tuple(pose)),
            np.diag(ROUGHNESS * covered[0] + SHAKE * shaking),
        )
        onto = np.zeros((6, 3))  # from the axes at its start to those at its end
        onto[:2, :2], onto[5, 2] = step[:2, :2].T, 1.0
        spread += (
            onto
            @ (noise + jacobian[:, LEARNT] @ self._doubt[:2, :2] @ jacobian[:, LEARNT].T)
            @ onto.T
        )
        motion = with_covariance(
            self.camera_from_robot @ step @ self.robot_from_camera,
            self._carry @ spread @ self._carry.T,
        )
        by_delay = self._turn_rate - self._rates(time)[5]
        return CameraIncrement(motion, True, np.append(jacobian[2, LEARNT], by_delay))
