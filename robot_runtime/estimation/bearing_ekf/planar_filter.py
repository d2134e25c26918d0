"""What the default filter and the paper's have in common."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf import state_transforms
from robot_runtime.estimation.bearing_ekf.association import UNMATCHED
from robot_runtime.estimation.bearing_ekf.kidnap import KidnapDetector
from robot_runtime.estimation.bearing_ekf.landmarks import FilterLandmarks
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.slip import SlipDetector
from robot_runtime.estimation.core.ekf import OTHER, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import WheelPredictor
from robot_runtime.geometry.se2 import Triple

RETURNS = 3  # edges that make a loop: one alone may only have been seen down a long corridor
SPARE_CELLS = 2 * PARAMETERS.max_keyframe_clones + 10  # and the robot


class AssociationResult(NamedTuple):
    """What became of one frame's observations. It only holds what the step had at hand."""

    raw: BearingObservations
    corrected: BearingObservations  # corrected for the lens, and with the variances that were used
    matches: Indices  # for each observation a row of the next two, or UNMATCHED or CONTESTED
    ids: Indices
    predicted: Vector  # bearings
    fused: Indices | None = None  # the observations that were, unless the frame was passed over
    created: dict[int, int] | None = None  # new landmarks' ids, by observation
    outliers: Indices | None = None  # matched observations that lost weight

    def used_observations(self) -> BearingObservations | None:
        """The observations that the state has taken in, as given, with their landmarks' ids."""
        if self.fused is None or self.created is None:
            return None
        born = np.array(list(self.created.items()), np.int64).reshape(-1, 2)
        given, used = self.raw, np.concatenate([self.fused, born[:, 0]])
        return BearingObservations(
            given.bearings[used], self.corrected.variances[used], given.descriptors[used],
            given.inverse_radii[used], np.concatenate([self.ids[self.matches[self.fused]], born[:,
            1]]),
            tilt=given.tilt, sway=given.sway,
        )  # fmt: skip


class PlanarFilter(ABC):
    """A robot and its landmarks in one Gaussian."""

    supports_submaps = False  # whether it can give landmarks to an atlas and take them back

    def __init__(
        self,
        sensor: BearingSensor,
        path: OdometryBuffer,
        slip: float,
        capacity: int,
        rejected: Counter[str],
    ) -> None:
        self.sensor, self.rejected = sensor, rejected
        self.state = Gaussian(2 * capacity + SPARE_CELLS)  # each landmark may have its own anchor
        self.robot = WheelPredictor(self.state, path, slip)
        self.state.allocate(OTHER)  # for the last of the camera's terms
        self.landmarks = FilterLandmarks(self.state, capacity)
        self.mount = np.array(sensor.position, np.float64)
        self.association: AssociationResult | None = (
            None  # of the last frame, if it was matched at all
        )
        self.predicted_pose = np.zeros(
            3
        )  # the pose at the last frame, before its observations were used
        self.kidnap, self.slip = KidnapDetector(), SlipDetector()
        self.loop_closures, self.counts_loops = 0, True
        self._closed_at, self._returns = -math.inf, 0

    @abstractmethod
    def observe(self, stamp: float, observations: BearingObservations) -> bool:
        """Move to this frame and use it. Returns whether its observations hold the pose."""

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        """The pose at `time` and its covariance. The state stays as it is."""
        return self.robot.forecast(time)

    def transform(self, new_from_old: Triple) -> None:
        """Into another frame, with all that it holds."""
        state_transforms.transform_state(self.state, new_from_old)
        for end in ("view_from", "view_to"):
            self.landmarks.records[end] += new_from_old[2]

    def calibration(self) -> dict[str, float]:
        """What it has learnt about the robot."""
        return self.robot.calibration()

    def axes_variance(self) -> float:
        """Of a turn of all positions about the origin, which leaves the headings as they are."""
        return 0.0

    def match_ids(self, ids: Indices) -> Indices:
        """For each of the detector's ids, its row among the landmarks."""
        records = self.landmarks.records
        known = enumerate(zip(records["id"].tolist(), records["identified"].tolist(), strict=True))
        rows = {name: row for row, (name, named) in known if named}
        return np.array([rows.get(name, UNMATCHED) for name in ids.tolist()], np.int64)

    def note_revisit(self, driven: float) -> None:
        """Count a loop when a landmark is used again after a drive longer than the view is wide.

        The old landmarks that follow it within that distance belong to the same loop.
        """
        if self.counts_loops and driven > 2 * self.sensor.max_range:
            if self.robot.odometer - self._closed_at > 2 * self.sensor.max_range:
                self._returns = 0
            self._closed_at, before = self.robot.odometer, self._returns
            self._returns += 1 if self.sensor.sees_edges and driven < math.inf else RETURNS
            self.loop_closures += before < RETURNS <= self._returns
