"""The filter's Gaussian: the calibration, the camera's last few poses, and the landmarks.

A pose has the viewpoint as its origin and the robot's axes. Its error is a translation and then a
rotation, both in the axes of the filter's frame. A landmark is
`anchor + (1, u, v) axes / inverse depth`, with a constant anchor and constant axes, so a point at
infinity has the inverse depth zero. Unused slots have no variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector, kernel
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.gaussian_sum_ekf.jacobian import BlockJacobian, sparse_product
from robot_runtime.estimation.gaussian_sum_ekf.observation import RHO, U, V, linearise
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS
from robot_runtime.estimation.motion.model import DELAY, Increment
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.omni.measurements import (
    corrected_rays,
    pixel_variances,
    ray_jacobians,
)
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.geometry.arrays import times
from robot_runtime.geometry.se3 import in_map_axes, normalised, rotation_from_vector
from robot_runtime.geometry.sim3 import skews
from robot_runtime.geometry.triples import column_of, dot, read
from robot_runtime.geometry.two_views import tangents

# The calibration is the motion model's, and then the mirror's centre.
MOTION_CALIBRATION, CENTRE, CALIBRATION_SIZE = slice(0, 4), slice(4, 6), 6
CALIBRATION_SIGMAS = np.array(
    [MOTION.turn_scale_sigma, MOTION.drift_sigma_rad_m, MOTION.crab_sigma_rad, OMNI.delay_sigma_s]
    + [OMNI.centre_sigma_px] * 2
)
CALIBRATION_WALK = np.array([*MOTION.calibration_walk, OMNI.delay_walk_s, 0.0, 0.0])  # per √m
POSE_SLOTS = 8
FIRST_LANDMARK = CALIBRATION_SIZE + 6 * POSE_SLOTS
_CENTRE_COLUMNS = np.arange(CALIBRATION_SIZE)[None, CENTRE]

LANDMARK = np.dtype(
    [
        ("id", np.int64),  # -1: the slot is free
        ("track", np.int64),  # -1: the track has ended
        ("anchor", np.float64, 3),
        ("axes", np.float64, (3, 3)),  # in rows
        ("observations", np.int64),
        ("outliers", np.int64),  # in a row
        ("descriptor", np.uint8, 128),
    ]
)


@dataclass(frozen=True, slots=True, eq=False)
class OmniEkfMean:
    """The estimate, in the order of the covariance's columns."""

    calibration: Vector
    poses: Matrix  # filter_from_camera
    points: Matrix  # U, V and RHO

    def retract(self, step: Vector) -> "OmniEkfMean":
        poses = _moved(self.poses, step[CALIBRATION_SIZE:FIRST_LANDMARK].reshape(-1, 6))
        points = self.points + step[FIRST_LANDMARK:].reshape(-1, 3)
        return OmniEkfMean(self.calibration + step[:CALIBRATION_SIZE], poses, points)


@dataclass(frozen=True, slots=True, eq=False)
class OmniSlotObservations:
    """One row for each observation of a landmark's slot from a pose's slot."""

    poses: Indices
    slots: Indices
    measurements: Matrix


def pose_columns(slots: Indices | int) -> IndexRows:
    return CALIBRATION_SIZE + 6 * np.asarray(slots)[..., None] + np.arange(6)


def landmark_columns(slots: Indices) -> IndexRows:
    return FIRST_LANDMARK + 3 * slots[:, None] + np.arange(3)


def rigid_jacobians(offsets: Matrix) -> Matrix:
    """Of a pose's error in the error of another, to which it is rigidly attached `offsets` away."""
    result = np.zeros((*offsets.shape[:-1], 6, 6)) + np.eye(6)
    result[..., :3, 3:] = -skews(offsets)
    return result


