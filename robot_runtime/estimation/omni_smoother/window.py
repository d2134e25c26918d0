"""Smoothing and mapping over the latest keyframes, so that a step takes a bounded time."""

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Stack, Vector
from robot_runtime.estimation.motion.model import Increment
from robot_runtime.estimation.omni.bundle import BundleEdges
from robot_runtime.estimation.omni.landmarks import (
    EUCLIDEAN,
    INVERSE_DEPTH,
    LANDMARK_WIDTH,
    PRIOR_MEAN,
    PRIOR_WEIGHT,
    RayObservations,
    depth_prior_rows,
    is_linear,
    move_anchors,
    retract_landmarks,
)
from robot_runtime.estimation.omni.measurements import RAY, TrackMeasurements
from robot_runtime.estimation.omni.parameters import PARAMETERS as OMNI
from robot_runtime.estimation.omni_smoother.parameters import PARAMETERS
from robot_runtime.estimation.omni_smoother.prior import (
    SECOND_POSE,
    centre_prior,
    marginalise_oldest,
    scale_direction,
)
from robot_runtime.estimation.omni_smoother.schur import FIRST_POSE, GRADIENT, ReducedSystem, reduce
from robot_runtime.geometry.arrays import are_among, joined
from robot_runtime.geometry.cameras.mirror import Flags
from robot_runtime.geometry.sim3 import (
    UncertainPose,
    adjoints,
    between,
    from_tangents,
    rigid,
    with_covariance,
)

LANDMARK = np.dtype(
    [
        ("id", np.int64),  # rising from row to row
        ("track", np.int64),  # -1 once the track has ended
        ("sigma", np.float64),  # of the inverse depth
        ("ray", np.float64, 3),  # in the newest keyframe
    ]
)


