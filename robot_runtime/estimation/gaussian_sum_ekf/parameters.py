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
    max_new: int = 20  # landmarks in one step, which bounds its time
    depth_relative_sigma: float = 0.15  # below it the inverse is nearly linear, so it gives a depth
    min_depths_for_scale: int = 15  # with fewer, the longest baseline defines the scale
    min_baseline_m: float = 0.05  # a shorter one defines no scale
    scale_drift: float = 0.002  # per √m: tracks creep as points come near, which stretches the map

    # The sum of Gaussians, with the paper's names
    alpha: float = 0.25  # a hypothesis's sigma over its depth: small enough to linearise
    beta: float = 1.8  # the ratio of neighbouring depths, which then meet at about one sigma
    tau: float = 0.01  # of n hypotheses, those under τ/n are pruned: low, since pruning is final
    min_depth_m: float = 0.3  # about a robot's radius
    hypotheses: int = 9  # the last is at 44 m
    min_observations: int = 2  # after the first: one gives a depth, and the next tests it
    far_inverse_depth: float = 0.2  # a point that is surely further holds the rotation at any depth
    # With fewer landmarks in view, as at the start, poses are too uncertain to prune by. New points
    # then enter at once, as one wide Gaussian in inverse depth.
    min_tracked: int = 15
    wide_inverse_depth: float = 0.3  # 3 m, a room's depth
    wide_inverse_depth_sigma: float = 2.0  # two sigmas reach from infinity to under 0.3 m

    # The update
    inlier_chi2: float = 9.2  # 99 % for two degrees of freedom
    false_landmark_chi2: float = 25.0  # 5 sigmas, so one such observation removes its landmark
    max_outliers: int = 3  # as do so many outliers in a row, which chance gives once in a million
    max_iterations: int = 5  # bounds an update's time
    linearisation_sigmas: float = 0.5  # a larger linearisation error calls for another iteration
    min_inliers: int = 8  # that locate the camera between steps: three fit any pose

    # Landmarks whose tracks have ended
    landmark_spacing_m: float = 0.5  # within it only the most observed stays, to keep the map small
    reacquire_angle_rad: float = 0.01  # from a new track: a pixel or two, as it is the same corner
    reacquire_descriptor_distance: float = 150.0  # which rules out another corner on that ray

    # Wheel slip
    slip_chi2: float = 40.0  # of wheels against camera: well over the 22.5 of 99.9 % in six axes
    slip_min_depths: int = 15  # inliers with a depth to overrule the wheels: only they see length
    min_contradicting_share: float = 0.5  # of the landmarks, if few have a depth: or it is chance
    slip_memory_steps: int = 60  # over which the wheels' noise is learnt: 12 m, for about 20 %

    # Steps. Six sigmas are a translation's in metres, then a rotation's.
    step_m: float = 0.2  # gives 4° of parallax at 3 m; shorter steps cost time and add little
    step_rad: float = 0.17  # 10°, so that a turn on the spot also renews the landmarks
    # A robot that seems to stand still shakes by so much.
    min_increment_sigmas: tuple[float, ...] = (3e-4, 3e-4, 3e-4, 3e-3, 3e-3, 5e-4)
    max_increment_sigma: float = 0.15  # a less certain step without landmarks cannot be linearised

    # Submaps
    submap_length_m: float = 6.0  # short, so that the heading's error within one stays linear
    covariance_inflation: float = 2.0  # the filter takes a track's errors as independent
    new_ground_m: float = 4.0  # after a new place, within which landmarks are new: a few spacings
    optimised_nodes_per_frame: int = 1000  # stages times submaps, which bounds a frame's time

    # Places
    place_spacing_m: float = 1.2  # under `place_range_m`, so that some place is always in range
    duplicate_signature_chi2: float = 2e-4  # a place that is so like its neighbour is not stored
    place_range_m: float = 2.0  # from which a place is recognised: further, corners look different
    place_min_inliers: int = 16  # well over the five that fit any two views
    recent_places_m: float = 10.0  # of driving, within which drift is too small for a place to help
    unmodelled_drift: float = 0.01  # per metre along the graph: generous, as it only adds search

    # Loops
    search_spacing_m: float = 1.0  # about one search a place; a third of it for a second view
    gate_chi2: float = 40.0  # of a recognised pose: well over 99.9 %. The covariance is widened by:
    gate_sigmas: tuple[float, ...] = (0.03,) * 3 + (0.005,) * 3  # the recognition's own error
    gate_sigmas_per_m: tuple[float, ...] = (2e-3,) * 3 + (1e-4,) * 3  # and unmodelled drift
    single_view_sigma_m: float = 0.3  # a vaguer gate may pass a look-alike, so two views must agree
    loop_length_m: float = 14.0  # along the graph, for a new edge: more than two submaps
    edges_per_loop: int = 3  # the first is made from the greatest range, and is the least certain

    # Relocalisation. After all tracks have broken, the whole map is searched so often and so far.
    replaced_view_share: float = 0.5  # of the tracks: if fewer are followed, it may be a carry
    lifted_turn_rad: float = 0.8  # as may a larger turn in one frame, which no robot drives
    global_searches: int = 10  # bounds their cost where the ground is new
    global_search_m: float = 3.0  # beyond it the robot has left the place where the tracks broke
    global_search_period_s: float = 0.4  # so that a standing robot searches, but not every frame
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
