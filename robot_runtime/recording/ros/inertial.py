"""A bag's inertial unit: which topic it is, and its sensor_msgs/Imu to and from samples."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from robot_runtime.configuration.imu import ImuSettings
from robot_runtime.messages import Fault, Imu, Sample
from robot_runtime.recording.ros.bag_files import Topic
from robot_runtime.recording.tables.columns import GRAVITY
from robot_runtime.recording.tables.imu_table import NO_DATA


def imu_sample(time: float, message: Any) -> Sample:
    """The orientation is not used: it is another filter's estimate, often by a compass."""
    if message is None:
        return Fault(time, "imu", "bad_packet")
    if not has_rates(message):
        return Fault(time, "imu", "no_rates")
    turning, felt = message.angular_velocity, message.linear_acceleration
    accelerations = felt.x, felt.y, felt.z
    # The driver of a bare gyro often leaves zeros, which no accelerometer under gravity reads.
    absent = message.linear_acceleration_covariance[0] == NO_DATA or not any(accelerations)
    return Imu(time, (turning.x, turning.y, turning.z), None if absent else accelerations)


def imu_fields(sample: Imu, settings: ImuSettings) -> dict[str, Any]:
    """Of a message in ROS's units, less its header. A covariance of zeros means unknown."""
    no_data = [NO_DATA, *[0.0] * 8]
    rate_scale = math.radians(1) if settings.rate_unit == "deg/s" else 1.0
    fields = {
        "orientation": (0.0, 0.0, 0.0, 1.0),
        "orientation_covariance": no_data,
        "angular_velocity": [rate_scale * rate for rate in sample.rates],
    }
    if sample.accelerations is None:
        return fields | {"linear_acceleration_covariance": no_data}
    scale = GRAVITY if settings.acceleration_unit == "g" else 1.0
    return fields | {"linear_acceleration": [scale * each for each in sample.accelerations]}


def has_rates(message: Any) -> bool:
    return bool(message.angular_velocity_covariance[0] != NO_DATA)


def gyros(topics: Sequence[Topic], first_of: Callable[[Topic], Any]) -> list[list[Topic]]:
    """The topics with rates, by unit, the best of each first.

    One unit is often published raw and filtered, in one frame. A filter may have taken gravity out.
    """
    units: dict[str, list[Topic]] = {}
    for topic in sorted(topics, key=lambda each: ("raw" not in each.name, -each.count, each.name)):
        if (message := first_of(topic)) is not None and has_rates(message):
            units.setdefault(message.header.frame_id.strip("/") or topic.name, []).append(topic)
    return list(units.values())
