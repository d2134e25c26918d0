"""The tuned numbers of stereo visual odometry, and of the `stereo-odometry` system's map."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class StereoOdometryParameters(Parameters):
    """Six sigmas are of a translation in metres and a rotation in radians."""

    # Tracking
    cell_px: int = 20  # one feature in each square: about two templates wide, so that few overlap
    max_cells: int = 350  # bounds the time of a step on a large picture
    min_features: int = 10  # that give a motion: three always fit, and a few more by chance
    mature_age_frames: int = 3  # a track that has been an inlier for so long is probably static
    mature_votes: float = 2.0  # for such a track: it outvotes a new one, but not several

    # The motion prior
    unknown_speed_sigma_m_s: float = 10.0  # without wheels, at the start: covers a car in town
    moving_speed: float = 0.1  # m/s or rad/s, from which no robot stops within a frame
    # Added to its sigmas, for shake and for stamps that are slightly off.
    jitter_sigmas: tuple[float, ...] = (0.01, 0.01, 0.01, 0.02, 0.02, 0.02)

    # RANSAC for the motion between two frames
    rejection_sigmas: tuple[float, ...] = (6, 5, 4, 3)  # the paper's bounds, round by round
    max_trials: int = 30  # bounds a step's time; enough for `failure_probability` at half inliers
    failure_probability: float = 0.03  # the search ends when a better motion is this unlikely
    annealing: tuple[float, ...] = (100.0, 10.0, 1.0, 1.0)  # of the robust scale: wide at first
    prior_vote_share: float = 0.3  # of all votes: the most that contradicting the prior costs
    # The scale of the prior's robust kernel. In RANSAC, a motion loses votes from here on.
    prior_scale_chi2: float = 20.0  # about 99.7 % for six degrees of freedom

    # The sliding window
    window_keyframes: int = 6  # bounds the time of an adjustment
    window_iterations: int = 2  # enough, since each keyframe is adjusted in six windows
    keyframe_baselines: float = 0.5  # without keyframes, a robot that stands would drift
    keyframe_turn_rad: float = 0.03  # above the shake of a standing robot
    keyframe_feature_share: float = 0.7  # still tracked; with fewer, the link to it grows weak
    max_chi2_per_dof: float = 4.0  # over the window, which exposes objects that move slowly
    offset_forgetting: float = 0.999  # for each frame: 1000 frames, as warmth changes it
    recent_forgetting: float = 0.9  # ten frames, which a knock is looked for in
    offset_change_px: float = 0.4  # that is taken for a knock: twice the most that traffic mimics
    offset_tracking_bias_px: float = 0.06  # tracking alone mimics a disparity offset this large

    # The covariance of the integrated pose
    # A track's noise in one frame enters two increments with opposite signs. So an increment's
    # variance lasts in the ratio of this to the tracks' mean age.
    error_duration_frames: float = 3.0  # for which a template's error stays much the same
    # Errors that last the whole drive
    # The disparities' offset and their slopes along the columns and the rows, over the epipolar
    # error. The offset is the largest, since an eye that has turned hardly bends the rows.
    disparity_error_ratios: tuple[float, ...] = (1.5, 0.6, 0.6)
    least_disparity_error_px: float = 0.0015  # of each: tracking's, with a perfect calibration
    # The focal length and the centre that both eyes share are several times less sure than the
    # rows, because the views of a chessboard trade them against the board's pose.
    lens_error_ratio: float = 3.0
    baseline_sigma: float = 0.003  # relative: the error of a printed chessboard's size
    mounting_sigma_rad: float = 0.002  # of the head's aim, once it is calibrated
    tilt_sigma_rad_m: float = 2e-4  # of roll and pitch: floors curve, and templates creep on them
    # The relative scale, the relative turn, the direction of travel in rad, and a turn in rad/m.
    wheel_systematic_sigmas: tuple[float, ...] = (0.03, 0.06, 0.01, 0.015)
    # A floor for the first frames, when nothing has been summed.
    min_pose_sigmas: tuple[float, ...] = (0.003, 0.003, 0.003, 0.001, 0.001, 0.001)

    # The head's tilt. Travel is metres or radians.
    level_prior_travel: float = 0.3  # that counts as level, so that one bump is no tilt
    tilt_memory_travel: float = 10.0  # long enough to average out the shake
    notable_tilt_rad: float = 0.02  # less is the shake, or a car's load

    # The map
    max_new_landmarks: int = 5000  # in one run, which bounds memory; then the oldest are replaced
    voxel_baselines: float = 3.0  # the edge of a voxel with one landmark, so that it suits any head
    min_landmark_disparity_px: float = 3.0  # a farther point has too poor a depth
    landmark_range_sigma: float = 0.02  # relative: 0.06 px at the least disparity
    min_landmark_sigma_m: float = 0.005  # since a corner is not a point

    # Localisation on a saved map
    localisation_period_frames: int = 5  # spreads the cost; odometry drifts little in between
    covisible_baselines: float = 25.0  # two cameras this close see much the same
    min_verified_landmarks: int = 12  # four times the three that fit any pose
    min_verified_share: float = 0.3  # of those that should be in view: low, since many are hidden
    localisation_inflation: float = 4.0  # of the fit's variance, since its landmarks share errors
    # The map's own error, which no number of landmarks averages away.
    min_localisation_sigmas: tuple[float, ...] = (0.02, 0.02, 0.02, 0.005, 0.005, 0.005)
    localisation_gate_chi2: float = 40.0  # a pose beyond the gate needs a second view


PARAMETERS = StereoOdometryParameters()
