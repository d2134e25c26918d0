"""Sliding-window bundle adjustment of the last few stereo keyframes and their points."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Matrix, Stack, Vector
from robot_runtime.estimation.stereo.observations import StereoObservations
from robot_runtime.estimation.stereo_odometry.motion_fit import CameraMotionPrior
from robot_runtime.estimation.stereo_odometry.parameters import PARAMETERS
from robot_runtime.estimation.stereo_odometry.schur import (
    add_motion_priors,
    apply_step,
    reduce_to_poses,
)
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.se3 import adjoint, inverse, normalised

_CAPACITY = PARAMETERS.window_keyframes


@dataclass(slots=True)
class DisparityOffset:
    """An information filter on the constant error of all disparities.

    The error comes from eyes that have turned since their calibration, and would scale the whole
    path. The parallax of near against far points makes it observable.
    """

    pixels: float = 0.0
    information: float = 0.0
    information_vector: float = 0.0
    # The same over the last second or two, which shows a sudden change.
    recent_information: float = 0.0
    recent_vector: float = 0.0

    def forget(self) -> None:
        """An eye has been knocked, so only the recent evidence holds."""
        self.information, self.information_vector = self.recent_information, self.recent_vector

    def update(self, curvature: float, gradient: float) -> None:
        """From the derivatives in the offset of a window's cost, at the present `pixels`."""
        forgetting = PARAMETERS.offset_forgetting
        bias = PARAMETERS.offset_tracking_bias_px
        self.information = forgetting * self.information + curvature
        evidence = curvature * self.pixels - gradient
        self.information_vector = forgetting * self.information_vector + evidence
        self.recent_information = PARAMETERS.recent_forgetting * self.recent_information + curvature
        self.recent_vector = PARAMETERS.recent_forgetting * self.recent_vector + evidence
        recent = self.recent_information
        change = abs(self.recent_vector - recent * self.pixels)  # times its information
        if change > PARAMETERS.offset_change_px * recent + 3 * math.sqrt(max(recent, 0.0)):
            self.forget()
        estimate = self.information_vector / (self.information + bias**-2)
        # A soft threshold: an estimate within the tracker's own bias is mostly not applied.
        self.pixels = estimate**3 / (estimate**2 + bias**2)


class StereoWindowSolution(NamedTuple):
    """The result of `StereoWindow.optimise`."""

    odom_from_camera: Matrix  # of the newest keyframe
    increment_covariance: Matrix  # of that keyframe relative to the one before
    chi2_per_dof: Vector  # of the points that were asked for


