"""The particles: a pose each, and an EKF each for every landmark in use.

No map is ever copied. A landmark in use has a slot, with one estimate for each particle, and
`lineage` says whose estimate a particle has inherited: resampling only shuffles those numbers.
By the time a slot is needed again the particles have one ancestor there, or nearly so, and a
single estimate in the shared table serves them all.
"""

import math
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Stack, Vector, inlined, kernel
from robot_runtime.estimation.fastslam.rays import FARTHEST, Anchor, anchor_at, sight_ray
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import rotations
from robot_runtime.geometry.se2 import Triple

SLOTS = 512  # more than one view has features
GATE = 16.3  # chi-square of three numbers, at 99.9 %: past it a particle refuses a pairing
ESTIMATE = 12  # numbers: a ray, and its covariance
SETTLED = 1e-5**2  # a ray's variance at which it is left alone, or days at rest would make it zero
RESIDUAL = 6  # the last column of `work`


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """One row for each landmark that is seen."""

    slots: Indices
    anchors: Matrix
    measurements: Matrix
    variances: Matrix
    shifts: Matrix  # see `sight_ray`


class Cloud:
    """`estimates[slot, lineage[slot, particle]]` is that particle's EKF."""

    def __init__(self, camera: StereoCamera, count: int, random: np.random.Generator) -> None:
        self._model, self._random = (camera.optics, camera.camera_from_robot), random
        self.poses, self.weights = np.zeros((count, 3)), np.full(count, 1 / count)
        self.estimates = np.zeros((SLOTS, count, ESTIMATE))
        self.lineage = np.zeros((SLOTS, count), np.int64)
        self.resamplings = 0

    @property
    def pose(self) -> Vector:
        """The mean. Headings are never wrapped, so they can be averaged."""
        return np.asarray(self.weights @ self.poses)

    def gather(self, pose: Vector) -> None:
        """Put every particle at `pose`."""
        self.poses[:], self.weights[:] = pose, 1 / len(self.weights)

    def move(self, steps: Matrix) -> None:
        """By one step in the robot's frame, or by one each."""
        self.poses += (rotations(self.poses[:, 2]) @ steps[..., None])[..., 0]

    def fill(self, slots: Indices, rays: Matrix, covariances: Matrix) -> None:
        """`rays` is slots by particles by 3, or slots by 1 by 3 if all agree."""
        self.estimates[slots, :, :3] = rays
        self.estimates[slots, :, 3:] = covariances.reshape(-1, 1, 9)
        self.lineage[slots] = np.arange(len(self.weights))

    def means(self, slots: Indices) -> tuple[Matrix, Matrix]:
        """Rays and covariances, averaged over the particles."""
        means = self.weights @ self.estimates[slots[:, None], self.lineage[slots]]
        return means[:, :3], means[:, 3:].reshape(-1, 3, 3)

    def draw_from_wheels(self, noise: Matrix, sightings: Sightings) -> None:
        """The paper's proposal. `noise` is that of the last move, in the map's axes."""
        self.poses += self._random.standard_normal(self.poses.shape) @ np.linalg.cholesky(noise).T
        self._reweigh(_weigh(*self._arguments(sightings))[0])

    def draw_from_view(self, noise: Matrix, sightings: Sightings, nudge: Vector) -> None:
        """Draw each pose from the wheels and the view together, as in FastSLAM 2.0.

        The view is linearised `nudge` away from the poses, where it is known to fit.
        """
        self.poses += nudge
        costs, pulls, informations = _weigh(*self._arguments(sightings))
        prior = np.linalg.inv(noise)
        pulls -= prior @ nudge
        roots = np.linalg.cholesky(informations + prior)
        whitened = np.linalg.solve(roots, pulls[..., None])
        drawn = whitened + self._random.standard_normal(whitened.shape)
        self.poses += np.linalg.solve(roots.swapaxes(1, 2), drawn)[..., 0]
        volumes = 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self._reweigh(costs - (whitened**2).sum(axis=(1, 2)) + volumes)

    def update(self, sightings: Sightings) -> None:
        """Each particle's EKFs, from its own pose."""
        _update(*self._arguments(sightings))

    def resample(self) -> None:
        """If the effective number of particles has fallen below half. Systematic."""
        count = len(self.weights)
        if 1 / (self.weights @ self.weights) >= count / 2:
            return
        teeth = (self._random.random() + np.arange(count)) / count
        parents = np.searchsorted(np.cumsum(self.weights)[:-1], teeth)
        self.poses, self.lineage = self.poses[parents], self.lineage.take(parents, axis=1)
        self.weights[:] = 1 / count
        self.resamplings += 1

    def _reweigh(self, costs: Vector) -> None:
        logs = np.log(np.maximum(self.weights, 1e-300)) - costs / 2
        self.weights = np.exp(logs - logs.max())
        self.weights /= self.weights.sum()

    def _arguments(
        self, seen: Sightings
    ) -> tuple[Vector, Matrix, Matrix, Stack, IndexRows, Indices, Matrix, Matrix]:
        table = np.hstack([seen.measurements, seen.variances, seen.shifts])
        state = self.poses, self.estimates, self.lineage
        return *self._model, *state, seen.slots, seen.anchors, table


