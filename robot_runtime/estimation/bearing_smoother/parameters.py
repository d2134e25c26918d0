"""The tuned numbers of the planar smoother."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class BearingSmootherParameters(Parameters):
    """Those that depend on the sensor are in the filter's `SensorModel`."""

    # Cauchy kernels: the sigmas at which a residual has half its weight
    odometry_kernel_scale: float = 5.0
    bearing_kernel_scale: float = 2.5
    map_kernel_scale: float = 3.0
    # For odometry and bearings in a refinement's first stage. A live path jumps where the filter
    # corrected itself, and believing the wheels at first distributes each jump over its cause.
    first_kernel_scales: tuple[float, float] = (1e3, 10.0)

    # Odometry increments
    min_increment_variance: float = 1e-4**2  # m² or rad², of an increment without motion
    held_sigma: float = 0.003  # m or rad, in a frame whose wheels are not believed
    kidnap_sigmas: tuple[float, float, float] = (30.0, 30.0, 10.0)  # m, m and rad
    max_undone_frames: int = 100  # of false motion, that the filter may take back
    odometry_margin_s: float = 2.0  # kept before a frame: the longest delay and a rate's window

    # Priors
    delay_sigma_s: float = 0.02  # about the delay that the live run learnt
    beyond_range_sigma: float = 0.1  # of an inverse depth below the least, times the range
    min_map_variance_m2: float = 0.005**2  # added to each landmark of a loaded map

    # A landmark's first guess
    min_depth_m: float = 0.25
    trial_depths: int = 16
    trial_observations: int = 24  # against which each depth is tried

    # The fixed-lag window, whose bounds limit the memory and the time of one relinearisation
    max_window_frames: int = 600
    max_window_observations: int = 5000
    max_window_odometry_rows: int = 30_000
    max_window_landmarks: int = 64
    checkpoints_per_window: int = 6
    # The filter fuses points as well as any smoother, so only frames that show an inverse-depth
    # landmark count. A relinearisation waits for this many, and for this share of its window.
    min_nonlinear_frames: int = 15
    min_nonlinear_share: float = 0.1
    window_iterations: int = 25
    window_tolerance: float = 1e-3  # the relative gain in cost that ends them
    # A landmark is contradicted if so many of its latest observations all have less weight.
    contradiction_run: int = 5
    outlier_weight: float = 0.25
    # Where some matches are plainly false, others pass by chance and bend the window. With a wide
    # view the filter then does better alone.
    max_window_outlier_share: float = 0.002
    # Relative depth errors beyond which a point becomes an inverse depth again. A landmark without
    # an id may not survive that, so its limit is wider. Beyond the wider none stays confirmed.
    max_identified_depth_error: float = 0.15
    max_depth_error: float = 0.3

    # The gauge
    heading_weight_m2: float = 3.0  # of a heading against a position, when paths are aligned
    max_held_sigmas: float = 4.0  # of the map's rigid correction that may be held back
    loose_heading_sigma_rad: float = 0.02  # a better known map hardly turns, so less is held back

    # Refinement of a whole run
    max_keyframes: int = 20_000
    max_observations: int = 400_000
    max_shrinkage: float = 0.1
    wheelspin_runs: tuple[int, int] = (8, 24)  # increments that are summed
    wheelspin_sigmas: float = 5.0  # of such a sum
    wheelspin_weight: float = 0.05  # the share of its forward weight that a spinning one keeps
    batch_observations: int = 20  # consecutive ones of a line, for its long-run variance
    max_batch_residual: float = 10.0  # sigmas

    # Checks on a refinement
    scale_gate_sigmas: float = 3.0  # of the wheels' distance, within which the live scale is kept
    max_kept_scale_change: float = 0.01
    chord_m: float = 0.5  # over which a path is compared with the wheels
    scale_tolerance: float = 0.03  # by which it may disagree with them more than the live path
    outlier_sigmas: float = 4.0
    max_outlier_share: float = 0.3
    bias_gate_sigmas: float = 6.0  # of the prior on the camera's bias


PARAMETERS = BearingSmootherParameters()
