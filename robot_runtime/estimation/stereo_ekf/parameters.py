"""The tuned numbers of `stereo-klt`."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class StereoEkfParameters(Parameters):
    """A triple is of x and y in metres and yaw in radians. Travel is metres plus radians."""

    # Tracking
    max_tracked: int = 40  # landmarks in the state, which set the time of an update
    max_candidates: int = 20  # features that are tracked before their initialisation
    max_reactivated: int = 20  # landmarks of the map that are back in the state at once
    corner_cells: int = 110
    max_per_region: int = 3  # so that a walker cannot take all the features
    same_feature_px: float = 6.0

    # Delayed initialisation
    candidate_frames: int = 2  # for which a candidate must move as a static point would
    candidate_gate_px: float = 2.0  # in one frame
    min_inliers_to_test_candidates: int = 5  # with fewer the motion is too poorly known
    min_landmarks_to_delay: int = 9  # with fewer in the state, the pose cannot wait
    max_relative_depth_sigma: float = 0.1  # beyond it a Gaussian in x, y and z is a poor fit
    min_observations: int = 4  # of a landmark that is worth keeping in the map

    # The state's priors and process noise
    distance_scale_sigma: float = 0.03
    mounting_sigma_rad: float = 0.02  # of the head's roll and pitch
    shake_sigma_rad: float = 0.01  # of roll and pitch, independent in each frame
    # The tracker's biases mimic a small disparity offset. So the offset has a narrow prior, and
    # gets the wide one only when the evidence puts it clearly above the minimum.
    narrow_offset_sigma_px: float = 0.002
    wide_offset_sigma_px: float = 0.3
    min_offset_px: float = 0.08
    # Per square root of travel. Without this common drift the heading is over-confident.
    creep_sigmas: tuple[float, ...] = (0.006, 0.006, 0.0028)
    min_pose_sigmas: tuple[float, ...] = (0.01, 0.01, 0.002)  # left open by the head's shake

    # The update
    measurement_inflation: float = 3.0  # of the variance: a template's error lasts several frames
    min_inliers: int = 3  # one or two may pass by chance after a spell without pictures
    consensus_share: float = 0.8  # of the votes, at which validation stops searching
    primary_gate_factor: float = 10.0  # times the 99 % gate: a worse observation is not a primary

    # Wheel slip, and learning the wheels' noise
    slip_speed_sigma: float = 1.0  # in m/s and rad/s, of the motion that slipping wheels miss
    max_slip_interval_s: float = 0.5
    min_slip_votes: int = 5  # that overrule the wheels
    min_slip_share: float = 0.6  # of all votes, likewise
    wheel_learning_rate: float = 0.02  # for each frame
    min_learning_distance_m: float = 0.01  # in a frame

    # The map
    keyframe_spacing_m: float = 2.5  # until the state is full and keyframes are merged
    metres_per_sigma: float = 20.0  # uncertainty between two poses counts as distance
    landmarks_per_keyframe: int = 5  # divides `filter.max_landmarks` into the most keyframes
    max_saved_keyframes: int = 500  # a larger saved map is refused, as each update would be slow
    min_landmark_sigma_m: float = 0.005  # in the frame of its keyframe
    landmark_spacing_m: float = 0.2  # of two that are closer, the map keeps one
    stale_after_searches: int = 4  # failed in a row, after which a new landmark may replace one

    # Recognition
    rematch_after_travel: float = 3.0  # a landmark that was lost more recently is not sought
    min_disparity_px: float = 2.0  # that of the farthest landmarks
    klt_basin_px: float = 3.0  # the sigma within which KLT finds a landmark by itself
    recognition_cells: int = 120
    height_margin_m: float = 0.1  # between a feature and a landmark that may match,
    height_margin_share: float = 0.1  # and of the height relative to the camera
    # A recognised pose must find so many landmarks, and this share of those that it puts in view.
    loop_verification: tuple[int, float] = (8, 0.2)
    global_verification: tuple[int, float] = (12, 0.4)
    loop_gate_chi2: float = 30.0  # of a recognised pose against the filter's
    recognition_inflation: float = 4.0  # of the fit's variance
    min_recognition_sigmas: tuple[float, ...] = (0.02, 0.02, 0.005)

    # Loops and kidnapping
    contact_landmarks: int = 3  # of the map, that show the robot's pose in it
    loop_travel: float = 15.0  # since those landmarks were last seen, for a loop
    loop_gap_travel: float = 5.0  # without such landmarks, after which the next begin a new loop
    kidnap_search_travel: float = 8.0  # after which the search ends, and mapping goes on


PARAMETERS = StereoEkfParameters()
