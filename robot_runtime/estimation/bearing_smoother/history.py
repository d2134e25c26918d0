"""What the wheels and the sensor have reported, kept so that it can be linearised again."""

import math
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations
from robot_runtime.estimation.bearing_smoother.parameters import PARAMETERS
from robot_runtime.estimation.motion.odometry_buffer import BEFORE_START, TIME

# Columns of a frame
STAMP = 0
SKIPPED = 1  # 1 if the wheels since the frame before are not believed
TILT, SWAY = slice(2, 4), slice(4, 6)  # as in `BearingObservations`
POSE = slice(6, 9)  # the latest estimate
NOISE_START, FRAME_COLUMNS = 9, 18
NOISE = slice(NOISE_START, FRAME_COLUMNS)  # of unreported motion: 3 by 3, in the robot's frame
# Columns of an observation
FRAME, LANDMARK, BEARING, VARIANCE, INVERSE_RADIUS, OBSERVATION_COLUMNS = range(6)


class RowBuffer:
    """Rows that are added at the end and dropped from the start."""

    def __init__(self, width: int) -> None:
        self._store = np.zeros((256, width))
        self._first = self._end = 0
        self.added = 0  # ever

    def __len__(self) -> int:
        return self._end - self._first

    @property
    def rows(self) -> Matrix:
        return self._store[self._first : self._end]

    def add(self, count: int) -> Matrix:
        """New rows of zeros, for the caller to fill."""
        if self._end + count > len(self._store):
            rows = self.rows
            self._store = np.zeros((3 * (len(rows) + count) // 2 + 256, rows.shape[1]))
            self._store[: len(rows)] = rows
            self._first, self._end = 0, len(rows)
        self._end += count
        self.added += count
        return self._store[self._end - count : self._end]

    def drop(self, count: int) -> None:
        self._first += count


class HistoryTotals(NamedTuple):
    """How many rows of each kind a history has ever been given."""

    frames: int
    observations: int
    odometry: int


class BearingHistory:
    """Frames, their observations, and the odometry. Frames are numbered from the first ever."""

    def __init__(self) -> None:
        self.frames = RowBuffer(FRAME_COLUMNS)
        self.observations = RowBuffer(OBSERVATION_COLUMNS)
        self.odometry = RowBuffer(len(BEFORE_START))
        self.first_frame = 0  # the number of the oldest that is kept
        self._odometry_until = -math.inf
        self._merges: dict[int, tuple[int, int]] = {}  # by id: the id it became, and the frame

    @property
    def count(self) -> int:
        return self.frames.added

    def totals(self) -> HistoryTotals:
        return HistoryTotals(self.frames.added, self.observations.added, self.odometry.added)

    def add_odometry(self, rows: Matrix) -> None:
        """Take those of an odometry buffer's rows that are new."""
        rows = rows[rows[:, TIME].searchsorted(self._odometry_until, side="right") :]
        if len(rows):
            self.odometry.add(len(rows))[:] = rows
            self._odometry_until = rows[-1, TIME]

    def add_frame(self, stamp: float, pose: Vector, used: BearingObservations | None) -> None:
        if used is not None and used.ids is not None:
            rows = self.observations.add(len(used.ids))
            rows[:, FRAME] = self.count
            rows[:, BEARING] = used.bearings
            rows[:, VARIANCE] = used.variances
            rows[:, INVERSE_RADIUS] = used.centre_jacobians
            rows.view(np.int64)[:, LANDMARK] = used.ids  # a float cannot hold every id
        frame = self.frames.add(1)[0]
        frame[STAMP] = stamp
        frame[POSE] = pose
        if used is not None:
            frame[TILT], frame[SWAY] = used.tilt, used.sway

    def add_noise(self, covariance: Matrix, stamp: float | None = None) -> None:
        """Allow for unreported motion before the frame of this stamp, or else before the last."""
        frames = self.frames.rows
        row = -1 if stamp is None else np.searchsorted(frames[:, STAMP], stamp)
        frames[row, NOISE] += covariance.ravel()

    def skip_odometry(self) -> None:
        """Disbelieve the wheels since the earlier pose to which the filter has gone back."""
        frames = self.frames.rows[-PARAMETERS.max_undone_frames :]
        pose = frames[-1, POSE].copy()
        gaps = np.abs(frames[:-1, POSE] - pose).sum(axis=1)[::-1]
        undone = 1 + int(gaps.argmin()) if len(gaps) else 1
        frames[-undone:, SKIPPED] = 1.0
        frames[-undone:, POSE] = pose
        frames[-undone:, NOISE] += ((PARAMETERS.held_sigma * np.eye(3)) ** 2).ravel()

    def merge(self, merged_id: int, kept_id: int) -> None:
        """Two landmarks have turned out to be one."""
        self._merges[merged_id] = kept_id, self.count

    def frames_from(self, number: int) -> Matrix:
        return self.frames.rows[number - self.first_frame :]

    def observations_from(self, number: int) -> tuple[Matrix, Indices]:
        """Those of this frame and all later ones, and the ids that their landmarks now have."""
        rows = self.observations.rows[self._first_observation(number) :]
        ids = rows.view(np.int64)[:, LANDMARK].copy()
        if not self._merges:
            return rows, ids
        final: dict[int, int] = {}
        for merged_id, (kept_id, _) in reversed(self._merges.items()):
            final[merged_id] = final.get(kept_id, kept_id)
        distinct, inverse = np.unique(ids, return_inverse=True)
        current = np.array([final.get(old, old) for old in distinct.tolist()], np.int64)
        return rows, current[inverse]

    def forget_before(self, number: int) -> None:
        self.observations.drop(self._first_observation(number))
        self.frames.drop(number - self.first_frame)
        self.first_frame = number
        self._merges = {
            merged_id: (kept_id, frame)
            for merged_id, (kept_id, frame) in self._merges.items()
            if frame >= number
        }
        oldest = self.frames.rows[0, STAMP] if len(self.frames) else self._odometry_until
        needed = self.odometry.rows[:, TIME].searchsorted(oldest - PARAMETERS.odometry_margin_s)
        self.odometry.drop(max(int(needed) - 1, 0))

    def _first_observation(self, number: int) -> int:
        return int(self.observations.rows[:, FRAME].searchsorted(number))
