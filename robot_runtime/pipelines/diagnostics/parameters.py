"""The tuned numbers of the warnings about the robot's setup."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class DiagnosticsParameters(Parameters):
    """Only those of the delay bear on a pose."""

    # Warnings
    frame_period_s: float = 0.095  # at least: a faster sensor turns too little between frames
    lasting_s: float = 1.0  # for which a fault must show, so that a passing one is not reported
    reworded_share: float = 0.3  # of change in a fault's size for a new message, so none repeats

    # The delay beyond the configured one. Many a good camera is nearly as late as is tolerated.
    notable_delay_s: float = 0.09  # that the estimate must pass: 5° of heading at 1 rad/s
    tolerated_delay_s: float = 0.075  # to pass by two deviations, so that noise does not warn
    vague_delay_s: float = 0.1  # of deviation: in a first turn, the delay trades with the scale
    agreeing_delays_s: float = 0.03  # between two estimates: three candidates of their grids
    notable_lead_s: float = 0.03  # of frames before the wheels: 2° of heading at 1 rad/s
    wrong_centre_sigma_s: float = 0.02  # added, since a wrong centre distorts the measured turns
    motor_lag_s: float = 0.3  # by which a robot may follow its commands
    commanded_share: float = 0.1  # of speeds repeat exactly in commands; measured ones hardly do
    speeds_remembered: int = 1000  # enough for a steady share, which can still change
    resting_speed: float = 0.03  # m/s or rad/s: a sensor's bias repeats too

    # A mirror camera
    max_turn_tilt_deg: float = 20.0  # of the mounting; beyond it a turn is no shift of the panorama
    max_centre_tilt_deg: float = 2.0  # and beyond this, tilt moves the vanishing point off centre
    centre_period_frames: int = 8  # between two fits, which cost more than gathering votes
    centre_tolerance_px: float = 6.0  # above what a slight lean mimics, at 0.4° a pixel
    centre_tolerance_share: float = 0.014  # of the outer radius, if more, for large pictures
    better_centre_ratio: float = 1.25  # of one centre's support to another's: less may be chance
    spot_check_frames: int = 16  # in a row, once all is proven right: two checks of the centre
    rest_s: float = 6.0  # between spot checks, so that a sound setup costs little CPU

    # An inertial unit
    recurring_s: float = 30.0  # for which a fault that comes and goes is shown: a few turns
    square_mount_deg: float = 8.0  # from a right angle, which is then advised: a slope, or noise
    dead_gyro_share: float = 0.2  # of the robot's turns: less is no error of the range

    # A bearing detector
    max_bearings: int = 40  # of a set that are compared, since all pairs are formed
    few_bearings: int = 5  # among fewer, one that comes into view would be taken for its neighbour
    max_bearing_change_rad: float = 0.5  # from one set to the next: 5 rad/s at ten sets a second
    parallax_rad: float = 0.03  # by which one turn's changes differ: a step of 6 cm, seen at 2 m


PARAMETERS = DiagnosticsParameters()
