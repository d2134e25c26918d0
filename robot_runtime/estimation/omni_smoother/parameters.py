"""The tuned numbers of `omni-sam`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix, Parameters


@dataclass(frozen=True, eq=False)
class OmniSmootherParameters(Parameters):
    """Inverse depths are per metre. Six sigmas are a translation's in metres, then a rotation's."""

    # Tracking
    min_inliers: int = 10  # landmarks that hold a pose
    prediction_sigmas: tuple[float, ...] = (0.1,) * 3 + (0.3,) * 3  # added, so that the rays decide
    blackout_s: float = 0.7  # the few tracks that outlast one are probably on something that moves
    slip_chi2: float = 6.0**2  # between the wheels' increment and the camera's

    # Keyframes
    keyframe_parallax_rad: float = 0.12  # since the last keyframe,
    keyframe_parallax_share: float = 0.25  # for this share of the landmarks
    keyframe_landmark_share: float = 0.7  # or the landmarks are less than this share of the tracks

    # A new landmark's prior. One that lies steeply below is probably on the ground, which also
    # makes the unit of a map without wheels roughly a metre.
    inverse_depth: float = 0.3
    inverse_depth_sigma: float = 0.7
    ground_ray_z: float = -0.45
    ground_relative_sigma: float = 0.25
    min_camera_height_m: float = 0.15  # a lower one says nothing of the ground's depth

    # The window
    window_keyframes: int = 16  # bounds the time of a step
    max_iterations: int = 6
    converged_chi2: float = 20.0  # an iteration that gains less is the last
    scale_hold_weight: float = 1e4  # 1/σ of the scale's logarithm, where no odometry gives a scale
    covariance_inflation: float = 2.0  # errors of tracking last over several keyframes
    max_scale_sigma: float = 0.1  # of the scale's drift over any part of the window
    scale_drift_sigma: float = 0.005  # per keyframe: tracks creep, and the wheels must correct that
    # A marginalised landmark that is still tracked begins again from its last 3 to 6 observations.
    # The number differs between landmarks, or none would span that part of the path.
    kept_observations: tuple[int, ...] = (3, 4, 5, 6)

    # Standstill. Only landmarks that cannot be far count: those below, and those known to be near.
    near_ray_z: float = -0.15
    near_inverse_depth: float = 0.15
    min_near_landmarks: int = 6
    standstill_share: float = 0.65  # of them, which a pure rotation must explain
    standstill_chi2: float = 3.5**2  # of each
    standstill_sigmas: tuple[float, ...] = (0.002,) * 3 + (0.1,) * 3  # of the edge to the keyframe

    # Views that no tracks connect
    depth_relative_sigma: float = 0.1  # below which an inverse depth counts as a depth
    same_point_rad: float = 0.012  # between a landmark and a corner
    min_depths_for_scale: int = 5
    min_depths_for_length: int = 3
    min_scale_sigma: float = 0.02  # of the scale that one point gives
    two_view_sigma_rad: float = 0.15  # of the rotation, times the root of the number of matches
    two_view_sigma_m: float = 0.05
    two_view_length_error: float = 0.15  # relative
    two_view_chi2: float = 5.0**2  # against the predicted motion
    same_spot_match_share: float = 0.2  # of the corners, which match between views from one spot

    # The odom pose follows the camera by at most so much a second, over at most so long a frame.
    odom_correction_rates: tuple[float, ...] = (0.5,) * 3 + (1.5,) * 3
    odom_correction_s: float = 0.25

    # Wheel calibration
    calibration_chi2: float = 16.0  # a larger error of heading is a skid
    slip_memory_keyframes: int = 20  # over which the noise of the wheels' heading is learnt
    max_delay_s: float = 0.3

    # Scale, as sigmas of its logarithm
    first_scale_sigma: float = 0.03  # that the wheels give in their first metre
    metric_scale_sigma: float = 0.02  # between two windows or drives that both have odometry
    unknown_scale_sigma: float = 0.3  # between any others
    unit_sigma: float = 0.15  # of a scale-free map's unit against a metre

    # Places. Lengths are in spacings, which follow the scene's depth and so need no metres.
    spacing_per_depth: float = 0.7  # of the nearer landmarks
    max_spacing_depth: float = 10.0
    same_place_spacings: float = 0.8  # within which a recognised place makes a new one needless
    matching_spacings: float = 0.6  # within which two views surely match
    search_spacings: float = 1.5  # beyond three sigmas of the position
    broken_search_spacings: float = 2.0  # more, for a recent place from before the tracks broke
    recent_places: int = 8
    alike_places: int = 2  # that are verified, beside the nearest
    place_min_inliers: int = 12
    stored_ray_sigma_rad: float = 0.003

    # Loops
    gate_chi2: float = 40.0  # of a recognised pose against the map's
    optimise_chi2: float = 20.0  # a new edge that the graph fits better starts no optimisation
    max_parallel_edges: int = 3  # so that driving round known ground does not grow the graph
    places_between_loops: int = 5  # new ones, after which a return counts as another loop
    optimised_nodes_per_frame: int = 1200  # stages times places, which bounds a frame's time
    redundant_edge_inflation: float = 25.0  # of a loop's edge, if the bundle has its rays too

    # After the tracks have broken
    break_keyframe_searches: int = 4  # keyframes in a row that search for an earlier place
    break_spacings: int = 10  # after which the robot is taken to be on new ground
    lost_search_period_s: float = 0.35
    kidnap_sigmas: tuple[float, ...] = (30.0, 30.0, 3.0, 0.5, 0.5, 3.0, 1.0)  # and the scale's

    @cached_property
    def kidnap_covariance(self) -> Matrix:
        """Of the edge across which the robot was carried."""
        return np.diag(self.kidnap_sigmas) ** 2


PARAMETERS = OmniSmootherParameters()
