"""What became of one frame's points, gathered into a `FrameObservations`."""

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.pipelines.outputs import MATCHED, NEW, REJECTED, FrameObservations

Chosen = Indices | NDArray[np.bool_]


class PointOutcomes:
    """Each point of a frame is new, until it is matched or rejected."""

    def __init__(self, marks: Matrix, rays: Matrix) -> None:
        """`rays` are in the robot's frame, and of any length."""
        self._marks = marks
        self._rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        self._outcomes = np.full(len(rays), NEW)
        self._ids = np.full(len(rays), -1)
        self._residuals = np.full(len(rays), np.nan)

    def reject(self, rows: Chosen, ids: Indices | int = -1) -> None:
        self._outcomes[rows], self._ids[rows] = REJECTED, ids

    def match(self, rows: Chosen, ids: Indices, measured: Matrix, expected: Matrix) -> None:
        """Overrules `reject`. The two directions are in any one frame, and of any length."""
        across = np.linalg.norm(np.cross(measured, expected), axis=1)
        self._outcomes[rows], self._ids[rows] = MATCHED, ids
        self._residuals[rows] = np.arctan2(across, (measured * expected).sum(axis=1))

    def for_frame(
        self, time: float, origin: Vector, picture: NDArray[np.uint8]
    ) -> FrameObservations:
        x, y, z = origin.tolist()
        return FrameObservations(
            time, (x, y, z), self._rays, self._outcomes, self._ids, self._residuals, picture,
            self._marks,
        )  # fmt: skip


def no_points() -> PointOutcomes:
    return PointOutcomes(np.zeros((0, 2)), np.zeros((0, 3)))
