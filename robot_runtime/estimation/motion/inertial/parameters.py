"""The tuned numbers of the gyro and the accelerometer."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters

GRAVITY = 9.81  # m/s²


@dataclass(frozen=True, eq=False)
class InertialParameters(Parameters):
    """They describe a cheap MEMS unit. Its white noise is measured from the samples."""

    # Samples
    largest_value: float = 1e5  # beyond any unit's range, whatever its units
    max_rate_step_rad_s: float = 2.0  # from one sample to the next; more is a glitch or a blow
    longest_gap_s: float = 0.15  # that is integrated across, or else so many usual periods:
    longest_gap_periods: float = 2.5
    clock_step_s: float = 1.0  # a stamp this far back is a new clock, not a late sample
    flat_s: float = 0.08  # of one repeated rate: longer than a driver repeats a reading
    flat_samples: int = 4  # and more than noise repeats by chance
    stuck_share: float = 0.9  # of a window that is flat; a rate that changes at all is not stuck
    noiseless_share: float = 0.5  # of repeats, above which a unit is smoothed and repeats are sound
    repeats_remembered: int = 2000  # samples: many seconds, for a steady share
    least_range_rad_s: float = 0.15  # a rate that repeats below this is not the end of a range
    longest_lead_s: float = 0.03  # for which the last rate holds, until the next sample arrives

    # Comparisons with the wheels and the camera
    window_s: float = 0.5  # long against errors of timing, and short enough to catch a fault
    patience_s: float = 1.5  # for which a window waits for a frame or for the gyro
    clear_turn_rad: float = 0.08  # ten times the camera's error of heading
    large_turn_rad: float = 0.2  # counts twice, since it is far beyond the tolerance
    longest_turn_s: float = 3.0  # for which a gentle turn is summed; later the bias dominates
    tolerance_rad: float = 0.02  # of a turn: what rocking and new landmarks do to the camera's
    tolerance_share: float = 0.1  # and more than a gyro's error of scale
    tolerance_s: float = 0.05  # times the change of the turn rate: an unlearnt delay
    wheel_ratios: tuple[float, float] = (0.4, 1.7)  # of the true turn to the wheels' reported one
    proof: int = 4  # agreeing turns before the gyro is trusted
    most_credit: int = 8  # so that two contradicted turns in a row end the trust
    contradiction: int = 3  # the agreeing turns that one contradiction outweighs
    turns_remembered: int = 8  # from which a fault is named: the median of fewer is unsteady
    tolerated_delay_s: float = 0.04  # 2° of heading at 1 rad/s, which the camera's delay takes up
    timing_period_windows: int = 4  # between checks of a sound delay, which cost less together
    largest_lean_deg: float = 12.0  # of the turning axis: up to it, the lean is learnt
    rest_speed: float = 0.002  # m/s and rad/s: the jitter of wheels that stand
    rest_rate_rad_s: float = 0.005  # beyond the bias: a robot that turns faster does not stand
    rest_window_s: float = 0.2  # over which the gyro's noise is far below that rate

    # Calibration: priors, and random walks
    bias_sigma_rad_s: float = 0.015  # about 1°/s
    bias_walk: float = 3e-5  # rad/s per √s, as the unit warms up
    scale_sigma: float = 0.02  # data sheets allow 1 to 3 %
    scale_walk: float = 5e-5  # per √s
    wheel_scale_sigma: float = 0.3  # tracks overstate turns by up to a half
    wheel_scale_walk: float = 0.01  # per √rad, since the floor changes
    least_wheel_scale: float = 0.2  # wheels that report less say nothing of a turn
    least_noise: float = 2e-4  # rad per √s: a unit's own filter hides some from the samples
    turn_noise: float = 1e-3  # rad per √rad: the scale is not quite linear
    camera_sigma_rad: float = 0.004  # of one frame's heading
    camera_timing_s: float = 0.01  # the error of a frame's instant
    camera_walk: float = 1.5e-3  # rad per √s of motion, by which the camera's heading drifts
    gate_sigmas: float = 3.5  # beyond which a comparison is slip or a jump, and teaches nothing
    bias_jump_windows: int = 6  # in a row with one error, which noise seldom gives
    bias_jump_range_rad_s: tuple[float, float] = (0.002, 0.12)  # more is a turn on frozen wheels
    slip_rate: float = 0.1  # per window, at which the wheels' slip is learnt

    # The variance of a turn. Filters take errors as independent, so lasting ones are scaled up.
    bias_lasts_s: float = 20.0  # as long as a bad blackout
    scale_lasts_rad: float = 3.0  # a robot's turns mostly cancel beyond half a circle
    # While the camera sees. Rocking turns all its bearings at once, which no filter models.
    seen_noise: float = 0.012  # rad per √s
    disagreement_lasts_s: float = 0.3  # a slip: long enough that the camera can overrule either
    disagreement_sigmas: float = 4.0  # of the wheels' slip, which has heavy tails

    # Roll and pitch
    attitude_period_s: float = 0.2  # between updates: the wheels give a clean speed over it
    first_tilt_sigma_rad: float = 0.1  # one sample of a robot that may be accelerating
    tilt_noise: float = 1e-3  # rad per √s, with the errors of scale and of the axes
    unmeasured_tilt_noise: float = 0.05  # rad per √s while the gyro fails
    acceleration_noise: float = 0.03  # m/s per √s, with vibration
    speed_sigma_m_s: float = 0.08  # of the unit, which rocks and need not be at the robot's origin
    camera_speed_sigma_m_s: float = 0.4  # it is the mean of an earlier window
    unknown_speed_sigma_m_s: float = 5.0  # with no wheels and no metric camera: a loose bound
    camera_tilt_sigma_rad: float = 0.05  # with no gravity, the camera's tilt only holds the bias
    most_outlier_share: float = 0.3  # of late updates: more is no slip, but wrong rates
    outlier_rate: float = 0.1  # per update, at which that share follows: two seconds
    settled_tilt_rad: float = 0.015  # the deviation below which the tilt is used
    lean_prior_rad2: float = 1.0  # the sum of squared turns at which half the lean is believed

    # Levelling a camera's pose
    level_start_rad: float = 0.008  # of a floor, and of an upright unit with a bias of 0.08 m/s²
    camera_lean_rad: float = 0.02  # a mast that is set up by eye
    floor_slope_rad: float = 0.1  # where the robot starts: wide, since it may be on a ramp
    floor_walk: float = 2e-3  # rad per √s: a floor's unevenness. A ramp is taken as a jump
    rocking_rad: float = 0.015  # of a robot on its wheels, about the floor's normal
    rocking_lasts_s: float = 0.5  # one sway
    clear_tilt_sigmas: float = 1.5  # by which an error must show before it is corrected
    tilt_walk: float = 2e-3  # rad per √s, by which an estimator's tilt drifts
    tilt_error_lasts_s: float = 3.0  # in the direction of up that gravity gives

    # The accelerometer's checks
    gravity_memory_s: float = 3.0  # over which the robot's own accelerations cancel
    gravity_tolerance: float = 0.15  # of its size; an uncalibrated unit is within 0.1
    steepest_deg: float = 40.0  # more than any slope on which a ground robot stands
    clear_acceleration_m_s2: float = 0.2  # above the noise of the wheels' speeds
    clear_tilt_rad: float = 0.01  # above the camera's noise in roll and pitch
    fit_samples: float = 12.0  # before a turn about z is judged: fewer fit by chance
    fit_memory: float = 0.99  # per sample
    least_correlation: float = 0.75  # of a fit that is believed
    largest_yaw_deg: float = 25.0  # of the mount: less does little harm, and may be noise


PARAMETERS = InertialParameters()