@inlined
def _innovate(
    optics: Vector, mount: Matrix, pose: Triple, anchor: Anchor, estimate: Vector, seen: Vector,
    expected: Vector, slopes: Matrix, work: Matrix,
) -> float:  # fmt: skip
    """The misfit. `work` gets, all whitened, the slope in the pose, H P and the residual.

    `seen` is a measurement, its variances and a shift. The factor is written out, for speed.
    """
    ray, shift = (estimate[0], estimate[1], estimate[2]), (seen[6], seen[7], seen[8])
    if not sight_ray(optics, mount, pose, anchor, ray, shift, expected, slopes):
        return math.inf
    for r in range(3):
        work[r, RESIDUAL] = seen[r] - expected[r]
        for c in range(3):
            work[r, c], work[r, 3 + c] = slopes[r, c], 0.0
            for k in range(3):
                work[r, 3 + c] += slopes[r, 3 + k] * estimate[3 + 3 * k + c]
    uu, vv, dd, vu, du, dv = seen[3], seen[4], seen[5], 0.0, 0.0, 0.0
    for k in range(3, 6):
        uu, vu = uu + work[0, k] * slopes[0, k], vu + work[1, k] * slopes[0, k]
        vv, du = vv + work[1, k] * slopes[1, k], du + work[2, k] * slopes[0, k]
        dd, dv = dd + work[2, k] * slopes[2, k], dv + work[2, k] * slopes[1, k]
    first = 1 / math.sqrt(uu)
    vu, du = vu * first, du * first
    second = 1 / math.sqrt(vv - vu * vu)
    dv = (dv - du * vu) * second
    third = 1 / math.sqrt(dd - du * du - dv * dv)
    for c in range(RESIDUAL + 1):
        work[0, c] *= first
        work[1, c] = (work[1, c] - vu * work[0, c]) * second
        work[2, c] = (work[2, c] - du * work[0, c] - dv * work[1, c]) * third
    return float(work[0, RESIDUAL] ** 2 + work[1, RESIDUAL] ** 2 + work[2, RESIDUAL] ** 2)


@kernel
def _weigh(
    optics: Vector, mount: Matrix, poses: Matrix, estimates: Stack, lineage: IndexRows,
    slots: Indices, anchors: Matrix, table: Matrix,
) -> tuple[Vector, Matrix, Stack]:  # fmt: skip
    """For each particle, the summed misfit, and its pull on the pose with that information."""
    count = poses.shape[0]
    costs, pulls, informations = np.zeros(count), np.zeros((count, 3)), np.zeros((count, 3, 3))
    expected, slopes, work = np.empty(3), np.empty((3, 6)), np.empty((3, RESIDUAL + 1))
    for n in range(slots.size):
        anchor, seen = anchor_at(anchors, n), table[n]
        for p in range(count):
            pose = poses[p, 0], poses[p, 1], poses[p, 2]
            estimate = estimates[slots[n], lineage[slots[n], p]]
            misfit = _innovate(optics, mount, pose, anchor, estimate, seen, expected, slopes, work)
            if not misfit < GATE:
                costs[p] += GATE
                continue
            costs[p] += misfit
            for k in range(3):
                for r in range(3):
                    pulls[p, r] += work[k, r] * work[k, RESIDUAL]
                    for c in range(3):
                        informations[p, r, c] += work[k, r] * work[k, c]
    return costs, pulls, informations


@kernel
def _update(
    optics: Vector, mount: Matrix, poses: Matrix, estimates: Stack, lineage: IndexRows,
    slots: Indices, anchors: Matrix, table: Matrix,
) -> None:  # fmt: skip
    count = poses.shape[0]
    expected, slopes, work = np.empty(3), np.empty((3, 6)), np.empty((3, RESIDUAL + 1))
    fresh = np.empty((count, ESTIMATE))  # heirs share an estimate, so it must outlast them all
    for n in range(slots.size):
        anchor, seen, slot = anchor_at(anchors, n), table[n], slots[n]
        for p in range(count):
            pose, estimate = (poses[p, 0], poses[p, 1], poses[p, 2]), fresh[p]
            for k in range(ESTIMATE):
                estimate[k] = estimates[slot, lineage[slot, p], k]
            misfit = _innovate(optics, mount, pose, anchor, estimate, seen, expected, slopes, work)
            if misfit < GATE and estimate[3] > SETTLED:
                for k in range(3):
                    for r in range(3):
                        estimate[r] += work[k, 3 + r] * work[k, RESIDUAL]
                        for c in range(3):
                            estimate[3 + 3 * r + c] -= work[k, 3 + r] * work[k, 3 + c]
                estimate[2] = max(estimate[2], 1 / FARTHEST)
        for p in range(count):
            lineage[slot, p] = p
            for k in range(ESTIMATE):
                estimates[slot, p, k] = fresh[p, k]
