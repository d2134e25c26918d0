"""The tuned numbers of the warnings about the robot's setup."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class DiagnosticsParameters(Parameters):
    """None of them changes a pose."""

    # Warnings
    frame_period_s: float = 0.095  # at least: a faster sensor turns too little between frames
    lasting_s: float = 1.0  # for which a fault must show before it is reported
    reworded_share: float = 0.3  # by which a fault's size must change for a new message

    # The delay beyond the configured one. Many a good camera is nearly as late as is tolerated.
    notable_delay_s: float = 0.09  # that the estimate must pass
    tolerated_delay_s: float = 0.075  # that it must pass by two deviations
    wrong_centre_sigma_s: float = 0.02  # added, since a wrong centre distorts the measured turns
    motor_lag_s: float = 0.3  # by which a robot may follow its commands
    commanded_share: float = 0.1  # of speeds that repeat exactly, from which they are commands
    speeds_remembered: int = 1000
    resting_speed: float = 0.03  # m/s or rad/s: a sensor's bias repeats too

    # A mirror camera
    max_turn_tilt_deg: float = 20.0  # of the mounting, for its turns to be checked
    max_centre_tilt_deg: float = 2.0  # and for its centre
    centre_period_frames: int = 8
    centre_tolerance_px: float = 6.0
    centre_tolerance_share: float = 0.014  # of the outer radius, if that is more
    better_centre_ratio: float = 1.25  # of one centre's support to another's
    spot_check_frames: int = 16  # in a row, once all is proven right
    rest_s: float = 6.0  # between spot checks

    # A bearing detector
    max_bearings: int = 40  # of a set that are compared
    few_bearings: int = 5  # among fewer, one that comes into view would be taken for its neighbour
    max_bearing_change_rad: float = 0.5  # from one set to the next
    parallax_rad: float = 0.03


PARAMETERS = DiagnosticsParameters()
