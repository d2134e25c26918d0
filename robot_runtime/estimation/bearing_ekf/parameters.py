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
    centre_sigma_px: float = 2.0  # the ring finder is typically 1 to 4 px off on real pictures
    pixel_shape_sigma_rad: float = 0.002  # the bearing error of pixels 0.4 % from square
    min_horizon_sigma: float = 0.03  # the tangent of an elevation: no model is exact, so allow 2°
    mast_height_sigma_m: float = 0.4  # a robot rocks about no one axis
    # In a narrow view a crab angle resembles an error in the depths, and learning it bends the map.
    narrow_crab_sigma_rad: float = 0.003
    # On a first straight, a crab angle and a wrong centre can explain away a person who follows.
    initial_crab_sigma_rad: float = 0.0075
    crab_held_for_m: float = 5.0  # enough for parallax to give the first depths
    remounted_crab_sigma_rad: float = 0.02  # what is left of a knock once it has been measured
    crab_noise_rad: float = 0.004  # is learnt on a robot that has no crab angle

    # Rest: the same view repeats its errors, so fusing it again would only feign certainty.
    min_move_m: float = 0.005  # a smaller move or turn shifts a near bearing by about its noise
    min_turn_rad: float = 0.005
    settling_frames: int = 4  # are still fused after the wheels stop, since the view may lag

    # The zero-velocity test
    still_smoothing_frames: int = 5  # the running mean then has a ninth of the variance
    still_min_bearings: int = 3  # one or two may lie ahead, where driving changes nothing
    still_proof_s: float = 1.0  # longer than any lag between the wheels and the view
    still_proof_ratio: float = 6.0  # of predicted to observed change: wide, since depths vary
    still_max_scatter: float = 2.0  # over the variance: a view at rest has only its noise
    still_max_new_share: float = 0.15  # and few of its bearings are new
    start_speed_m_s: float = 0.04  # a larger change in the wheels' rates is a real start
    start_turn_rate_rad_s: float = 0.1  # the same for turns
    max_hold_s: float = 1.0  # without a frame, after which nothing proves the wheels wrong

    # Association
    bearing_gate_chi2: float = 12.1  # 99.95 % for one degree of freedom
    position_gate_chi2: float = 15.2  # 99.95 % for two
    track_gap_frames: int = 3  # unseen, after which tracking ends; shorter gaps are flicker
    view_margin_rad: float = 0.35  # beyond an edge's seen directions; further, walls may hide it
    distance_margin: float = 1.4  # times its greatest seen distance, for the same reason
    tracked_log_odds: float = 2.0  # that a landmark shows in this frame: 88 %, as it just did
    untracked_log_odds: float = -1.0  # 27 %, since it may be hidden
    clutter_share: float = 0.3  # of observations have no landmark; more would refuse true matches
    tracked_descriptor_scale: float = 0.1  # a difference that is no evidence; frames are alike
    untracked_descriptor_scale: float = 0.2  # twice that, since the viewpoint has changed
    ambiguity_log_odds: float = 2.0  # a pair must be 7 times as likely as one that excludes it
    lead_over_rival: float = 1.3  # the least ratio of the best set's score to a different set's
    min_seeds: int = 3  # of the greedy joint search, since the best first pair may be false
    max_seeds: int = 40  # bounds the search's time
    # Support is the share of the tracked landmarks that a frame shows. In a busy view a few lines
    # match at any pose, so only a good share is proof.
    busy_landmarks: int = 6
    sparse_support: float = 0.34  # in a view that is not busy, only one in three or fewer tells
    min_support: float = 0.5  # below it most are missing, so the frame is not used
    clear_support: float = 0.8  # below it a second search, which allows for slip, is worth its time
    support_scatter: float = 0.1  # from frame to frame, so a smaller change proves nothing
    support_rate: float = 0.05  # of its running mean, per frame: 20 frames outlast a passer-by

    # The update
    iterations: int = 4  # bounds an update's time; it ends sooner once the model is linear
    outlier_chi2: float = 9.0  # 3 sigmas, beyond which an observation with an id loses weight
    baseline_sigmas: float = 2.0  # a shorter baseline is mostly error, and pulls landmarks nearer
    linearisation_error_frames: float = 10.0  # for which one repeats; at 1, NEES is twice as high

    # The errors of edges
    edge_diffusion_m2_rad: float = 0.02**2  # per radian of parallax: outlines slide by centimetres
    edge_max_distance_m: float = 50.0  # a farther edge slides as if here, so that none is noiseless
    edge_correlated_frames: float = 4.0  # the sum of the autocorrelations of an edge's innovation
    edge_kernel_scale: float = 2.0  # sigmas for half weight: near Cauchy's usual 2.4
    mean_residual_scale: float = 1.0  # the same for their running mean, which has less noise
    mean_residual_rate: float = 0.2  # per frame: five frames tell a lasting error from noise
    # A dense shelf would outvote the room, so a new edge is added only while few are matched.
    enough_edges: int = 30
    enough_edges_in_sector: int = 2  # so that a bare direction still gets landmarks
    sectors: int = 12  # of 30°: at two each, they hold fewer than `enough_edges`

    # Learning the noise
    slip_window: float = 6.0  # squared time constants of the filter, so windows hardly correlate
    first_slip_rate: float = 0.15  # per window: quick at first, then steady
    last_slip_rate: float = 0.03  # about 30 windows, since each gives only one noisy sample
    extra_variance_rate: float = 0.03  # per frame: slow, so that one bad frame teaches little
    min_extra_variance_rad2: float = math.radians(0.08) ** 2  # innovations hide lasting errors

    # Wheel slip
    slip_sigmas: tuple[float, float, float] = (0.08, 0.08, 0.15)  # m, m, rad: a frame of wheelspin
    slip_min_landmarks: int = 4  # a slip explains any three bearings
    slip_max_landmarks: int = 16  # bounds the cost of a test that runs in every frame
    slip_min_hits: int = 5  # before an inverse depth is tested too; a younger one fits any slip
    slip_log_odds: float = 14.0  # begin a slip: high, as all frames are tested. Over 0 continues it
    slip_inlier_chi2: float = 4.0  # per bearing: within 2 sigmas, a slip explains the view
    slip_outlier_chi2: float = 10.0  # per bearing: beyond 3 sigmas, no slip does
    contradiction_chi2: float = 16.0  # of one bearing: 4 sigmas, which noise hardly reaches

    # Kidnap. A standing robot waits longer, because something may only be standing round it.
    kidnap_driving_s: float = 0.6  # several frames, since one or two may be corrupt
    kidnap_driving_m: float = 0.2  # enough to change a view that was only blocked
    kidnap_standing_s: float = 4.0  # time for a person to step aside
    restart_sigma: float = 0.1  # m and rad added after a numerical breakdown, so gates reopen

    # New landmarks
    track_hits: int = 3  # make a landmark: two bearings fit any depth, and the third tests it
    track_gate_chi2: float = 11.0  # 99.9 % for one degree of freedom
    new_track_gate_chi2: float = 25.0  # for the second observation, which has no depth to go by
    track_baseline_error: float = 0.1  # relative: generous, since a track ignores the pose's error
    min_depth_m: float = 0.4  # a nearer track is probably on the robot, or mismatched
    # The prior on an inverse depth, times the sensor's range: from infinity to about a metre.
    inverse_depth_mean: float = 2.5
    inverse_depth_sigma: float = 4.0
    min_image_shift_rad: float = math.radians(0.6)  # shows that a line is no part of the robot

    # Landmark management
    probation_frames: int = 3  # tracked before a refound landmark is fused: chance seldom lasts
    max_persistence: int = 100  # caps the misses that a long-seen landmark survives once it is gone
    max_outlier_run: int = 10  # so many in a row mean that a landmark with an id has been moved
    max_miss_run: int = 12  # removes a landmark without a depth, which can hardly be found again
    plain_view_share: float = 0.6  # of its greatest seen distance: only so near is a miss evidence
    max_missed_ranges: float = 1.5  # driven in plain view without a hit: more than one occlusion
    max_miss_m: float = 0.2  # that one frame can stand for, so that a gap in frames removes nothing
    collision_radius_m: float = 0.3  # an unseen landmark so near is being driven through
    beyond_range_ratio: float = 0.7  # range over least distance; under 1, as ranges are nominal
    linear_depth_error: float = 0.025  # relative; below it x and y are as Gaussian as inverse depth
    known_depth_error: float = 0.1  # relative; good enough for the map
    identified_depth_error: float = 0.3  # a landmark with a detector's id at least exists
    min_baseline_m: float = 0.2  # driven before a depth is believed: less may be the wheels' error
    hits_for_depth: int = 6  # three times the two that fix a point, so that the depth is tested
    hits_to_confirm: int = 15  # more than a passing reflection or a chance track collects
    # Edges that run along a corridor look upright from straight behind, but from nowhere else.
    min_parallax_rad: float = math.radians(5)
    max_keyframe_clones: int = 12  # poses that the map may keep in the state, which bounds its size

    # Merging duplicates
    duplicate_variance_m2: float = 0.02**2  # an edge seems to move when seen from another side
    duplicate_density_m2: float = 1.0  # look-alikes per m²: a round prior; more makes merges rarer
    lone_merge_sigma_m: float = 0.15  # within it a look-alike is unlikely, so one pair is proof
    merge_log_odds: float = 12.0  # that a less certain merge needs: high, since a merge is final
    merge_lead_log_odds: float = 5.0  # over any other hypothesis: 150 to 1
    max_merge_pairs: int = 120  # bounds the time of the joint search

    # Hesch and Trawny's filter. The paper gives only the gate.
    paper_gate_chi2: float = 10.8  # 99.9 % for one degree of freedom
    paper_clone_spacing: float = 0.06  # sensor ranges: two such steps give 7° at full range
    paper_hits_to_confirm: int = 12  # well over the three that chance intersections also have
    paper_min_depth_m: float = 0.3  # rays from nearby poses meet by chance close to the robot

    @cached_property
    def slip_covariance(self) -> Matrix:
        return np.diag(self.slip_sigmas) ** 2


PARAMETERS = BearingEkfParameters()
