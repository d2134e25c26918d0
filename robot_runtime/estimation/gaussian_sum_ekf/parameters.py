"""The tuned numbers of `omni-points`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Parameters, Vector


@dataclass(frozen=True, eq=False)
class GaussianSumParameters(Parameters):
    """Inverse depths are per metre."""

    # The state
    max_landmarks: int = 130  # bounds the cost of an update
    max_tracked: int = 100  # the rest of the room is for landmarks whose tracks have ended
    max_new: int = 20  # landmarks in one step
    depth_relative_sigma: float = 0.15  # below which an inverse depth counts as a depth
    min_depths_for_scale: int = 15  # with fewer, the longest baseline defines the scale
    min_baseline_m: float = 0.05  # a shorter one defines no scale
    scale_drift: float = 0.002  # per √m: tracks creep as points come near, which stretches the map

    # The sum of Gaussians, with the paper's names
    alpha: float = 0.25  # a hypothesis's sigma over its depth
    beta: float = 1.8  # the ratio of neighbouring depths
    tau: float = 0.01  # of n hypotheses, those that weigh under τ/n are pruned
    min_depth_m: float = 0.3
    hypotheses: int = 9  # the last is at 44 m
    min_observations: int = 2  # after the first, before a candidate enters the filter
    far_inverse_depth: float = 0.2  # a point that is surely further holds the rotation at any depth
    # With fewer landmarks in view, as at the start, poses are too uncertain to prune by. New points
    # then enter at once, as one wide Gaussian in inverse depth.
    min_tracked: int = 15
    wide_inverse_depth: float = 0.3
    wide_inverse_depth_sigma: float = 2.0

    # The update
    inlier_chi2: float = 9.2  # 99 % for two degrees of freedom
    false_landmark_chi2: float = 25.0  # one such observation removes its landmark
    max_outliers: int = 3  # as do so many outliers in a row
    max_iterations: int = 5
    linearisation_sigmas: float = 0.5  # a larger linearisation error calls for another iteration
    min_inliers: int = 8  # that locate the camera between steps

    # Landmarks whose tracks have ended
    landmark_spacing_m: float = 0.5  # within which only the most observed stays
    reacquire_angle_rad: float = 0.01  # a new track this near takes the landmark up again,
    reacquire_descriptor_distance: float = 150.0  # if the descriptors are this near too

    # Wheel slip
    slip_chi2: float = 40.0  # between the wheels' increment and the camera's
    slip_min_depths: int = 15  # inliers with a depth, for the camera to overrule the wheels

    @cached_property
    def depths_m(self) -> Vector:
        """The means of the hypotheses, a geometric series."""
        return np.asarray(
            self.min_depth_m / (1 - self.alpha) * self.beta ** np.arange(self.hypotheses), float
        )


PARAMETERS = GaussianSumParameters()
