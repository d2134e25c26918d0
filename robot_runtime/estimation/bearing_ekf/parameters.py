"""The tuned numbers of the planar bearing-only filter."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix, Parameters


@dataclass(frozen=True)
class SensorModel:
    """The priors and thresholds that differ between a camera's edges and a detector's points."""

    range_margin: float  # how far landmarks may show, in sensor ranges
    # An untracked landmark is matched only once its bearing is known to this share of the usual
    # gap between observations.
    reacquisition_share: float
    chance_support: float  # the share of the tracked landmarks that another view may seem to hold
    extra_variance_rad2: float  # added to each bearing's own, until a better value is learnt
    # A scale-free prior on a new inverse depth stretches with the map, so it says nothing of scale.
    scale_free_prior: bool
    landmarks_per_loop: int  # old landmarks that must be found again for a loop to count
    # For the smoother
    min_inverse_depth: float  # times the sensor's range
    smoother_inverse_depth_sigma: float | None  # per metre; None for the filter's prior
    reweighting_stages: int  # of a refinement, in which the weights of lasting errors settle


# Edges look alike, hide behind walls and may be at any distance. One alone may only have been
# seen down a long corridor.
EDGES = SensorModel(
    range_margin=1.4,
    reacquisition_share=0.04,
    chance_support=0.3,
    extra_variance_rad2=math.radians(0.2) ** 2,
    scale_free_prior=True,
    landmarks_per_loop=3,
    min_inverse_depth=0.0,
    smoother_inverse_depth_sigma=2.5,  # a room may be small, so the prior must not hold the scale
    reweighting_stages=2,
)
# Points have no descriptor, so more of them match by chance. A detector's range bounds their depth.
POINTS = SensorModel(
    range_margin=1.1,
    reacquisition_share=0.15,
    chance_support=0.5,
    extra_variance_rad2=0.0,
    scale_free_prior=False,
    landmarks_per_loop=1,
    min_inverse_depth=0.9,
    smoother_inverse_depth_sigma=None,
    reweighting_stages=0,
)


@dataclass(frozen=True, eq=False)
class BearingEkfParameters(Parameters):
    """The numbers that do not depend on the `SensorModel`."""

    # Priors on the calibration
    centre_sigma_px: float = 2.0
    pixel_shape_sigma_rad: float = 0.002
    min_horizon_sigma: float = 0.03  # the tangent of an elevation
    mast_height_sigma_m: float = 0.4  # a robot rocks about no one axis
    # In a narrow view a crab angle resembles an error in the depths, and learning it bends the map.
    narrow_crab_sigma_rad: float = 0.003
    # On a first straight, a crab angle and a wrong centre can explain away a person who follows.
    initial_crab_sigma_rad: float = 0.0075
    crab_held_for_m: float = 5.0
    crab_noise_rad: float = 0.004  # is learnt on a robot that has no crab angle

    # Rest: the same view repeats its errors, so fusing it again would only feign certainty.
    min_move_m: float = 0.005
    min_turn_rad: float = 0.005
    settling_frames: int = 4  # are still fused after the wheels stop

    # The zero-velocity test
    still_smoothing_frames: int = 5
    still_min_bearings: int = 3
    still_proof_s: float = 1.0  # longer than any lag between the wheels and the view
    still_proof_ratio: float = 6.0  # of the change that the wheels predict to the one observed
    still_max_scatter: float = 2.0  # over the variance: a view at rest has only its noise
    still_max_new_share: float = 0.15  # and few of its bearings are new
    start_speed_m_s: float = 0.04  # a larger change in the wheels' rates is a real start
    start_turn_rate_rad_s: float = 0.1
    max_hold_s: float = 1.0  # without a frame, after which the wheels are believed again

    # Association
    bearing_gate_chi2: float = 12.1  # 99.95 % for one degree of freedom
    position_gate_chi2: float = 15.2  # 99.95 % for two
    track_gap_frames: int = 3  # a landmark that is unseen for longer is no longer tracked
    view_margin_rad: float = 0.35  # beyond the directions along which an edge has been seen
    distance_margin: float = 1.4  # times the greatest distance from which it has been seen
    tracked_log_odds: float = 2.0  # that a landmark shows in this frame
    untracked_log_odds: float = -1.0
    clutter_share: float = 0.3  # of the observations belong to no landmark
    tracked_descriptor_scale: float = 0.1  # the difference of descriptors that is no evidence
    untracked_descriptor_scale: float = 0.2
    ambiguity_log_odds: float = 2.0  # by which a pair must beat another that excludes it
    min_seeds: int = 3  # from which the greedy joint search starts
    max_seeds: int = 40
    # Support is the share of the tracked landmarks that a frame shows. In a busy view a few lines
    # match at any pose, so only a good share is proof.
    busy_landmarks: int = 6
    min_support: float = 0.5
    clear_support: float = 0.8
    support_scatter: float = 0.1  # from frame to frame
    support_rate: float = 0.05  # of its running mean, per frame

    # The update
    iterations: int = 4
    outlier_chi2: float = 9.0  # beyond which an observation with a detector's id loses weight
    baseline_sigmas: float = 2.0  # that a baseline must exceed before its parallax gives a depth
    linearisation_error_frames: float = 10.0  # over which one such error repeats itself

    # The errors of edges
    edge_diffusion_m2_rad: float = 0.02**2  # by which an edge slides, per radian of parallax
    edge_max_distance_m: float = 50.0  # a farther edge slides as if it were at this distance
    edge_correlated_frames: float = 4.0  # the sum of the autocorrelations of an edge's innovation
    edge_kernel_scale: float = 2.0  # sigmas at which an innovation has half its weight
    mean_residual_scale: float = 1.0  # the same for a landmark's running mean of them
    mean_residual_rate: float = 0.2  # per frame
    # A dense shelf would outvote the room, so a new edge is added only while few are matched.
    enough_edges: int = 30
    enough_edges_in_sector: int = 2
    sectors: int = 12

    # Learning the noise
    slip_window: float = 6.0  # squared time constants of the filter
    first_slip_rate: float = 0.15  # per window: quick at first, then steady
    last_slip_rate: float = 0.03
    extra_variance_rate: float = 0.03  # per frame
    min_extra_variance_rad2: float = math.radians(0.08) ** 2  # innovations hide lasting errors

    # Wheel slip
    slip_sigmas: tuple[float, float, float] = (0.08, 0.08, 0.15)  # m, m and rad in one frame
    slip_min_landmarks: int = 4  # a slip explains any three bearings
    slip_max_landmarks: int = 16
    slip_min_hits: int = 5  # after which an inverse-depth landmark is tested too
    slip_log_odds: float = 14.0  # begin a slip; any above even continue one
    slip_inlier_chi2: float = 4.0  # per bearing, below which a slip explains the view
    slip_outlier_chi2: float = 10.0  # per bearing, above which no slip does
    contradiction_chi2: float = 16.0  # of one bearing

    # Kidnap. A standing robot waits longer, because something may only be standing round it.
    kidnap_driving_s: float = 0.6
    kidnap_driving_m: float = 0.2
    kidnap_standing_s: float = 4.0
    restart_sigma: float = 0.1  # metres and radians, added to the pose after a numerical breakdown

    # New landmarks
    track_hits: int = 3  # after which a track becomes a landmark
    track_gate_chi2: float = 11.0
    new_track_gate_chi2: float = 25.0  # for the second observation, which has no depth to go by
    track_baseline_error: float = 0.1  # relative
    min_depth_m: float = 0.4
    # The prior on an inverse depth, times the sensor's range: from infinity to about a metre.
    inverse_depth_mean: float = 2.5
    inverse_depth_sigma: float = 4.0
    min_image_shift_rad: float = math.radians(0.6)  # shows that a line is no part of the robot

    # Landmark management
    probation_frames: int = 3  # for which a landmark found again is tracked before it is fused
    max_persistence: int = 100
    max_outlier_run: int = 10  # after which a landmark with a detector's id is mapped afresh
    max_miss_run: int = 12  # after which a landmark without a depth is removed
    plain_view_share: float = 0.6  # of the greatest distance seen from: any nearer, a miss counts
    max_missed_ranges: float = 1.5  # sensor ranges driven in plain view without a hit
    max_miss_m: float = 0.2  # that one frame can stand for
    collision_radius_m: float = 0.3  # an unseen landmark so near is being driven through
    beyond_range_ratio: float = 0.7  # a detector's range over a landmark's least possible distance
    linear_depth_error: float = 0.025  # relative; below it x and y are as Gaussian as inverse depth
    known_depth_error: float = 0.1  # relative; good enough for the map
    identified_depth_error: float = 0.3  # a landmark with a detector's id at least exists
    min_baseline_m: float = 0.2  # driven before any depth is believed
    hits_for_depth: int = 6
    hits_to_confirm: int = 15
    # Edges that run along a corridor look upright from straight behind, but from nowhere else.
    min_parallax_rad: float = math.radians(5)
    max_keyframe_clones: int = 12  # poses that the map may keep in the state

    # Merging duplicates
    duplicate_variance_m2: float = 0.02**2  # an edge seems to move when seen from another side
    duplicate_density_m2: float = 1.0  # landmarks per m² that could be mistaken for a given one
    lone_merge_sigma_m: float = 0.15  # within which one pair is proof enough
    merge_log_odds: float = 12.0  # that a less certain merge needs
    merge_lead_log_odds: float = 5.0  # over any other hypothesis
    max_merge_pairs: int = 120

    # Hesch and Trawny's filter. The paper gives only the gate.
    paper_gate_chi2: float = 10.8  # 99.9 % for one degree of freedom
    paper_clone_spacing: float = 0.06  # sensor ranges
    paper_hits_to_confirm: int = 12
    paper_min_depth_m: float = 0.3

    @cached_property
    def slip_covariance(self) -> Matrix:
        return np.diag(self.slip_sigmas) ** 2


PARAMETERS = BearingEkfParameters()
