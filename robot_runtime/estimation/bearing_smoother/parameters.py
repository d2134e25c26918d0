"""The tuned numbers of the planar smoother."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class BearingSmootherParameters(Parameters):
    """Those that depend on the sensor are in the filter's `SensorModel`."""

    # Cauchy kernels: the sigmas at which a residual has half its weight
    odometry_kernel_scale: float = 5.0  # wide, so that only a skid loses weight
    bearing_kernel_scale: float = 2.5  # about 95 % efficient on Gaussian noise
    map_kernel_scale: float = 3.0  # a stored landmark that is further off has probably been moved
    # For odometry and bearings in a refinement's first stage. A live path jumps where the filter
    # corrected itself, and believing the wheels at first distributes each jump over its cause.
    first_kernel_scales: tuple[float, float] = (1e3, 10.0)

    # Odometry increments
    min_increment_variance: float = 1e-4**2  # m² or rad²: keeps the weight finite at rest
    held_sigma: float = 0.003  # m or rad in a frame with disbelieved wheels: the view shows rest
    kidnap_sigmas: tuple[float, float, float] = (30.0, 30.0, 10.0)  # m, m and rad: no constraint
    max_undone_frames: int = 100  # of false motion: well over the second that its proof takes
    odometry_margin_s: float = 2.0  # kept before a frame: the longest delay and a rate's window

    # Priors
    delay_sigma_s: float = 0.02  # narrow, since it is about the delay that the live run learnt
    beyond_range_sigma: float = 0.1  # of an inverse depth below the least, times the range: soft
    min_map_variance_m2: float = 0.005**2  # added to a loaded landmark, so that none is rigid

    # A landmark's first guess
    min_depth_m: float = 0.25  # the nearest that is tried: about a robot's radius
    trial_depths: int = 16  # a geometric series to the range, with steps that the solver can bridge
    trial_observations: int = 24  # against which each depth is tried, which bounds the cost

    # The fixed-lag window, whose bounds limit the memory and the time of one relinearisation
    max_window_frames: int = 600
    max_window_observations: int = 5000
    max_window_odometry_rows: int = 30_000
    max_window_landmarks: int = 64
    checkpoints_per_window: int = 6  # each copies the filter; the window moves a sixth at a time
    # The filter fuses points as well as any smoother, so only frames that show an inverse-depth
    # landmark count. A relinearisation waits for this many, and for this share of its window.
    min_nonlinear_frames: int = 15  # fewer add too little to be worth a solution
    min_nonlinear_share: float = 0.1  # which bounds the mean cost of a frame
    window_iterations: int = 25  # bounds the time of the step in which it runs
    window_tolerance: float = 1e-3  # the relative gain in cost that ends them: less is not visible
    # A landmark is contradicted if so many of its latest observations all have less weight.
    contradiction_run: int = 5  # fewer may be a burst of false matches
    outlier_weight: float = 0.25  # Cauchy's weight at 4.3 sigmas, which noise hardly reaches
    # Where some matches are plainly false, others pass by chance and bend the window. With a wide
    # view the filter then does better alone.
    max_window_outlier_share: float = 0.002
    # Relative depth errors beyond which a point becomes an inverse depth again. A landmark without
    # an id may not survive that, so its limit is wider. Beyond the wider none stays confirmed.
    max_identified_depth_error: float = 0.15
    max_depth_error: float = 0.3

    # The gauge
    heading_weight_m2: float = 3.0  # in aligning paths: a heading counts as a point 1.7 m away
    max_held_sigmas: float = 4.0  # of a rigid correction held back; more means the map is wrong
    loose_heading_sigma_rad: float = 0.02  # a better known map hardly turns, so less is held back

    # Refinement of a whole run
    max_keyframes: int = 20_000  # with the next, bounds the solver's memory and time
    max_observations: int = 400_000
    max_shrinkage: float = 0.1  # relative: a guard, far above the 1.6 % of `woods`
    wheelspin_runs: tuple[int, int] = (8, 24)  # increments summed: for a short spin and a mild one
    wheelspin_sigmas: float = 5.0  # of such a sum: high, since a run has thousands of them
    wheelspin_weight: float = 0.05  # of a spinning increment's forward weight; 0 cuts the chain
    batch_observations: int = 20  # of a line, for its long-run variance: outlasts their correlation
    max_batch_residual: float = 10.0  # sigmas, so that one false match does not set a line's weight

    # Checks on a refinement
    scale_gate_sigmas: float = 3.0  # of the wheels' distance: within it they favour neither scale
    max_kept_scale_change: float = 0.01  # relative: a larger change is taken as a real correction
    chord_m: float = 0.5  # over which path and wheels are compared: long against jitter
    scale_tolerance: float = 0.03  # of extra disagreement with them: twice the shrinkage of `woods`
    outlier_sigmas: float = 4.0  # which noise hardly reaches
    max_outlier_share: float = 0.3  # more is a wrong minimum, not a few false matches
    bias_gate_sigmas: float = 6.0  # of the camera bias's prior: more has absorbed another error


PARAMETERS = BearingSmootherParameters()
