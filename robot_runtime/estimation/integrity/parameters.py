"""The tuned numbers of the integrity monitor."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class IntegrityParameters(Parameters):
    """A wider covariance comes at the first sign of a fault, and an alarm only with proof."""

    # Inliers
    inlier_period_s: float = 0.19  # between looks while all is well: the view changes slowly
    support_s: float = 2.0  # in which two landmarks must be seen: a narrow view shows them in turn
    min_separation_rad: float = math.radians(4)  # nearer ones constrain no more than one does
    unsupported_alarm_m: float = 8.0  # further than across a bare room
    no_map_m: float = 4.0  # several times the baseline that gives the first depths
    usual_share_observations: float = 2000.0  # over which the usual share of inliers is averaged
    share_observations: float = 60.0  # and the present one: a few frames, or more in a sparse view
    low_share_ratio: float = 0.3  # of the usual share; a turn into a new room halves it
    low_share_m: float = 1.0  # for which it must last, since a doorway hides most landmarks
    sparse_observations: int = 8  # among more, an estimator can tell a slip from a new view itself
    steady_looks: int = 3  # in which a landmark was matched, so that it is no chance match
    broken_tracks: float = 1.3  # more than one, since one landmark may hide another
    suspect_tracks: float = 0.15  # what is left of one after the 2.5 m in which a slip shows
    turnover_m: float = 1.5  # over which a broken track is forgotten
    usual_turnover_m: float = 30.0  # over which the usual number is averaged
    usual_turnover_ratio: float = 5.0  # that the number must pass too, since tracks break in runs
    # Of the motion that a few landmarks may have hidden, in metres and radians
    hidden_motion_sigmas: tuple[float, float] = (0.6, 0.25)

    # Driving on odometry alone. Its calibration was learnt on other ground.
    blind_grace_m: float = 0.3  # that the estimator's own process noise covers
    blind_distance_sigma: float = 0.06  # relative: slip is systematic, so it adds up linearly
    blind_heading_sigma: float = 0.02  # per metre or radian, in the same way

    # The estimate's distance against the odometry's
    longest_step_s: float = 1.0  # after a longer gap, an update corrects drift
    wild_step: float = 1e9  # seconds or metres: only corrupt input gives more, and it overflows
    converging_ratio: float = 0.95  # and so does one that shrinks the position's variance to this
    creep_m_s: float = 0.05  # that the odometry of a standing robot may report, by a bias
    unknown_arm_m: float = 0.3  # of a sensor from the axle, which moves it in a turn on the spot
    dense_inliers: float = 3.5  # on average: fewer do not fix a pose from one frame to the next
    window_m: float = 0.5  # long enough that a correction of a centimetre or two is a few percent
    slip_per_innovation_sigma: float = 0.025  # of a window: a slip of 25 % gives 6 to 11 sigmas
    tolerance: float = 0.05  # relative: sound windows differ by 1 to 2 %, and by more in turns
    tolerance_scatters: float = 2.0  # or so many times their usual difference, if that is more
    first_scatter: float = 0.04  # until it is learnt
    scatter_windows: float = 30.0  # over which it is: far longer than a slip
    max_window_excess: float = 0.25  # so that one correction cannot raise an alarm
    sparse_window_weight: float = 0.5  # a few landmarks correct their own errors in bursts
    suspect_excess_m: float = 0.08  # summed beyond the tolerance: more than one window can give
    alarm_excess_m: float = 0.2  # two windows of wheelspin, or four of 15 % slip
    max_excess_m: float = 0.26  # so that an alarm ends a few windows after its fault
    spun_alarm_m: float = 0.5  # of the estimate with the view at rest: more than one stretch
    still_ratio: float = 0.1  # of the estimate's distance: odometry that reports less is stuck
    # A camera without depth sensing takes on a wrong scale as its landmarks are replaced.
    scale_sigma_per_m: float = 0.03  # driven in disagreement; 30 % of slip is taken on within 4 m
    lasting_disagreement_m: float = 4.0  # after which nothing holds the scale

    # An estimator that holds its own scale. Ratios are logarithms.
    agreeing_scale: float = 0.1  # a window within it confirms the scale: twice the tolerance
    steady_scale: float = 0.25  # of a window from its run: turns and the estimator's drift fit
    steady_windows: int = 2  # one may be a correction
    same_way_rad: float = 0.5  # between the two shifts: beyond it, more than the scale is wrong
    most_scale_ratio: float = 4.0  # a plain ratio: more is wheelspin, once the scale has been tried
    # The steady run after which the odometry's scale is taken: as long as the scale had agreed,
    # but over a few windows, and at most longer than a patch of slippery floor.
    rescaling_m: tuple[float, float] = (1.5, 8.0)
    proven_scale_m: float = 16.0  # twice that: wheels that agreed for so long did not slip then
    rescaled_message_m: float = 10.0  # for which it stays a present problem

    # The estimate's turns against the odometry's
    turn_window_rad: float = 0.08  # by both: several times the noise of either
    opposite_windows: int = 4  # more than a late camera shows where a turn reverses
    trusted_windows: int = 8  # the most that agreeing windows count for
    clear_widening_rad: float = 0.03  # between two bearings: more than a detector's noise
    abrupt_turn_rad: float = math.radians(2.0)  # unreported in one frame: less does no harm
    abrupt_turn_share: float = 0.6  # of the recent turn in a frame, that a delay or slip explains
    longest_knock_s: float = 0.6  # in which a mast comes to rest, and a filter follows it
    abrupt_turn_s: float = 0.35  # the longest frame in which a turn counts as abrupt

    # The direction of travel
    stretch_m: float = 0.3  # gives 6° of parallax at 3 m
    least_stretch_m: float = 0.15  # a shorter one is mostly the mast's sway
    stretch_turn_rad: float = 0.5  # beyond it, tracks drift
    stretch_s: float = 2.5  # for a slow robot
    still_stretch_s: float = 0.7  # while the odometry stands still
    still_m: float = 0.02  # that standing odometry may creep in that time
    picture_spacing: float = 0.05  # metres or radians between tracked pictures
    picture_spacing_s: float = 0.2  # at most, in case the odometry is stuck
    spot_check_s: float = 12.0  # between stretches once the mounting is proven, to spare the CPU
    direction_sigma_rad: float = math.radians(2.5)  # of a stretch, with sway and dim light
    direction_sigma_per_turn: float = 0.2  # since tracks slide sideways in turns
    outlying_direction_rad: float = math.radians(40)  # by which a passer-by may turn one stretch
    proving_stretches: int = 4  # a metre and more, so that one person cannot decide it
    disproving_stretches: int = 8  # against a proven mounting: further than one view biases them
    remembered_stretches: int = 12  # their mean is good to a degree
    aligned_rad: float = math.radians(4)  # as a camera is aimed by eye; filters learn so much
    learnable_rad: float = math.radians(12)  # beyond it they cannot
    reversed_rad: float = math.radians(150)  # beyond it, the odometry's sign may be wrong instead
    direction_sigmas: float = 3.0  # by which the mean must pass a limit
    estimator_sigma_ratio: float = 2.0  # an estimator's direction is drawn towards the odometry's
    knock_log_odds: float = 5.0  # for or against: 150 to 1
    learnt_twist_sigma_rad: float = math.radians(0.7)  # of the turn that measured it

    # A sensor with a scale of its own
    plausible_scale: tuple[float, float] = (0.4, 2.5)  # beyond it the wheels spin or are stuck
    slip_ratio: float = 0.1  # from the usual scale: three times a window's noise
    agreeing_share: float = 0.1  # of the windows: more than noise brings near to a wrong scale
    harmless_error_m: float = 0.15  # as sound wheels give across a room
    cross_error_share: float = 0.5  # of the error may lie across it, as the heading errs too
    scale_windows: int = 200  # in the medians: 100 m, which is far longer than any slip
    window_sigma: float = 0.03  # of one window's scale, and of its direction in radians
    sound_scale: float = 0.04  # relative: wear and load change a tyre's radius by less
    aimed_rad: float = math.radians(2.0)  # a head is aimed better than this by eye
    level_deg: float = 3.0  # and levelled, while a suspension sags by 1 or 2°
    moved_eye_px: float = 0.8  # of offset in rows or disparities: twice what a sound head has

    # Error that the estimator does not know of
    failed_speed_m_s: float = 1.0  # at which a robot with stuck odometry may be moving
    unmeasured_rate_sigmas: tuple[float, float] = (0.5, 0.4)  # m/s and rad/s: half a brisk robot's
    carry_sigmas: tuple[float, float] = (5.0, 1.0)  # metres and radians: anywhere in a room
    # While a view is still sought on the map. The heading's is the most that is not yet `lost`.
    suspected_carry_sigmas: tuple[float, ...] = (5.0, 5.0, 0.45)
    notable_drift_m: float = 0.1  # a smaller sigma is within any loop's gate
    settling_m: float = 1.5  # without a fault before old landmarks are taken to hold the pose

    # Learnt calibration
    revealing_turn_rad: float = 1.0  # in all, with landmarks in view: 1 % of it is measurable
    revealing_turn_rate_rad_s: float = 0.05  # slower turns are mostly the odometry's noise
    revealing_distance_m: float = 3.0  # the same for what only driving shows
    plausible_turn_scale: tuple[float, float] = (0.55, 1.6)  # of the configured: tracks reach 0.6
    calibration_period_s: float = 2.0  # between checks, since it changes slowly


PARAMETERS = IntegrityParameters()
