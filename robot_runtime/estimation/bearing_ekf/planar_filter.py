"""What the default filter and the paper's have in common."""

import cmath
import math
from abc import ABC, abstractmethod
from collections import Counter
from typing import NamedTuple, Self

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.estimation.bearing_ekf.kidnap import KidnapDetector
from robot_runtime.estimation.bearing_ekf.landmarks import FilterLandmarks
from robot_runtime.estimation.bearing_ekf.observations import BearingObservations, BearingSensor
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS
from robot_runtime.estimation.bearing_ekf.state_transforms import transform_state
from robot_runtime.estimation.core.ekf import OTHER, YAW, Gaussian
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.estimation.motion.wheels import CRAB, ROBOT_SIZE, WheelPredictor
from robot_runtime.estimation.slam.tracking_state import Jump, TrackingStateMachine
from robot_runtime.geometry.se2 import Triple

_SPARE_CELLS = 2 * PARAMETERS.max_keyframe_clones + 10  # two for each clone, and the robot's


class AssociationResult(NamedTuple):
    """What became of one frame's observations."""

    raw: BearingObservations
    corrected: BearingObservations  # without the bias, and with the variances that were used
    matches: Indices  # for each observation a row of the next two, or UNMATCHED or CONTESTED
    ids: Indices  # of the landmarks
    predicted: Vector  # their bearings
    fused: Indices | None = None  # the observations in the update; None if the frame was skipped
    created: dict[int, int] | None = None  # new landmarks' ids, by observation
    outliers: Indices | None = None  # matched observations that lost weight

    def inliers(self) -> Indices:
        """The observations that agree with their landmarks."""
        matched = self.matches >= 0
        if self.outliers is not None:
            matched[self.outliers] = False
        return matched.nonzero()[0]

    def used_observations(self) -> BearingObservations | None:
        """The raw observations that the state has taken in, with their landmarks' ids."""
        if self.fused is None or self.created is None:
            return None
        used, ids = self.fused, self.ids[self.matches[self.fused]]
        if self.created:
            used = np.concatenate([used, list(self.created)])
            ids = np.concatenate([ids, list(self.created.values())])
        return BearingObservations(
            self.raw.bearings[used],
            self.corrected.variances[used],
            self.raw.descriptors[used],
            self.raw.centre_jacobians[used],
            ids,
            tilt=self.raw.tilt,
            sway=self.raw.sway,
        )


class PlanarFilter(ABC):
    """A robot and its landmarks in one Gaussian."""

    supports_submaps = False  # whether it can give landmarks to a keyframe map and take them back

    def __init__(
        self,
        sensor: BearingSensor,
        odometry: OdometryBuffer,
        wheel_noise: float,
        capacity: int,
        rejected: Counter[str],
        tracking: TrackingStateMachine,
    ) -> None:
        self.sensor = sensor
        self.rejected = rejected
        self.tracking = tracking
        self.state = Gaussian(2 * capacity + _SPARE_CELLS)  # each landmark may have its own anchor
        self.robot = WheelPredictor(self.state, odometry, wheel_noise)
        self.state.allocate(OTHER)  # for the last of the camera's terms
        self.landmarks = FilterLandmarks(self.state, capacity)
        self.mount = np.array(sensor.position, np.float64)  # the sensor's x and y on the robot
        self.association: AssociationResult | None = None  # of the last frame, if it was matched
        self.predicted_pose = np.zeros(3)  # at the last frame, before its update
        self.kidnap = KidnapDetector(tracking)
        self._revisited_at_m = -math.inf
        self._revisits = 0  # in this loop

    @abstractmethod
    def observe(self, stamp: float, observations: BearingObservations) -> bool:
        """Predict to this frame and update. Returns whether its observations hold the pose."""

    def forecast(self, time: float) -> tuple[Vector, Matrix]:
        """The pose at `time` and its covariance. The state stays as it is."""
        return self.robot.forecast(time)

    def transform(self, new_from_old: Triple) -> None:
        """Express the robot and the landmarks in another frame."""
        transform_state(self.state, new_from_old)
        for end in ("view_from", "view_to"):
            self.landmarks.records[end] += new_from_old[YAW]

    def turn_under_sensor(self, turn: float) -> None:
        """Turn the robot while its sensor stays in place, and learn the crab angle again."""
        mean = self.state.mean
        arm = complex(*self.mount) * cmath.rect(1.0, mean[YAW])
        shift = arm * (1 - cmath.rect(1.0, turn))
        mean[:3] += shift.real, shift.imag, turn
        self.robot.add_process_noise(np.diag(np.square([abs(shift), abs(shift), turn])))
        self.state.covariance[CRAB, CRAB] += PARAMETERS.remounted_crab_sigma_rad**2

    def calibration(self) -> dict[str, float]:
        """What the filter has learnt about the robot."""
        return self.robot.calibration()

    def forward_innovation(self) -> tuple[float, float]:
        """The last frame's innovations, projected on a forward shift, and the variance of that."""
        return 0.0, 0.0

    def axes_variance(self) -> float:
        """The variance of a turn of all positions about the origin that changes no heading."""
        return 0.0

    def pose_with_covariance(self) -> tuple[Vector, Matrix]:
        """Copies, at the state's own instant."""
        return self.state.mean[:3].copy(), self.state.covariance[:3, :3].copy()

    def correction(self) -> Jump:
        """From the last frame's predicted pose to the present one."""
        return Jump.between(self.predicted_pose, self.state.mean[:3])

    def is_valid(self) -> bool:
        """Whether the robot's block of the state is still a Gaussian."""
        variances = self.state.covariance.diagonal()[:ROBOT_SIZE].tolist()
        finite = math.isfinite(sum(self.state.mean[:ROBOT_SIZE].tolist()) + sum(variances))
        return finite and min(variances[:3]) > -1e-9

    def take_over(self, broken: Self, time: float, pose: Vector, covariance: Matrix) -> None:
        """Start at `time` from the last valid pose of a filter that has broken down."""
        self.landmarks.next_id = broken.landmarks.next_id
        self.robot.skip(time)
        self.state.mean[:3] = pose
        self.state.covariance[:3, :3] = covariance + PARAMETERS.restart_sigma**2 * np.eye(3)

    def count_revisit(self, absence_m: float) -> bool:
        """Landmarks are fused again after so long a drive. Returns whether that closes a new loop.

        The drive must be longer than the view is wide, and the old landmarks that follow within
        that distance belong to the same loop. An infinite absence stands for a recognised place,
        which is a loop by itself. A loop off the map moves nothing that is published.
        """
        width = 2 * self.sensor.max_range
        if absence_m <= width or self.tracking.off_map:
            return False
        if self.robot.odometer - self._revisited_at_m > width:
            self._revisits = 0
        self._revisited_at_m = self.robot.odometer
        needed = self.sensor.model.landmarks_per_loop
        before = self._revisits
        self._revisits += 1 if absence_m < math.inf else needed
        return before < needed <= self._revisits

    def _report_revisit(self, stamp: float, absence_m: float) -> None:
        if self.count_revisit(absence_m):
            self.tracking.correct(stamp, self.correction(), closes_loop=True)
