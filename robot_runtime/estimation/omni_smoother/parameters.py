"""The tuned numbers of `omni-sam`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix, Parameters


@dataclass(frozen=True, eq=False)
class OmniSmootherParameters(Parameters):
    """Inverse depths are per metre. Six sigmas are a translation's in metres, then a rotation's."""

    # Tracking
    min_inliers: int = 10  # landmarks that hold a pose: five always fit, and a few more by chance
    prediction_sigmas: tuple[float, ...] = (0.1,) * 3 + (0.3,) * 3  # added, so that the rays decide
    blackout_s: float = 0.7  # the few tracks that outlast one are probably on something that moves
    slip_chi2: float = 6.0**2  # of wheels against camera: well over the 22.5 of 99.9 % in six axes

    # Keyframes
    keyframe_parallax_rad: float = 0.12  # since the last keyframe: 7° gives a good depth,
    keyframe_parallax_share: float = 0.25  # for this share of the landmarks, as far ones have none
    keyframe_landmark_share: float = 0.7  # or too few tracks are landmarks, and the rest unused

    # A new landmark's prior. One that lies steeply below is probably on the ground, which also
    # makes the unit of a map without wheels roughly a metre.
    inverse_depth: float = 0.3  # 3 m, a room's depth
    inverse_depth_sigma: float = 0.7  # two sigmas reach from infinity to 0.6 m
    ground_ray_z: float = -0.45  # 27° down, which meets the floor within two camera heights
    ground_relative_sigma: float = 0.25  # loose, since the point may be on furniture
    min_camera_height_m: float = 0.15  # a lower one says nothing of the ground's depth

    # The window
    window_keyframes: int = 16  # bounds the time of a step
    max_iterations: int = 6  # bounds that time too; the next keyframe goes on from the result
    converged_chi2: float = 20.0  # a smaller gain is little among hundreds of rays, so it stops
    scale_hold_weight: float = 1e4  # 1/σ of the scale's logarithm, where no odometry gives a scale
    covariance_inflation: float = 2.0  # errors of tracking last over several keyframes
    max_scale_sigma: float = 0.1  # caps the scale's drift in a window, where it is no longer linear
    scale_drift_sigma: float = 0.005  # per keyframe: tracks creep, and the wheels must correct that
    # A marginalised landmark that is still tracked begins again from its last 3 to 6 observations.
    # The number differs between landmarks, or none would span that part of the path.
    kept_observations: tuple[int, ...] = (3, 4, 5, 6)

    # Standstill. Only landmarks that cannot be far count: those below, and those known to be near.
    near_ray_z: float = -0.15  # 9° down, which meets the floor within seven camera heights
    near_inverse_depth: float = 0.15  # within 7 m, where a step of a few centimetres shows
    min_near_landmarks: int = 6  # fewer could all be on one passer-by
    standstill_share: float = 0.65  # of them must fit a pure rotation; the rest may be people
    standstill_chi2: float = 3.5**2  # of each: 99.8 % for two degrees of freedom
    standstill_sigmas: tuple[float, ...] = (0.002,) * 3 + (0.1,) * 3  # the edge holds only position

    # Views that no tracks connect
    depth_relative_sigma: float = 0.1  # below it the inverse is nearly linear, so it gives a depth
    same_point_rad: float = 0.012  # between a landmark and a corner: about two sigmas of detection
    min_depths_for_scale: int = 5  # so that their median and its spread survive two false ones
    min_depths_for_length: int = 3  # so that one false depth is outvoted
    min_scale_sigma: float = 0.02  # of one point's scale: a few points may agree by chance
    two_view_sigma_rad: float = 0.15  # of the rotation, times √matches: 0.9° for a hundred
    two_view_sigma_m: float = 0.05  # a floor, since a short step has no clear direction
    two_view_length_error: float = 0.15  # relative: a little over `depth_relative_sigma`
    two_view_chi2: float = 5.0**2  # against the predicted motion: beyond 99.9 % in six axes
    same_spot_match_share: float = 0.2  # of the corners; with fewer, the robot has probably moved

    # The odom pose follows the camera by at most so much a second, over at most so long a frame.
    odom_correction_rates: tuple[float, ...] = (0.5,) * 3 + (1.5,) * 3  # so that it never jumps
    odom_correction_s: float = 0.25  # or a gap in the frames would allow a jump

    # Wheel calibration
    calibration_chi2: float = 16.0  # a larger error of heading is a skid
    slip_memory_keyframes: int = 20  # for the wheels' heading noise: enough for about 30 %
    max_delay_s: float = 0.3  # caps the delay that is applied, since its model is first-order

    # Scale, as sigmas of its logarithm
    first_scale_sigma: float = 0.03  # that the wheels give in their first metre: 3 cm of slip
    metric_scale_sigma: float = 0.02  # between two windows or drives with odometry: wheel error
    unknown_scale_sigma: float = 0.3  # between any others: wide, so that the points decide
    unit_sigma: float = 0.15  # of a scale-free unit against a metre: it rests on the ground's prior

    # Places. Lengths are in spacings, which follow the scene's depth and so need no metres.
    spacing_per_depth: float = 0.7  # of the nearer landmarks: 35° of parallax, or 1.5 m indoors
    max_spacing_depth: float = 10.0  # in the map's unit, so that open ground still gets places
    same_place_spacings: float = 0.8  # a known place this near saves a new one: under a spacing
    matching_spacings: float = 0.6  # within which views surely match: just over half a spacing
    search_spacings: float = 1.5  # beyond three sigmas of the position: the range of recognition
    broken_search_spacings: float = 2.0  # more after the tracks broke, as that step is a guess
    recent_places: int = 8  # those that the robot can still be near; more would hide short loops
    alike_places: int = 2  # verified beside the nearest, each at the cost of a RANSAC
    place_min_inliers: int = 12  # well over the five that fit any two views
    stored_ray_sigma_rad: float = 0.003  # a corner's direction is known to about half a pixel

    # Loops
    gate_chi2: float = 40.0  # of a recognised pose against the map's: over 99.9 %, as maps drift
    optimise_chi2: float = 20.0  # an edge that fits better is within noise, so nothing is optimised
    max_parallel_edges: int = 3  # so that driving round known ground does not grow the graph
    places_between_loops: int = 5  # new ones before another loop counts, so one return is one
    optimised_nodes_per_frame: int = 1200  # stages times places, which bounds a frame's time
    redundant_edge_inflation: float = 25.0  # of a loop's edge, if the bundle has its rays too

    # After the tracks have broken
    break_keyframe_searches: int = 4  # in a row for an earlier place, which bounds their cost
    break_spacings: int = 10  # after which the ground is taken as new, and searching is wasted
    lost_search_period_s: float = 0.35  # so that a standing robot searches too, but not every frame
    # Anywhere on a floor, at any heading, but still roughly upright.
    kidnap_sigmas: tuple[float, ...] = (30.0, 30.0, 3.0, 0.5, 0.5, 3.0, 1.0)  # and the scale's

    @cached_property
    def kidnap_covariance(self) -> Matrix:
        """Of the edge across which the robot was carried."""
        return np.diag(self.kidnap_sigmas) ** 2


PARAMETERS = OmniSmootherParameters()
