"""What the wheels and the sensor have reported, kept so that it can be weighed again."""

import math

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations

# Columns of a frame. SKIPPED is 1 where the wheels since the frame before are not believed. POSE
# is the latest estimate. JOLT is a flat 3 by 3 covariance of other motion, in the robot's frame.
# TILT and SWAY are as in `BearingObservations`.
STAMP, SKIPPED, TILT, SWAY, POSE, JOLT, FRAME = 0, 1, 2, 4, 6, 9, 18
# Columns of an observation. SEEN_IN counts frames from the first that was ever noted.
SEEN_IN, LANDMARK, BEARING, VARIANCE, LEVER, OBSERVATION = range(6)
WHEELS_BEFORE = 2.0  # s of the path that a frame may need: the longest delay and a rate's window


class RowBuffer:
    """Rows that are added at the end and dropped from the start."""

    def __init__(self, width: int) -> None:
        self._store, self._first, self._end = np.zeros((256, width)), 0, 0
        self.added = 0

    def __len__(self) -> int:
        return self._end - self._first

    @property
    def rows(self) -> Matrix:
        return self._store[self._first : self._end]

    def add(self, count: int) -> Matrix:
        """That many new rows of zeros, to be filled."""
        if self._end + count > len(self._store):
            rows = self.rows
            self._store = np.zeros((3 * (len(rows) + count) // 2 + 256, rows.shape[1]))
            self._store[: len(rows)], self._first, self._end = rows, 0, len(rows)
        self._end, self.added = self._end + count, self.added + count
        return self._store[self._end - count : self._end]

    def drop(self, count: int) -> None:
        self._first += count


class BearingHistory:
    """Frames, their observations, and the wheels' path. Frames are numbered from the first ever."""

    def __init__(self) -> None:
        self.frames, self.observations, self.wheels = (
            RowBuffer(FRAME),
            RowBuffer(OBSERVATION),
            RowBuffer(5),
        )
        self.dropped = 0  # frames
        self._wheels_until = -math.inf
        self._renamed: dict[int, tuple[int, int]] = {}

    @property
    def count(self) -> int:
        return self.frames.added

    def sizes(self) -> tuple[int, int, int]:
        """How many frames, observations and rows of the wheels' path there have ever been."""
        return self.frames.added, self.observations.added, self.wheels.added

    def add_wheels(self, rows: Matrix) -> None:
        """Takes those of the path's rows that are new."""
        rows = rows[rows[:, 0].searchsorted(self._wheels_until, side="right") :]
        if len(rows):
            self.wheels.add(len(rows))[:], self._wheels_until = rows, rows[-1, 0]

    def add_frame(self, stamp: float, pose: Vector, used: BearingObservations | None) -> Vector:
        """Returns the frame's row, for the rest to be filled in."""
        if used is not None and used.ids is not None:
            rows = self.observations.add(len(used.ids))
            rows[:, SEEN_IN], rows[:, BEARING] = self.count, used.bearings
            rows[:, VARIANCE], rows[:, LEVER] = used.variances, used.inverse_radii
            rows.view(np.int64)[:, LANDMARK] = used.ids  # a float cannot hold every id
        frame: Vector = self.frames.add(1)[0]
        frame[STAMP], frame[POSE:JOLT] = stamp, pose
        if used is not None:
            frame[TILT:SWAY], frame[SWAY:POSE] = used.tilt, used.sway
        return frame

    def rename(self, ended: int, kept: int) -> None:
        """Two landmarks have turned out to be one."""
        self._renamed[ended] = kept, self.count

    def frames_from(self, number: int) -> Matrix:
        return self.frames.rows[number - self.dropped :]

    def observations_from(self, number: int) -> tuple[Matrix, Indices]:
        """Those of this frame and all later ones, and the ids that their landmarks now have."""
        rows = self.observations.rows[self._first_observation(number) :]
        ids = rows.view(np.int64)[:, LANDMARK].copy()
        if not self._renamed:
            return rows, ids
        names, inverse = np.unique(ids, return_inverse=True)
        heirs: dict[int, int] = {}
        for ended, (kept, _) in reversed(self._renamed.items()):
            heirs[ended] = heirs.get(kept, kept)
        return rows, np.array([heirs.get(name, name) for name in names.tolist()], np.int64)[inverse]

    def forget_before(self, number: int) -> None:
        self.observations.drop(self._first_observation(number))
        self.frames.drop(number - self.dropped)
        self.dropped = number
        self._renamed = {ended: to for ended, to in self._renamed.items() if to[1] >= number}
        needed = self.frames.rows[0, STAMP] if len(self.frames) else self._wheels_until
        self.wheels.drop(
            max(int(self.wheels.rows[:, 0].searchsorted(needed - WHEELS_BEFORE)) - 1, 0)
        )

    def _first_observation(self, number: int) -> int:
        return int(self.observations.rows[:, SEEN_IN].searchsorted(number))
