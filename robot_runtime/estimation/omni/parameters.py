"""The tuned numbers that both mirror systems share."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class OmniParameters(Parameters):
    """A kernel scale is the residual, in sigmas, to which Cauchy's loss gives half the weight."""

    # Landmarks
    centre_sigma_px: float = 1.5  # a configured centre's error: found ones are a few pixels off
    unknown_inverse_depth_sigma: float = 3.0  # per metre: from infinity to 0.3 m, so any depth
    linearity_index: float = 0.1  # Civera's, below which a depth is as good as Gaussian

    # Bundle adjustment
    kernel_scale: float = 1.5  # of an observation: narrow, since tracks that creep have heavy tails
    edge_kernel_scale: float = 5.0  # of a relative pose: wide, since it sums six axes
    outlier_chi2: float = 4.0**2  # of one adjusted observation: noise exceeds it 3 times in 10,000
    wide_kernel_scale: float = 30.0  # at first, so that the observations that close a loop can pull
    wide_iterations: int = 3  # few, since outliers pull too at that scale
    bundle_iterations: int = 15  # bounds the time of a refinement
    min_parallax_rad: float = 0.03  # with less, a pixel's noise leaves the depth too vague to map

    # The pose solver
    pose_noise_factor: float = 1.4  # on a pixel's sigma, since the landmark's direction errs too
    pose_kernel_scale: float = 2.5  # at the end: 95 % of inliers keep over half their weight
    pose_kernel_quantile: float = 0.8  # of the residuals: the scale until then, so that most pull
    pose_annealing: float = 6.0  # the least fall of the squared scale, so that few iterations do
    prior_kernel_scale: float = 4.0  # a true prior errs by about √6 sigmas, and keeps its weight
    pose_inlier_chi2: float = 3.5**2  # 99.8 % for two degrees of freedom
    pose_iterations: int = 12  # bounds a frame's time, with room for the annealing

    # Place verification
    place_sigmas: tuple[float, ...] = (3.0, 3.0, 1.0, 0.5, 0.5, 0.5)  # m and rad: anywhere in range
    place_min_depths: int = 10  # inliers with a known depth, since only they give the length
    place_inlier_share: float = 0.7  # of the matches, and of the near ones: look-alikes fit fewer
    place_covariance_inflation: float = 3.0  # a place's points do not err independently
    place_baseline_error: float = 0.02  # relative: from further away, a corner is found elsewhere

    # The frames' delay against the odometry
    delay_sigma_s: float = 0.05  # of most cameras, as in the motion model
    delay_walk_s: float = 2e-4  # per √m: 2 ms in 100 m, so that the estimate is never frozen

    # The front end, and the checks of the camera's set-up
    dark_level: int = 20  # the ring's mean grey: under 8 % of white, lack of corners is darkness
    described_corners: int = 600  # in a frame that is matched with a place, which bounds the time
    # A true model gives 0.01 outliers an observation, and a focal length that is a fifth out 0.15.
    wrong_model_outlier_share: float = 0.25
    model_check_updates: int = 15  # that are averaged, so that a passer-by does not count


PARAMETERS = OmniParameters()