class StereoWindow:
    """Poses are odom_from_camera, and the oldest is first and fixed. Points are in order of id.

    Each point is in inverse depth, anchored at a constant: the pose that first observed it.
    """

    def __init__(self, camera: StereoCamera, pose: Matrix, offset: DisparityOffset) -> None:
        self._camera = camera
        self._offset = offset
        self.poses: Stack = pose[None].copy()
        self._priors = np.zeros((_CAPACITY, 4, 4))  # the predicted increment to each keyframe
        self._prior_sigmas = np.zeros((_CAPACITY, 6))
        self._ids: Indices = np.zeros(0, np.int64)
        self._points = np.zeros((0, 3))
        self._inverse_depth_variances = np.zeros(0)
        self._anchors: Stack = np.zeros((0, 4, 4))
        # By point and keyframe. Where there is no observation, the inverse sigmas are zero.
        self._measurements: Stack = np.zeros((0, _CAPACITY, 3))
        self._inverse_sigmas: Stack = np.zeros((0, _CAPACITY, 3))

    def homogeneous_points(self, ids: Indices) -> Matrix:
        """In the odom frame."""
        rows = self._rows(ids)
        anchors = self._anchors[rows]
        rest = np.einsum("nij,nj->ni", anchors[:, :, 1:], self._points[rows])
        return np.asarray(anchors[:, :, 0] + rest)

    def inverse_depth_variances(self, ids: Indices) -> Vector:
        return self._inverse_depth_variances[self._rows(ids)]

    def add_points(self, observations: StereoObservations) -> None:
        """Points that the newest keyframe is the first to observe, with ids above all others."""
        ids, measurements, variances = observations
        camera = self._camera
        points = camera.rays(measurements - (0, 0, self._offset.pixels))[:, 1:]
        depth_variances = variances[:, 2] / (camera.focal * camera.baseline) ** 2
        unobserved = np.zeros((len(ids), _CAPACITY, 3))
        self._ids = np.append(self._ids, ids)
        self._points = np.vstack([self._points, points])
        self._inverse_depth_variances = np.append(self._inverse_depth_variances, depth_variances)
        self._anchors = np.vstack([self._anchors, np.tile(self.poses[-1], (len(ids), 1, 1))])
        self._measurements = np.vstack([self._measurements, unobserved])
        self._inverse_sigmas = np.vstack([self._inverse_sigmas, unobserved])
        self._observe_from_newest(observations)

    def add_keyframe(
        self, pose: Matrix, prior: CameraMotionPrior, observations: StereoObservations
    ) -> None:
        if len(self.poses) == _CAPACITY:
            self._drop_oldest()
        self._priors[len(self.poses)], self._prior_sigmas[len(self.poses)] = prior
        self.poses = np.vstack([self.poses, pose[None]])
        rows = self._observe_from_newest(observations)
        useful = np.count_nonzero(self._inverse_sigmas[:, :, 0], axis=1) > 1
        useful[rows] = True
        self._keep(useful)

    def drop_newest(self) -> None:
        self.poses = self.poses[:-1]
        self._inverse_sigmas[:, len(self.poses)] = 0.0

    def remove_points(self, ids: Indices) -> None:
        kept = np.ones(len(self._ids), bool)
        kept[self._rows(ids)] = False
        self._keep(kept)

    def optimise(self, ids: Indices) -> StereoWindowSolution:
        """Gauss-Newton, then an update of the disparity offset. May raise LinAlgError."""
        size = 6 * len(self.poses)
        covariance = np.zeros((size, size))
        step = np.zeros(size + 1)  # the offset, last, is held here
        for _ in range(PARAMETERS.window_iterations):
            system, choleskys, crosses, chi2 = reduce_to_poses(
                self._camera.optics, self._offset.pixels, self.poses, self._anchors, self._points,
                self._measurements, self._inverse_sigmas,
            )  # fmt: skip
            add_motion_priors(system, self.poses, self._priors, self._prior_sigmas)
            covariance[6:, 6:] = np.linalg.inv(system[6:size, 6:size])
            step[:size] = -covariance @ system[:size, -1]
            if not np.isfinite(step).all():
                raise np.linalg.LinAlgError("the window has no solution")
            apply_step(self.poses, self._points, choleskys, crosses, step)
        self._inverse_depth_variances = 1 / choleskys[:, 2, 2] ** 2

        # Marginalise the poses out of the offset's row.
        coupling = system[size, :size]
        curvature, gradient = system[size, size:]
        self._offset.update(
            float(curvature - coupling @ covariance @ coupling),
            float(gradient + coupling @ step[:size]),
        )
        jacobian = np.hstack([-adjoint(inverse(self.poses[-1]) @ self.poses[-2]), np.eye(6)])
        increment_covariance = jacobian @ covariance[-12:, -12:] @ jacobian.T
        self.poses[-1] = newest = normalised(self.poses[-1])
        return StereoWindowSolution(newest, increment_covariance, chi2[self._rows(ids)])

    def _rows(self, ids: Indices) -> Indices:
        return np.searchsorted(self._ids, ids)

    def _observe_from_newest(self, observations: StereoObservations) -> Indices:
        rows = self._rows(observations.ids)
        self._measurements[rows, len(self.poses) - 1] = observations.measurements
        self._inverse_sigmas[rows, len(self.poses) - 1] = observations.variances**-0.5
        return rows

    def _drop_oldest(self) -> None:
        self.poses = self.poses[1:]
        self._priors[:-1] = self._priors[1:]
        self._prior_sigmas[:-1] = self._prior_sigmas[1:]
        self._measurements[:, :-1] = self._measurements[:, 1:]
        self._inverse_sigmas[:, :-1] = self._inverse_sigmas[:, 1:]
        self._inverse_sigmas[:, -1] = 0.0

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        self._ids = self._ids[kept]
        self._points = self._points[kept]
        self._inverse_depth_variances = self._inverse_depth_variances[kept]
        self._anchors = self._anchors[kept]
        self._measurements = self._measurements[kept]
        self._inverse_sigmas = self._inverse_sigmas[kept]
