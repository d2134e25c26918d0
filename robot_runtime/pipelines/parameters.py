"""The tuned numbers of the step that all pipelines share."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class PipelineParameters(Parameters):
    # A frame waits for odometry for so many of its periods, within these limits.
    wait_periods: float = 3.0  # so that a lost sample or two are waited out
    least_wait_s: float = 0.5  # a serial line can stall for a few tenths
    most_wait_s: float = 1.5  # a later pose is of no use to a controller
    max_frame_lag_s: float = 2.0  # behind the odometry, which is not kept for much older frames
    silence_s: float = 3.0  # without a frame before odometry alone is used: over that lag
    rare_prediction_period_s: float = 1.0  # by which a replay may report a lost robot late
    failures_to_report: int = 3  # frames in a row, so that one bad picture raises no problem
    max_bearings: int = 500  # in one set; association would take longer than a frame
    frozen_motion: float = 0.01  # metres or radians, over which a picture cannot stay the same

    # No pose is known better than a frame on the robot can be defined.
    least_position_sigma_m: float = 1e-3
    least_angle_sigma_rad: float = 1e-4
    flatness_sigma: float = 0.01  # of a floor: the height, roll and pitch of a planar estimate
    unlocalised_sigma_m: float = 1e3  # larger than any site

    stereo_silence_s: float = 0.4  # without a pair before the wheels take over: a few lost frames

    grid_queue: int = 256  # poses that wait for late scans, and scans for poses: a few seconds
    scans_redrawn_at_end: int = 2000  # a daemon that is told to stop has little time

    # Pose hints
    origin_correction_m: float = 1.0  # from where a hint set the origin, a second one corrects it
    hint_problem_s: float = 30.0  # for which `health` shows a rejected one: time to be noticed
    most_hint_problems: int = 20  # in a run's summary, however many hints a client sends

    # The `wheels` pipeline, whose frames are scans or else odometry samples
    scan_silence_s: float = 1.5  # longer than the slowest laser's period
    scan_wait_s: float = 0.5  # for which such a sample waits, in case a scan is on its way
    least_frame_period_s: float = 0.095  # about ten frames a second, with room for jitter


PARAMETERS = PipelineParameters()