class OmniEkfState:
    """Mean and covariance. The poses are a ring buffer, and `newest` is the slot of the last."""

    def __init__(self, capacity: int, pose: Matrix, newest: int = 0) -> None:
        poses = np.tile(pose, (POSE_SLOTS, 1, 1))
        self.mean = OmniEkfMean(np.zeros(CALIBRATION_SIZE), poses, np.zeros((capacity, 3)))
        self.size = FIRST_LANDMARK + 3 * capacity
        self.newest = newest
        self.covariance = np.diag(np.pad(CALIBRATION_SIGMAS**2, (0, self.size - CALIBRATION_SIZE)))
        self.landmarks: Rows = np.zeros(capacity, LANDMARK)
        self.landmarks["id"] = self.landmarks["track"] = -1

    @property
    def pose(self) -> Matrix:
        return np.asarray(self.mean.poses[self.newest])

    @property
    def centre(self) -> Vector:
        return self.mean.calibration[CENTRE]

    @property
    def calibration_covariance(self) -> Matrix:
        return self.covariance[:CALIBRATION_SIZE, :CALIBRATION_SIZE]

    @property
    def motion_calibration(self) -> Vector:
        return self.mean.calibration[MOTION_CALIBRATION]

    @property
    def delay_variance(self) -> float:
        return float(self.covariance[DELAY, DELAY])

    def is_valid(self) -> bool:
        return bool(
            np.isfinite(self.mean.poses).all() and (self.covariance.diagonal() > -1e-6).all()
        )

    def increment_covariance(self, increment: Increment) -> Matrix:
        """With what the uncertain calibration adds."""
        calibration = self.covariance[MOTION_CALIBRATION, MOTION_CALIBRATION]
        return increment.covariance + increment.jacobian @ calibration @ increment.jacobian.T

    def marginals(self, columns: IndexRows) -> Matrix:
        """The covariance of each row of columns."""
        return np.asarray(self.covariance[columns[..., None], columns[..., None, :]])

    def pose_covariance(self) -> Matrix:
        """Of the newest pose, in its own axes."""
        return in_map_axes(self.pose[:3, :3].T, self.marginals(pose_columns(self.newest)))

    def inverse_depth_sigmas(self) -> Vector:
        return np.sqrt(np.maximum(self.covariance.diagonal()[FIRST_LANDMARK + RHO :: 3], 0))

    def with_depth(self) -> Indices:
        """The slots of the landmarks whose depth is known."""
        limits = PARAMETERS.depth_relative_sigma * self.mean.points[:, RHO]
        return np.flatnonzero(self.inverse_depth_sigmas() < limits)

    def positions(self, slots: Indices) -> tuple[Matrix, Matrix]:
        """Of landmarks whose depth is known, with their covariances."""
        inverse_depths = self.mean.points[slots, RHO, None]
        positions = self.directions(self.mean, slots, np.zeros(3)) / inverse_depths
        jacobians = self.direction_jacobians(slots, positions) / inverse_depths[:, None]
        covariances = self.marginals(landmark_columns(slots))
        return positions, jacobians @ covariances @ jacobians.swapaxes(1, 2)

    def directions(self, mean: OmniEkfMean, slots: Indices | slice, origins: Matrix) -> Matrix:
        """The vector from `origins` to each landmark, times its inverse depth."""
        points = mean.points[slots, :, None]
        axes = self.landmarks["axes"][slots]
        rays = axes[:, 0] + points[:, U] * axes[:, 1] + points[:, V] * axes[:, 2]
        return np.asarray(rays + points[:, RHO] * (self.landmarks["anchor"][slots] - origins))

    def direction_jacobians(self, slots: Indices, origins: Matrix) -> Matrix:
        """Of `directions`, in each landmark's variables."""
        baselines = self.landmarks["anchor"][slots] - origins
        rows = np.concatenate([self.landmarks["axes"][slots, 1:], baselines[:, None]], axis=1)
        return rows.swapaxes(1, 2)

    def linearise(
        self, mean: OmniEkfMean, observations: OmniSlotObservations
    ) -> tuple[Matrix, BlockJacobian]:
        """The residuals at `mean`, in pixels, and their Jacobian."""
        slots = observations.slots
        residuals, blocks = linearise(
            mean.poses[observations.poses],
            mean.points[slots],
            self.landmarks["anchor"][slots],
            self.landmarks["axes"][slots],
            observations.measurements,
            mean.calibration[CENTRE],
        )
        columns = _with_centre(pose_columns(observations.poses), landmark_columns(slots))
        return residuals, BlockJacobian(columns, blocks)

    def predict(self, increment: Increment) -> None:
        """A new pose replaces the oldest."""
        before = self.pose.copy()
        sources = np.append(
            np.arange(CALIBRATION_SIZE)[MOTION_CALIBRATION], pose_columns(self.newest)
        )
        self.newest = (self.newest + 1) % POSE_SLOTS
        self.mean.poses[self.newest] = after = normalised(before @ increment.pose)
        rotation = np.zeros((6, 6))
        rotation[:3, :3] = rotation[3:, 3:] = after[:3, :3]
        block = np.hstack([rotation @ increment.jacobian, rigid_jacobians((after - before)[:3, 3])])
        jacobian = BlockJacobian(sources[None], block[None])
        noise = rotation @ increment.covariance @ rotation.T
        self._augment(pose_columns(self.newest), jacobian, noise[None])

    def add(self, first: OmniSlotObservations, inverse_depths: Vector, sigmas: Vector) -> None:
        """Landmarks along the rays of their first observations, with all their correlations."""
        slots = first.slots
        cameras = self.mean.poses[first.poses]
        rays = times(cameras[:, :3, :3], corrected_rays(first.measurements, self.centre))
        across = tangents(rays)
        self.landmarks["anchor"][slots] = cameras[:, :3, 3]
        self.landmarks["axes"][slots] = np.concatenate([rays[:, None], across], axis=1)
        self.mean.points[slots] = inverse_depths[:, None] * [0, 0, 1]
        by_pixel = across @ cameras[:, :3, :3] @ ray_jacobians(first.measurements)
        blocks = np.zeros((len(slots), 3, 8))  # by the translation, the rotation and the centre
        blocks[:, :RHO, :3] = inverse_depths[:, None, None] * across
        blocks[:, RHO, :3] = -(inverse_depths[:, None] ** 2) * rays
        blocks[:, :RHO, 3:6] = -across @ skews(rays)
        blocks[:, :RHO, 6:] = -by_pixel
        noise = np.zeros((len(slots), 3, 3))
        variances = pixel_variances(first.measurements)
        noise[:, :RHO, :RHO] = variances[:, None, None] * by_pixel @ by_pixel.swapaxes(1, 2)
        noise[:, RHO, RHO] = sigmas**2
        jacobian = BlockJacobian(_with_centre(pose_columns(first.poses)), blocks)
        self._augment(landmark_columns(slots).ravel(), jacobian, noise)

    def marginalise(self, slots: Indices) -> None:
        columns = landmark_columns(slots).ravel()
        self.covariance[columns] = self.covariance[:, columns] = 0.0
        self.landmarks["id"][slots] = self.landmarks["track"][slots] = -1
        self.landmarks["axes"][slots] = self.mean.points[slots] = 0.0

    def widen(self, direction: Vector, variance: float) -> None:
        """Add an error along one direction."""
        root = variance**0.5 * direction
        self.covariance = blas.dger(1.0, root, root, a=self.covariance.T, overwrite_a=True).T

    def transform_covariance(
        self, left: Matrix, right: Matrix, gains: Matrix | None = None
    ) -> None:
        """P ← A (P − gainsᵀ gains) Aᵀ with A = I + left right, in place and on one triangle."""
        projected = sparse_product(right, self.covariance)
        covariance = self.covariance.T  # BLAS works in place on column-major arrays only
        if gains is not None and len(gains):
            projected -= (right @ gains.T) @ gains
            covariance = blas.dsyrk(-1.0, gains.T, 1.0, covariance, overwrite_c=True)
        projected += (projected @ right.T) @ left.T / 2
        self.covariance = blas.dsyr2k(1.0, left, projected.T, 1.0, covariance, overwrite_c=True).T
        fill_upper(self.covariance)

    def _augment(self, columns: Indices, jacobian: BlockJacobian, noise: Matrix) -> None:
        """Make `columns` a linear function of the state, plus block-diagonal noise."""
        rows = jacobian @ self.covariance
        rows[:, columns] = jacobian @ rows.T
        self.covariance[columns] = rows
        self.covariance[:, columns] = rows.T
        blocks = columns.reshape(noise.shape[:2])
        self.covariance[blocks[..., None], blocks[:, None]] += noise


def _with_centre(*columns: IndexRows) -> IndexRows:
    return np.concatenate([*columns, _CENTRE_COLUMNS.repeat(len(columns[0]), axis=0)], axis=1)


@kernel
def _moved(poses: Stack, steps: Matrix) -> Stack:
    """Each pose after a step in the axes of the filter's frame."""
    result = poses.copy()
    for n in range(len(poses)):
        turn = rotation_from_vector(steps[n, 3:])
        for r in range(3):
            result[n, r, 3] += steps[n, r]
            for c in range(3):
                result[n, r, c] = dot(read(turn, r, 0), column_of(poses, n, c))
    return result


@kernel
def fill_upper(matrix: Matrix) -> None:
    """From the lower triangle, a few rows at a time so that their cache lines are used whole."""
    size = len(matrix)
    for first in range(0, size, 8):
        for c in range(first + 1, size):
            for r in range(first, min(first + 8, c)):
                matrix[np.uint64(r), np.uint64(c)] = matrix[np.uint64(c), np.uint64(r)]
