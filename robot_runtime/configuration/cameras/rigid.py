"""Rigid transforms as other programs' files give them, as 4 by 4 matrices."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from robot_runtime.configuration.cameras.models import Floats


def transform(rotation: ArrayLike, shift: ArrayLike = (0.0, 0.0, 0.0)) -> Floats:
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = np.reshape(rotation, (3, 3)), shift
    return result


def pose_matrix(position: Sequence[float], orientation: Sequence[float]) -> Floats:
    """Raises ValueError for a quaternion that is none."""
    from scipy.spatial.transform import Rotation

    return transform(Rotation.from_quat(orientation).as_matrix(), position)


def inverse(matrix: Floats) -> Floats:
    """Not by transposing, as a file's rotation is rounded."""
    return np.asarray(np.linalg.inv(matrix), np.float64)
