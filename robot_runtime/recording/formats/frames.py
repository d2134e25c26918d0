"""Other programs' frames and calibrations, in the runtime's terms."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# An optical frame is x right, y down, z forward. A camera's own is x forward, y left, z up.
OPTICAL_FROM_CAMERA = np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
ALIGNED = 0.7  # the cosine within which an axis points the way that it should


def pose_numbers(pose: Floats) -> list[float]:
    """x, y, z, qx, qy, qz, qw."""
    from scipy.spatial.transform import Rotation

    return [*pose[:3, 3].tolist(), *Rotation.from_matrix(pose[:3, :3]).as_quat().tolist()]


def mount_settings(robot_from_camera: Floats) -> dict[str, Any]:
    place = robot_from_camera[:3, 3].tolist()
    return {"position": place, "rotation_deg": rotation_deg(robot_from_camera)}


def rotation_deg(robot_from_sensor: Floats) -> list[float]:
    """Roll, pitch and yaw. For a sensor whose x is upright, one of the many that are right."""
    from scipy.spatial.transform import Rotation

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        angles = Rotation.from_matrix(robot_from_sensor[:3, :3]).as_euler("xyz", degrees=True)
    return list((angles.round(9) + 0.0).tolist())


def truth_from(start: float, poses: Iterable[tuple[float, Floats]]) -> Iterator[list[float]]:
    """TUM rows in the frame of the robot's pose at `start`, as the map frame is."""
    finite = (each for each in poses if np.isfinite(each[1]).all())
    earlier, later = next(finite, None), []
    for each in finite:
        if each[0] > start:
            later.append(each)
            break
        earlier = each
    if earlier is not None:
        map_from_world = np.linalg.inv(earlier[1])
        for time, pose in itertools.chain([earlier], later, finite):
            yield [time, *pose_numbers(map_from_world @ pose)]
