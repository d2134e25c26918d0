"""The node's tuned numbers. They are not settings."""

from dataclasses import dataclass

NANOSECONDS = 1_000_000_000  # in a second. ROS stamps are integers here, so that they stay exact


@dataclass(frozen=True)
class Parameters:
    # Stamps
    oldest_stamp_s: float = 1.5  # an older stamp is taken to be on another clock than ROS's
    newest_stamp_s: float = 0.25  # ahead of the clock: more than synchronised computers differ by
    step_back_s: float = 0.1  # a smaller fall of the stamps is a message out of order
    skew_s: float = 2.0  # between two topics: more than any sensor's latency
    window_s: float = 0.25  # long enough to hold a message that was delivered quickly
    windows: int = 9  # their median rate ignores a pause or a step
    catch_up_s: float = 2.0  # the time constant with which a lag is removed
    longest_lag_s: float = 1.0  # a longer one is a pause, and is removed at once
    head_start_s: float = 0.5  # room for a fast simulation, until its rate has been measured
    reserve_s: float = 0.1  # the lag that a fast simulation keeps, against uneven delivery
    history_s: float = 30.0  # three times what a tf2 listener remembers

    # The transform
    jump_m: float = 0.05  # a larger correction must not alternate with the transform before it
    jump_rad: float = 0.03  # moves a wall that is 2 m away by about as much
    remembered_poses: int = 400  # against a repeated stamp: longer than any frame is late
    waiting_poses: int = 100  # for the odometry of their stamp: a second at the fastest rates

    # Queues, in messages
    picture_queue: int = 5  # that of ROS's sensor-data profile
    sample_queue: int = 200  # a second of a fast IMU, so that a short stall loses nothing
    output_queue: int = 100  # that of tf2's own broadcaster
    picture_backlog: int = 8  # for a stalled daemon, which would drop old pictures anyway
    sample_backlog: int = 4000  # ten seconds of odometry, IMU and scans

    # Problems
    silent_s: float = 2.0  # longer than any sensor's period
    stale_s: float = 2.0  # four periods of the daemon's health
    patience_s: float = 2.0  # outlasts discovery, and the disorder after a step or a stall
    unbroken_s: float = 1.5  # between two reports of a problem that counts as lasting
    forget_s: float = 5.0  # a problem that comes and goes within this is told once
    hint_s: float = 6.0  # twice what the daemon may take to answer

    # Periods
    tick_s: float = 0.1
    graph_s: float = 0.25  # between queries, and only while a topic is missing
    diagnostics_s: float = 1.0  # the custom of ROS
    grid_s: float = 1.0  # each message holds the whole grid

    float32_reach_m: float = 1e5  # up to here float32 holds a centimetre
    most_pixels: int = 2**22  # the bridge's limit
    most_beams: int = 16_384  # the bridge's limit
    most_cells: int = 2**26  # a square of 400 m at 5 cm, and 64 MB in one message


PARAMETERS = Parameters()
