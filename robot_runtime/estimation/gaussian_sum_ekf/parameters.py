"""The tuned numbers of `omni-points`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Parameters, Vector
from robot_runtime.estimation.motion.parameters import PARAMETERS as MOTION
from robot_runtime.estimation.motion.parameters import MotionParameters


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
    slip_memory_steps: int = 60  # over which the wheels' noise is learnt

    # Steps. Six sigmas are a translation's in metres, then a rotation's.
    step_m: float = 0.2
    step_rad: float = 0.17
    # A robot that seems to stand still shakes by so much.
    min_increment_sigmas: tuple[float, ...] = (3e-4, 3e-4, 3e-4, 3e-3, 3e-3, 5e-4)
    max_increment_sigma: float = 0.15  # a less certain step without landmarks cannot be linearised

    # Submaps
    submap_length_m: float = 6.0
    covariance_inflation: float = 2.0  # the filter takes a track's errors as independent
    new_ground_m: float = 4.0  # after a new place, within which landmarks are new too
    optimised_nodes_per_frame: int = 1000  # stages times submaps, which bounds a frame's time

    # Places
    place_spacing_m: float = 1.2
    duplicate_signature_chi2: float = 2e-4  # a place that is so like its neighbour is not stored
    place_range_m: float = 2.0  # from which a place is still recognised
    place_min_inliers: int = 16
    recent_places_m: float = 10.0  # of driving, within which a place tells nothing new
    unmodelled_drift: float = 0.01  # per metre along the graph, which widens the search

    # Loops
    search_spacing_m: float = 1.0  # and a third of that while a candidate waits for a second view
    gate_chi2: float = 40.0  # of a recognised pose against the map's, which is widened by:
    gate_sigmas: tuple[float, ...] = (0.03,) * 3 + (0.005,) * 3
    gate_sigmas_per_m: tuple[float, ...] = (2e-3,) * 3 + (1e-4,) * 3
    single_view_sigma_m: float = 0.3  # a less certain robot needs a second view
    loop_length_m: float = 14.0  # along the graph, beyond which a recognised place gets an edge
    edges_per_loop: int = 3  # the first is made from the greatest range, and is the least certain

    # Relocalisation. After all tracks have broken, the whole map is searched so often and so far.
    global_searches: int = 10
    global_search_m: float = 3.0
    global_search_period_s: float = 0.4
    relocalisation_inlier_share: float = 0.25  # of a place's points, since nothing else supports it

    @cached_property
    def motion(self) -> MotionParameters:
        """Without forward vibration. The wheels alone hold the filter's scale, and with that noise
        the error on `office` is 0.048 m instead of 0.037."""
        return replace(MOTION, vibration_sigmas=(0.0, *MOTION.vibration_sigmas[1:]))

    @cached_property
    def depths_m(self) -> Vector:
        """The means of the hypotheses, a geometric series."""
        return np.asarray(
            self.min_depth_m / (1 - self.alpha) * self.beta ** np.arange(self.hypotheses), float
        )


PARAMETERS = GaussianSumParameters()
