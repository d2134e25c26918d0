"""The tuned numbers of `stereo-klt`."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class StereoEkfParameters(Parameters):
    """A triple is of x and y in metres and yaw in radians. Travel is metres plus radians."""

    # Tracking
    max_tracked: int = 40  # landmarks in the state, which set the time of an update
    max_candidates: int = 20  # tracked before initialisation: enough to replace half the state
    max_reactivated: int = 20  # of the map, back in the state at once: bounds an update's time
    corner_cells: int = 110  # each gives a corner: about twice the 60 wanted, as some fail
    max_per_region: int = 3  # so that a walker cannot take all the features
    same_feature_px: float = 6.0  # half a template: nearer features share most of their pixels

    # Delayed initialisation
    candidate_frames: int = 2  # of moving as a static point: few, since the pose needs it soon
    candidate_gate_px: float = 2.0  # in one frame: well above tracking noise, and below a walker
    min_inliers_to_test_candidates: int = 5  # with fewer the motion is too poorly known
    min_landmarks_to_delay: int = 9  # with fewer in the state, the pose cannot wait
    max_relative_depth_sigma: float = 0.1  # beyond it a Gaussian in x, y and z is a poor fit
    min_observations: int = 4  # to be kept in the map: a shorter track is unlikely to recur

    # The state's priors and process noise
    distance_scale_sigma: float = 0.03  # relative: the error of a tyre's radius
    mounting_sigma_rad: float = 0.02  # of the head's roll and pitch: 1°, as levelled by eye
    shake_sigma_rad: float = 0.01  # of roll and pitch in each frame: 0.6°, for a rough floor
    # The tracker's biases mimic a small disparity offset. So the offset has a narrow prior, and
    # gets the wide one only when the evidence puts it clearly above the minimum.
    narrow_offset_sigma_px: float = 0.002  # in effect fixed at zero
    wide_offset_sigma_px: float = 0.3  # covers a knocked head's half pixel
    knocked_offset_sigma_px: float = 1.0  # added once the rows show that an eye has moved
    min_offset_px: float = 0.08  # twice the 0.04 px that tracking mimics
    # Per square root of travel. Without this common drift the heading is over-confident.
    creep_sigmas: tuple[float, ...] = (0.006, 0.006, 0.0028)
    min_pose_sigmas: tuple[float, ...] = (0.01, 0.01, 0.002)  # left open by the head's shake

    # The update
    measurement_inflation: float = 3.0  # of the variance: a template's error lasts several frames
    min_inliers: int = 3  # one or two may pass by chance after a spell without pictures
    consensus_share: float = 0.8  # of the votes: no rival can have more, so validation stops
    primary_gate_factor: float = 10.0  # times the 99 % gate: a worse observation is not a primary

    # Wheel slip, and learning the wheels' noise
    slip_speed_sigma: float = 1.0  # m/s and rad/s that slipping wheels miss: a robot's whole speed
    max_slip_interval_s: float = 0.5  # or after a gap the widened gate would pass anything
    min_slip_votes: int = 5  # that overrule the wheels: more regions than one walker fills
    min_slip_share: float = 0.6  # of all votes, likewise: a clear majority
    wheel_learning_rate: float = 0.02  # for each frame: 50 frames, as each is one noisy sample
    min_learning_distance_m: float = 0.01  # in a frame: over less, the camera's noise hides slip

    # The map
    keyframe_spacing_m: float = 2.5  # until they are merged: nearer ones fill the state sooner
    metres_per_sigma: float = 20.0  # 5 cm of doubt counts as a metre, so rigid pairs merge first
    landmarks_per_keyframe: int = 5  # divides `filter.max_landmarks` into the most keyframes
    max_saved_keyframes: int = 500  # a larger saved map is refused, as each update would be slow
    min_landmark_sigma_m: float = 0.005  # in its keyframe's frame, since a corner is not a point
    landmark_spacing_m: float = 0.2  # of two closer ones the map keeps one, so laps do not grow it
    stale_after_searches: int = 4  # failed in a row before it is replaced: one may be an occlusion

    # Recognition
    rematch_after_travel: float = 3.0  # a landmark lost more recently has no drift to correct
    min_disparity_px: float = 2.0  # that of the farthest landmarks: less gives no useful depth
    klt_basin_px: float = 3.0  # the sigma within which KLT finds a landmark by itself
    recognition_cells: int = 120  # each gives a corner: ten times the matches that are needed
    height_margin_m: float = 0.1  # from a feature to its landmark: a planar robot keeps heights,
    height_margin_share: float = 0.1  # but the error of depth scales those far from the camera's
    # A recognised pose must find so many landmarks, and this share of those that it puts in view.
    loop_verification: tuple[int, float] = (8, 0.2)  # few, since the gate below helps
    global_verification: tuple[int, float] = (12, 0.4)  # more, since no gate does
    loop_gate_chi2: float = 30.0  # of a recognised pose: well over the 16.3 of 99.9 %
    recognition_inflation: float = 4.0  # of the fit's variance, since its landmarks share errors
    min_recognition_sigmas: tuple[float, ...] = (0.02, 0.02, 0.005)  # the map's own error

    # Loops and kidnapping
    contact_landmarks: int = 3  # of the map, to show the pose in it: two fix it, and one checks
    loop_travel: float = 15.0  # since they were seen, for a loop: more than a turn round a room
    loop_gap_travel: float = 5.0  # without them before a new loop, so that one return counts once
    kidnap_search_travel: float = 8.0  # after which the predicted pose is given up


PARAMETERS = StereoEkfParameters()
