"""The tuned numbers of the motion model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Parameters, Vector

Planar = tuple[float, float, float]  # forward, sideways, heading
Spatial = tuple[float, float, float, float, float, float]  # x, y, z, roll, pitch, yaw


@dataclass(frozen=True, eq=False)
class MotionParameters(Parameters):
    """Deviations of poses are in metres and radians."""

    # Odometry samples
    max_speed_m_s: float = 30.0  # more is not a ground robot's speed
    max_turn_rate_rad_s: float = 12.0  # nor are two turns a second
    stamp_leap_s: float = 10.0  # a stamp this far ahead is believed only when the next one agrees
    longest_period_s: float = 120.0  # to that next one: some logs have no samples during stops
    coast_s: float = 0.5  # for which the last speed is a better guess than rest
    held_velocity_s: float = 2.0  # after it a held velocity is a guess: the robot may have stopped
    buffer_s: float = 6.0  # twice as long as any estimate lags behind the odometry
    longest_stall_s: float = 4.0  # for which a repeated pose may be a stale reading, not a stop
    stall_speed_m_s: float = 1.0  # that any robot may reach during a stall
    stall_turn_rate_rad_s: float = 1.5  # the same for turns
    near_origin: float = 0.1  # metres and radians from zero, where restarted odometry first reports

    # Wheel noise
    slip_sigmas: Planar = (0.03, 0.015, 0.06)  # per √m: a poor robot's, until it is learnt
    slip_metres_per_radian: Planar = (1.0, 1.0, 3.0)  # the distance that slips as much as a turn
    guessed_motion_sigmas: Planar = (0.4, 0.1, 0.4)  # per √s without wheels
    rate_window_s: float = 0.2  # a few samples, so that the noise of one does not count as a rate
    # Robots differ a hundredfold, so the learnt variance may be these multiples of the configured.
    least_slip_ratio: float = 0.03
    most_slip_ratio: float = 25.0
    max_slip_nis: float = 8.0  # one skid must not teach a lasting noise

    # Wheel calibration: prior deviations, and random walks per √m since floors and loads change
    turn_scale_sigma: float = 0.1  # relative: skidding tyres make the effective track uncertain
    drift_sigma_rad_m: float = 0.02  # wheels that differ by 1 % on a track of 0.5 m
    crab_sigma_rad: float = 0.05  # 3°, as for a sensor that is aimed by eye
    calibration_walk: tuple[float, float, float] = (1e-3, 2e-4, 2e-4)  # of those three
    # Few robots slow down in turns, and to allow for it costs the others some of their scale. So
    # its prior is narrow, and is widened once the evidence is clearly above the least slowing.
    slowing_sigma_s_rad: float = 0.02
    free_slowing_sigma_s_rad: float = 1.0  # wide enough to leave it to the data
    least_slowing_s_rad: float = 0.4  # a third of the speed lost at 1 rad/s; less may be slip
    clear_slowing_sigmas: float = 2.0  # 98 %, one-sided
    # Young landmarks are too far from linear, and feigned a slowing in a third of the slaloms.
    slowing_judged_from_m: float = 3.0
    unslowed_turn_rate_rad_s: float = 0.05  # where the reported speed is right; set on `mrclam-6`
    most_slowing_turn_rate_rad_s: float = 1.0  # so that the exponential is not extrapolated
    # A smaller turn, or change of turn rate, is mostly noise, and would teach a false calibration.
    clear_turn_sigmas: float = 1.5
    clear_rate_change_rad_s: float = 0.15
    straight_window_s: float = 1.0  # over which a gentle turn rises above the wheels' noise
    straight_rad: float = 0.08  # in that time: four deviations of poor wheels on a straight

    # Wheels in six degrees of freedom
    ground_sigmas: Spatial = (0.0, 0.0, 0.02, 0.07, 0.07, 0.0)  # per √m: it is only locally flat
    vibration_sigmas: Spatial = (0.01, 0.005, 0.005, 0.03, 0.03, 0.03)  # per √s, with stamp jitter
    vibration_speed: float = 0.1  # m/s or rad/s for full vibration: any real driving is faster
    resting_vibration: float = 0.005  # the share of that variance at rest: small, but not zero

    # Visual odometry, per √m or √rad: mostly the errors of the rig's calibration and mounting
    visual_sigmas: Spatial = (0.01, 0.01, 0.01, 0.005, 0.005, 0.005)

    # Constant velocity
    # A ground robot changes mostly its speed and its heading, so those axes are the widest.
    velocity_sigmas: Spatial = (0.15, 0.1, 0.1, 0.15, 0.15, 0.25)  # per √s
    acceleration_sigmas: Spatial = (0.3, 0.15, 0.05, 0.05, 0.05, 0.3)  # per √s, and s of its age
    velocity_decay_s: Spatial = (3.0, 0.5, 0.5, 0.2, 0.2, 0.5)  # only forward motion lasts
    oldest_velocity_s: float = 5.0  # an older velocity is not known any worse
    # The leap after a camera has stalled on one picture is no speed, so changes are limited.
    max_speed_jump_m_s: float = 1.5
    max_acceleration_m_s2: float = 3.0

    # The sensor's delay against the wheels
    longest_interval_s: float = 0.7  # between compared frames; a longer one averages the delay out
    delay_prior_sigma_s: float = 0.05  # of most cameras; heavy tails allow for commanded speeds
    least_delay_sigma_s: float = 0.003  # stamps jitter, so no delay is known better
    delay_memory: float = 0.998  # per informative interval: long, since a delay seldom changes
    delay_overlap: float = 2.0  # neighbouring intervals share a frame, and candidates their slip

    # Matching a sensor's turns with the wheels', without a filter
    least_seen_turn_rad: float = 0.025  # a still view says nothing, since the wheels may spin
    least_reported_turn_rad: float = 0.02  # a little less, since the wheels may report too little
    seen_turn_sigma_rad: float = 0.004  # a quarter of a column of the visual compass
    match_slip_sigma: float = 0.04  # per √rad, until it is learnt: mid-way in the range below
    match_slip_sigma_range: tuple[float, float] = (0.02, 0.07)  # so misfit is not learnt as slip
    match_slip_rad_s: float = 0.2  # a second of driving slips like a turn of this many radians
    clear_delay_sigmas: float = 5.0  # by which the delays' turns must differ, or it is only slip
    outlier_cost: float = 6.0  # an interval's most, in log likelihood: 3.5 sigmas, to bound a skid
    max_match_cost_share: float = 0.4  # of `outlier_cost`, on average: more is no match at all
    handedness_margin_share: float = 0.3  # extra cost of the mirrored match: more than noise gives
    min_match_intervals: float = 8.0  # fewer could fit some delay and scale by chance
    match_memory: float = 0.997  # per interval, for a robot that runs for days

    @cached_property
    def slip_variances(self) -> Vector:
        return np.array(self.slip_sigmas) ** 2

    @cached_property
    def guessed_motion_variances(self) -> Vector:
        return np.array(self.guessed_motion_sigmas) ** 2


PARAMETERS = MotionParameters()
