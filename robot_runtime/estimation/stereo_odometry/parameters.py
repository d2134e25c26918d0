"""The tuned numbers of stereo visual odometry, and of the `stereo-odometry` system's map."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class StereoOdometryParameters(Parameters):
    """Six sigmas are of a translation in metres and a rotation in radians."""

    # Tracking
    cell_px: int = 20  # one feature is kept in each square cell
    max_cells: int = 350  # bounds the time of a step on a large picture
    min_features: int = 10  # that give a motion
    mature_age_frames: int = 3  # a track that has been an inlier for so long is probably static
    mature_votes: float = 2.0

    # The motion prior
    unknown_speed_sigma_m_s: float = 10.0  # without wheels, until the first motion is measured
    moving_speed: float = 0.1  # m/s or rad/s, from which no robot stops within a frame
    # Added to its sigmas, for shake and for stamps that are slightly off.
    jitter_sigmas: tuple[float, ...] = (0.01, 0.01, 0.01, 0.02, 0.02, 0.02)

    # RANSAC for the motion between two frames
    rejection_sigmas: tuple[float, ...] = (6, 5, 4, 3)  # the paper's bounds, round by round
    max_trials: int = 30
    failure_probability: float = 0.03  # the search ends when a better motion is this unlikely
    annealing: tuple[float, ...] = (100.0, 10.0, 1.0, 1.0)  # of the robust scale: wide at first
    prior_vote_share: float = 0.3  # of all votes: the most that contradicting the prior costs
    # The scale of the prior's robust kernel. In RANSAC, a motion loses votes from here on.
    prior_scale_chi2: float = 20.0

    # The sliding window
    window_keyframes: int = 6
    window_iterations: int = 2
    keyframe_baselines: float = 0.5  # without keyframes, a robot that stands would drift
    keyframe_turn_rad: float = 0.03
    keyframe_feature_share: float = 0.7  # of the last keyframe's features that are still tracked
    max_chi2_per_dof: float = 4.0  # over the window, which exposes objects that move slowly
    offset_forgetting: float = 0.999  # for each frame
    offset_tracking_bias_px: float = 0.06  # tracking alone mimics a disparity offset this large

    # The covariance of the integrated pose
    increment_inflation: float = 3.0  # of the variance: a template's error lasts several frames
    # Errors that last the whole drive, and so grow with distance and not with its square root:
    # the relative scale, the relative turn, the direction of travel in rad, and a turn in rad/m.
    camera_systematic_sigmas: tuple[float, ...] = (0.01, 0.002, 0.004, 2e-4)
    wheel_systematic_sigmas: tuple[float, ...] = (0.03, 0.06, 0.01, 0.015)
    min_pose_sigmas: tuple[float, ...] = (0.003, 0.003, 0.003, 0.001, 0.001, 0.001)

    # The map
    max_new_landmarks: int = 5000  # in one run, after which the oldest are replaced
    voxel_baselines: float = 3.0  # the edge of a voxel, which holds one landmark
    min_landmark_disparity_px: float = 3.0  # a farther point has too poor a depth
    landmark_range_sigma: float = 0.02  # relative
    min_landmark_sigma_m: float = 0.005

    # Localisation on a saved map
    localisation_period_frames: int = 5
    covisible_baselines: float = 25.0  # two cameras this close see much the same
    min_verified_landmarks: int = 12
    min_verified_share: float = 0.3  # of the landmarks that should be in view
    localisation_inflation: float = 4.0  # of the fit's variance
    min_localisation_sigmas: tuple[float, ...] = (0.02, 0.02, 0.02, 0.005, 0.005, 0.005)
    localisation_gate_chi2: float = 40.0  # a pose beyond the gate needs a second view


PARAMETERS = StereoOdometryParameters()
