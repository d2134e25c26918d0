"""A cheap inertial unit at the robot's origin, in the robot's axes."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from robot_runtime.messages import Imu
from robot_runtime.simulation.drive import PERIOD
from robot_runtime.simulation.world import Floats

RATE = 100.0  # Hz
GRAVITY = np.array([0.0, 0.0, 9.81])  # as an accelerometer at rest reports it
# The deviations of a MEMS chip: of its bias at switch-on, and of one reading.
GYRO_BIAS, GYRO_NOISE = 0.005, 0.002  # rad/s
ACCELEROMETER_BIAS, ACCELEROMETER_NOISE = 0.04, 0.05  # m/s²
BATCH = 10_000  # readings, so that a long drive takes no more memory than a short one


def readings(
    poses_at: Callable[[Floats], Floats], seconds: float, random: np.random.Generator
) -> Iterator[Imu]:
    """`poses_at` gives map_from_robot at any times. A rate is the mean over its own period."""
    biases = random.normal(0, [[GYRO_BIAS], [ACCELEROMETER_BIAS]], (2, 3))
    count, half = int(seconds * RATE), 0.5 / RATE
    for first in range(0, count, BATCH):
        times = (np.arange(first, min(first + BATCH, count)) / RATE + half).round(4)
        start, end = (poses_at(times + shift)[:, :3, :3] for shift in (-half, half))
        rates = Rotation.from_matrix(start.transpose(0, 2, 1) @ end).as_rotvec() * RATE
        # The true path is straight between two wheel samples, so its bends are spread over that.
        before, now, after = (poses_at(times + shift) for shift in (-PERIOD, 0.0, PERIOD))
        in_map = (before + after - 2 * now)[:, :3, 3] / PERIOD**2
        in_map[times > seconds - PERIOD] = 0.0  # the path ends there, but the robot does not stop
        felt = np.einsum("nij,ni->nj", now[:, :3, :3], in_map + GRAVITY)
        rates += biases[0] + random.normal(0, GYRO_NOISE, rates.shape)
        felt += biases[1] + random.normal(0, ACCELEROMETER_NOISE, felt.shape)
        for time, turning, force in zip(times.tolist(), rates.tolist(), felt.tolist(), strict=True):
            yield Imu(time, tuple(turning), tuple(force))
