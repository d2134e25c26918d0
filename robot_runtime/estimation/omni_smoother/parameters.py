"""The tuned numbers of `omni-sam`."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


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


PARAMETERS = OmniSmootherParameters()
