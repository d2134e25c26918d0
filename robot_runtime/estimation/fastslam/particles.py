"""The particles: a pose each, and an EKF each for every landmark in use.

No map is ever copied. A landmark in use has a slot, with one EKF for each particle, and resampling
only shuffles the indices that say whose EKF a particle has inherited. By the time a slot is needed
again the particles have about one ancestor there, so a single shared estimate serves them all.
"""

from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector
from robot_runtime.estimation.fastslam.landmark_ekfs import (
    COVARIANCE,
    EKF_SIZE,
    pose_likelihoods,
    update_ekfs,
)
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import rotations


@dataclass(frozen=True, slots=True, eq=False)
class SlotObservations:
    """The observations of landmarks that have slots, one in each row."""

    slots: Indices
    anchors: Matrix
    measurements: Matrix
    variances: Matrix
    shifts: Matrix  # from each ray to its linearisation point


class ParticleSet:
    """Weighted poses with their maps. `ekfs[slot, ancestors[slot, p]]` is particle p's EKF."""

    def __init__(self, camera: StereoCamera, count: int, random: np.random.Generator) -> None:
        self._camera = camera
        self._random = random
        self.poses = np.zeros((count, 3))
        self.weights = np.full(count, 1 / count)
        self.ekfs = np.zeros((PARAMETERS.slots, count, EKF_SIZE))
        self.ancestors = np.zeros((PARAMETERS.slots, count), np.int64)

    @property
    def mean_pose(self) -> Vector:
        """Headings are never wrapped, so they can be averaged."""
        return np.asarray(self.weights @ self.poses)

    def reset(self, pose: Vector) -> None:
        """Put every particle at `pose`."""
        self.poses[:] = pose
        self.weights[:] = 1 / len(self.weights)

    def move(self, increment: Vector) -> None:
        """By an increment in each particle's own frame."""
        self.poses += (rotations(self.poses[:, 2]) @ increment[..., None])[..., 0]

    def shift(self, change: Vector) -> None:
        """By a change in the map's axes."""
        self.poses += change

    def fill_slots(self, slots: Indices, rays: Matrix, covariances: Matrix) -> None:
        """`rays` is slots by particles by 3, or slots by 1 by 3 if all particles have the same."""
        self.ekfs[slots, :, :COVARIANCE] = rays
        self.ekfs[slots, :, COVARIANCE:] = covariances.reshape(-1, 1, 9)
        self.ancestors[slots] = np.arange(len(self.weights))

    def mean_rays(self, slots: Indices) -> tuple[Matrix, Matrix]:
        """The rays and their covariances, averaged over the particles."""
        means = self.weights @ self.ekfs[slots[:, None], self.ancestors[slots]]
        return means[:, :COVARIANCE], means[:, COVARIANCE:].reshape(-1, 3, 3)

    def sample_from_motion(self, noise: Matrix, observations: SlotObservations) -> None:
        """The paper's proposal, as in FastSLAM 1.0. `noise` is the motion's, in the map's axes."""
        self.poses += self._random.standard_normal(self.poses.shape) @ np.linalg.cholesky(noise).T
        costs, _, _ = pose_likelihoods(*self._kernel_arguments(observations))
        self._reweigh(costs)

    def sample_from_posterior(
        self, noise: Matrix, observations: SlotObservations, offset: Vector
    ) -> None:
        """Draw each pose given both the motion and the observations, as in FastSLAM 2.0.

        The observations are linearised `offset` away from the poses, where they are known to fit.
        """
        self.poses += offset
        costs, vectors, matrices = pose_likelihoods(*self._kernel_arguments(observations))
        prior_information = np.linalg.inv(noise)
        vectors -= prior_information @ offset
        roots = np.linalg.cholesky(matrices + prior_information)
        whitened = np.linalg.solve(roots, vectors[..., None])
        drawn = whitened + self._random.standard_normal(whitened.shape)
        self.poses += np.linalg.solve(roots.swapaxes(1, 2), drawn)[..., 0]
        log_determinants = 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self._reweigh(costs - (whitened**2).sum(axis=(1, 2)) + log_determinants)

    def update_landmarks(self, observations: SlotObservations) -> None:
        """Each particle's EKFs, from its own pose."""
        update_ekfs(*self._kernel_arguments(observations))

    def resample(self) -> None:
        """Systematic resampling, if the effective number of particles has fallen below half."""
        count = len(self.weights)
        if 1 / (self.weights @ self.weights) >= count / 2:
            return
        quantiles = (self._random.random() + np.arange(count)) / count
        parents = np.searchsorted(np.cumsum(self.weights)[:-1], quantiles)
        self.poses = self.poses[parents]
        self.ancestors = self.ancestors.take(parents, axis=1)
        self.weights[:] = 1 / count

    def _reweigh(self, costs: Vector) -> None:
        """A cost is -2 times a log likelihood."""
        logs = np.log(np.maximum(self.weights, 1e-300)) - costs / 2
        self.weights = np.exp(logs - logs.max())
        self.weights /= self.weights.sum()

    def _kernel_arguments(
        self, observed: SlotObservations
    ) -> tuple[Vector, Matrix, Matrix, Stack, IndexRows, Indices, Matrix, Matrix]:
        camera = self._camera.optics, self._camera.camera_from_robot
        state = self.poses, self.ekfs, self.ancestors
        table = np.hstack([observed.measurements, observed.variances, observed.shifts])
        return *camera, *state, observed.slots, observed.anchors, table