class OmniWindow:
    """A sliding-window bundle adjustment. Poses are window_from_camera, and the oldest is fixed.

    A keyframe's key is its number in the run. `table` and `landmarks` have the same rows.
    """

    def __init__(self, key: int, pose: Matrix, centre: Vector, centre_covariance: Matrix) -> None:
        self.oldest = key
        self.poses = pose[None].copy()
        self.centre = centre
        self.table = np.zeros((0, LANDMARK_WIDTH))
        self.landmarks = np.zeros(0, LANDMARK)
        self.observations = RayObservations.joined([])
        self._increments: list[Increment] = []
        self._prior = centre_prior(pose, centre, centre_covariance)
        self._covariance = np.zeros((SECOND_POSE, SECOND_POSE))  # with the scale held
        self._covariance[:FIRST_POSE, :FIRST_POSE] = centre_covariance

    @property
    def newest(self) -> int:
        return self.oldest + len(self.poses) - 1

    @property
    def overfull(self) -> bool:
        return len(self.poses) > PARAMETERS.window_keyframes

    @property
    def metric(self) -> bool:
        """Whether odometry gives the scale. Otherwise the scale is held."""
        return any(increment.metric for increment in self._increments)

    def successor(self, newest_from_camera: Matrix) -> "OmniWindow":
        """A new window for the next keyframe, which keeps only the mirror's centre."""
        pose = rigid(self.poses[-1] @ newest_from_camera)
        covariance = self._covariance[:FIRST_POSE, :FIRST_POSE]
        return OmniWindow(self.newest + 1, pose, self.centre, covariance)

    def add_keyframe(
        self, pose: Matrix, increment: Increment, rows: Indices, measurements: Matrix
    ) -> int | None:
        """Add a keyframe that observes the landmarks in `rows`, and optimise. The other tracks end.

        Returns the count of outliers, or None if the solver failed and a `successor` is needed.
        """
        before = self.poses, self.centre, self._covariance
        self.poses = np.concatenate([self.poses, rigid(pose)[None]])
        self._increments.append(increment)
        self.landmarks["track"][~are_among(np.arange(len(self.table)), rows)] = -1
        self._observe(rows, measurements)
        self._remove(np.zeros(len(self.observations.poses), bool))
        try:
            system = self._optimise()
            solved = bool(
                np.isfinite(self.poses).all() and (self._covariance.diagonal() >= 0).all()
            )
        except np.linalg.LinAlgError:
            solved = False
        if not solved:
            self.poses, self.centre, self._covariance = before
            return None
        self._update_depth_priors(system.roots)
        return self._reject_outliers(system.chi2)

    def add_landmarks(self, table: Matrix, ids: Indices, tracks: TrackMeasurements) -> None:
        """Undelayed initialisation: the first observations are the newest keyframe's."""
        new = np.zeros(len(table), LANDMARK)
        new["id"] = ids
        new["track"] = tracks.ids
        new["sigma"] = 1 / table[:, PRIOR_WEIGHT]
        rows = len(self.table) + np.arange(len(table))
        self.table = np.vstack([self.table, table])
        self.landmarks = joined(self.landmarks, new)
        self._observe(rows, tracks.measurements)

    def set_inverse_depths(self, rows: Indices, inverse_depths: Vector) -> None:
        """Give the next optimisation a better starting point."""
        self.table[rows, INVERSE_DEPTH] = inverse_depths

    def marginalise(self) -> None:
        """Move the oldest keyframe into the prior, with the landmarks that it observed.

        A landmark that is still tracked begins again from its last few observations, which stay
        out of the prior, so that no observation counts twice.
        """
        observations = self.observations
        leaving = np.unique(observations.landmarks[observations.poses == 0])
        kept = np.take(PARAMETERS.kept_observations, self.landmarks["id"], mode="wrap")
        kept[self.landmarks["track"] < 0] = 0
        early = observations.poses < len(self.poses) - kept[observations.landmarks]
        marginalised = are_among(observations.landmarks, leaving) & early

        table = self.table[leaving]
        table[:, PRIOR_MEAN] = table[:, INVERSE_DEPTH]
        table[:, PRIOR_WEIGHT] = 1 / OMNI.unknown_inverse_depth_sigma
        old = observations[marginalised]
        old = RayObservations(old.poses, np.searchsorted(leaving, old.landmarks), old.measurements)
        hessian = reduce(self.poses, table, self.centre, old, self._edges(1)).hessian
        self._prior.add_to(hessian, self.poses, self.centre)
        self._prior = marginalise_oldest(hessian, self.poses, self.centre, self.metric)

        self._remove(marginalised)
        self.observations.poses[:] -= 1
        self.oldest += 1
        self.poses = self.poses[1:]
        del self._increments[0]
        columns = np.r_[:FIRST_POSE, SECOND_POSE : len(self._covariance)]
        self._covariance = self._covariance[np.ix_(columns, columns)]

    def pose(self, key: int) -> Matrix:
        return np.asarray(self.poses[key - self.oldest])

    def place_spacing(self) -> float:
        """How far apart places should be here, in the window's unit."""
        tracked = np.sort(self.table[self.landmarks["track"] >= 0, INVERSE_DEPTH])
        upper_quartile = float(tracked[3 * len(tracked) // 4]) if len(tracked) else 0.0
        return PARAMETERS.spacing_per_depth / max(upper_quartile, 1 / PARAMETERS.max_spacing_depth)

    def relative(self, first: int, second: int) -> UncertainPose:
        """first_from_second, by the keyframes' keys."""
        if first == second:
            return with_covariance(np.eye(4))
        pose = between(self.pose(first), self.pose(second))
        jacobian = np.hstack([-adjoints(between(pose, np.eye(4)))[:6, :6], np.eye(6)])
        starts = FIRST_POSE + 6 * (np.array([[first], [second]]) - self.oldest)
        columns = (starts + np.arange(6)).ravel()
        joint = self._covariance[np.ix_(columns, columns)]
        covariance = PARAMETERS.covariance_inflation * jacobian @ joint @ jacobian.T
        # The scale's drift is the relative variance of this baseline's length.
        baseline = pose[:3, 3] @ pose[:3, :3]
        squared_length = max(float(baseline @ baseline), 1e-12)
        drift = float(baseline @ covariance[:3, :3] @ baseline) / squared_length**2
        return with_covariance(pose, covariance, min(drift, PARAMETERS.max_scale_sigma**2) + 1e-10)

    def _observe(self, rows: Indices, measurements: Matrix) -> None:
        new = RayObservations(np.full(len(rows), len(self.poses) - 1), rows, measurements)
        self.observations = RayObservations.joined([self.observations, new])
        self.landmarks["ray"][rows] = measurements[:, RAY]

    def _remove(self, observations: Flags) -> None:
        """Remove these observations, and then the landmarks that can no longer constrain a pose."""
        rest = self.observations[~observations]
        counts = np.bincount(rest.landmarks, minlength=len(self.table))
        kept = counts >= np.where(self.landmarks["track"] < 0, 2, 1)
        rest = rest[kept[rest.landmarks]]
        new_rows = np.cumsum(kept) - 1
        self.observations = RayObservations(rest.poses, new_rows[rest.landmarks], rest.measurements)
        self.table = self.table[kept]
        self.landmarks = self.landmarks.compress(kept)

    def _edges(self, count: int) -> BundleEdges:
        """The motion model's edges between the oldest keyframes."""
        motions = self._increments[:count]
        poses = np.array([motion.pose for motion in motions])
        covariances = np.array([motion.covariance for motion in motions]) + 1e-8 * np.eye(6)
        return BundleEdges(np.arange(count), np.arange(count) + 1, poses, covariances)

    def _optimise(self) -> ReducedSystem:
        """Gauss-Newton. Returns the last linearisation."""
        observations = self.observations
        edges = self._edges(len(self._increments))
        first_observers = observations.poses[
            np.unique(observations.landmarks, return_index=True)[1]
        ]
        move_anchors(self.table, self.poses[first_observers, :3, 3])
        size = FIRST_POSE + 6 * len(self.poses)
        free = np.r_[:FIRST_POSE, SECOND_POSE:size]
        scale_hold = self._scale_hold()
        for _ in range(PARAMETERS.max_iterations):
            system = reduce(self.poses, self.table, self.centre, observations, edges)
            self._prior.add_to(system.hessian, self.poses, self.centre)
            hessian = system.hessian[free].take(free, axis=1)
            gradient = system.hessian[free, GRADIENT]
            step = np.zeros(size)
            step[free] = -np.linalg.solve(
                hessian if self.metric else hessian + scale_hold, gradient
            )
            self.table = retract_landmarks(self.table, system.landmark_steps(step))
            self.poses = self.poses @ from_tangents(step[FIRST_POSE:].reshape(-1, 6))
            self.centre = self.centre + step[:FIRST_POSE]
            if -step[free] @ gradient < PARAMETERS.converged_chi2:
                break
        self._covariance = np.zeros((size, size))
        self._covariance[np.ix_(free, free)] = np.linalg.inv(hessian + scale_hold)
        return system

    def _scale_hold(self) -> Matrix:
        """Information that fixes the scale of the keyframes before the newest. The first increment
        of a metric window has no such keyframes, so its own length is fixed."""
        direction = np.append(np.zeros(FIRST_POSE), scale_direction(self.poses)[1:])
        if len(self.poses) > 2 or not self.metric:
            direction[-6:] = 0.0
        weight = PARAMETERS.scale_hold_weight / (direction @ direction + 1e-3)
        return np.asarray(np.outer(direction, direction) * weight**2)

    def _update_depth_priors(self, roots: Stack) -> None:
        """Update the depths' sigmas, and make the well-known landmarks Euclidean.

        A first prior must not bias the scale, so a measured depth becomes its own prior's mean. The
        depth then outlasts its observations, should the robot stand still for a whole window.
        """
        table = self.table
        whitened = roots @ depth_prior_rows(table).jacobian[:, :, None]
        posterior_over_prior = np.linalg.norm(whitened, axis=(1, 2))
        self.landmarks["sigma"] = posterior_over_prior / table[:, PRIOR_WEIGHT]
        table[:, EUCLIDEAN] = is_linear(table[:, INVERSE_DEPTH], self.landmarks["sigma"])
        measured = posterior_over_prior < 0.5
        table[measured, PRIOR_MEAN] = table[measured, INVERSE_DEPTH]
        table[measured, PRIOR_WEIGHT] = 1 / (0.5 * np.abs(table[measured, INVERSE_DEPTH]) + 0.1)

    def _reject_outliers(self, chi2: Vector) -> int:
        """An outlier in the newest keyframe also ends its track."""
        observations = self.observations
        outliers = chi2 > OMNI.outlier_chi2
        newest = observations.poses == len(self.poses) - 1
        self.landmarks["track"][observations.landmarks[outliers & newest]] = -1
        # Only a moving point can have a clearly negative inverse depth.
        moving = self.table[:, INVERSE_DEPTH] < -4 * self.landmarks["sigma"] - 0.02
        self.landmarks["track"][moving] = -1
        outliers |= moving[observations.landmarks]
        self._remove(outliers)
        return int(outliers.sum())
