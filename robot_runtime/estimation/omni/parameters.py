"""The tuned numbers that both mirror systems share."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class OmniParameters(Parameters):
    """A kernel scale is the residual, in sigmas, to which Cauchy's loss gives half the weight."""

    # Landmarks
    centre_sigma_px: float = 1.5  # by which a configured mirror centre may be off
    unknown_inverse_depth_sigma: float = 3.0  # per metre, where no ray has measured the depth
    linearity_index: float = 0.1  # Civera's, below which a depth is as good as Gaussian

    # Bundle adjustment
    kernel_scale: float = 1.5  # of an observation
    edge_kernel_scale: float = 5.0  # of a relative pose
    outlier_chi2: float = 4.0**2  # of one observation, after the adjustment
    wide_kernel_scale: float = 30.0  # at first, so that the observations that close a loop can pull
    wide_iterations: int = 3
    bundle_iterations: int = 15
    min_parallax_rad: float = 0.03  # a landmark with less is given no position

    # The pose solver
    pose_noise_factor: float = 1.4  # on a pixel's sigma, since the landmark's direction errs too
    pose_kernel_scale: float = 2.5  # at the end
    pose_kernel_quantile: float = 0.8  # of the residuals, which is the kernel scale until then
    pose_annealing: float = 6.0  # the squared kernel scale falls by this factor at least
    prior_kernel_scale: float = 4.0
    pose_inlier_chi2: float = 3.5**2
    pose_iterations: int = 12

    # Place verification
    place_sigmas: tuple[float, ...] = (3.0, 3.0, 1.0, 0.5, 0.5, 0.5)  # m and rad: anywhere in range
    place_min_depths: int = 10  # inliers with a known depth
    place_inlier_share: float = 0.7  # of the matches, and of the near ones
    place_covariance_inflation: float = 3.0  # a place's points do not err independently
    place_baseline_error: float = 0.02  # relative: from further away, a corner is found elsewhere

    # The frames' delay against the odometry
    delay_sigma_s: float = 0.05
    delay_walk_s: float = 2e-4  # per √m

    # The front end, and the checks of the camera's set-up
    dark_level: int = 20  # the ring's mean grey, below which a picture without corners is dark
    described_corners: int = 600  # in a frame that is matched with a place
    # A true model gives 0.01 outliers an observation, and a focal length that is a fifth out 0.15.
    wrong_model_outlier_share: float = 0.25
    model_check_updates: int = 15  # over which that share is averaged
    wrong_mounting_share: float = 0.6  # of the steps, which contradict the odometry
    mounting_check_steps: int = 8  # over which that share is averaged
    clear_turn_rad: float = 0.03  # a smaller turn has no clear direction
    max_wheel_calibration: tuple[float, ...] = (0.7, 0.2, 0.25)  # turn scale less one, drift, crab


PARAMETERS = OmniParameters()
