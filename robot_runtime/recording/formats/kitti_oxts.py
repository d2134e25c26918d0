"""KITTI's satellite and inertial unit: one file for each reading, as oxts/dataformat.txt says."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from robot_runtime.configuration.cameras.rigid import transform
from robot_runtime.configuration.text import read_text
from robot_runtime.errors import InputError
from robot_runtime.messages import Imu
from robot_runtime.recording.formats.frames import Floats

EARTH_RADIUS = 6_378_137.0
# In the unit's own axes. The three numbers after each are the same, but in level axes.
ACCELERATIONS, RATES = slice(11, 14), slice(17, 20)


def satellite_poses(
    files: Iterable[tuple[float, Path]], imu_from_camera: Floats
) -> Iterator[tuple[float, Floats]]:
    from scipy.spatial.transform import Rotation

    scale = 0.0
    for time, path in files:
        latitude, longitude, height, *angles = first_numbers(path, read_text(path), 6)
        if not abs(latitude) < 90:
            continue
        # Mercator's projection, true to scale where the drive begins.
        scale = scale or EARTH_RADIUS * math.cos(math.radians(latitude))
        north = scale * math.asinh(math.tan(math.radians(latitude)))
        place = scale * math.radians(longitude), north, height
        turn = Rotation.from_euler("xyz", angles).as_matrix()
        yield time, transform(turn, place) @ imu_from_camera


def inertial_readings(files: Iterable[tuple[float, Path]]) -> Iterator[Imu]:
    for time, path in files:
        row = first_numbers(path, read_text(path), RATES.stop).tolist()
        yield Imu(time, tuple(row[RATES]), tuple(row[ACCELERATIONS]))


def first_numbers(where: object, text: str, count: int) -> Floats:
    try:
        cells = text.replace(",", ".").replace("−", "-").split()[:count]
        return np.array([float(cell) for cell in cells]).reshape(count)
    except ValueError:
        raise InputError(f"{where}: {count} numbers are missing. Restore KITTI's file.") from None
