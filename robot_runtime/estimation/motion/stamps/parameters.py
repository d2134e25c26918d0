"""The tuned numbers by which stamps are judged and rebuilt."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StampParameters:
    """Those without a unit in their names are shares, or multiples of the stream's period."""

    # Judging a stream
    window_s: float = 8.0  # of stamps: enough for the period to 0.2 %, and soon renewed
    review_s: float = 0.5  # between verdicts, since one costs as much as a hundred samples
    calm_review_s: float = 4.0  # the same for a sound stream, after a window with no unusual gap
    unusual_gap: float = 1.5  # times the longest recent one, in a stream that keeps no beat
    longest_silence_s: float = 1.3  # between bunches: over whole seconds. A longer one is an outage
    longest_period_s: float = 0.3  # a slower stream is more likely one that reports changes
    close_gap: float = 0.3  # samples of a steady sensor are never taken this close together
    backlog_gap: float = 0.15  # the usual one within a bunch; a busy sensor may halve its period
    instant_gap_s: float = 0.005  # within a bunch that is believed before a third one has come
    longest_reading_s: float = 0.06  # of one bunch; samples that go on are a quick sensor's
    bunched_share: float = 0.1  # of close gaps: as when a link is polled a little too slowly
    bunched_share_of_bearings: float = 0.3  # a detector may report one picture in two parts
    same_bearing_rad: float = 0.1  # between a landmark's bearings in two pictures in a row
    steady_share: float = 0.75  # of the bunches, whose size must fit the silence before them
    size_tolerance: float = 1.2  # of that fit: a bunch may just miss a sample
    lost_share: float = 0.25  # of a bunch, which may be lost besides
    kept_share: float = 0.5  # of each threshold, to keep a verdict, so that it does not flicker
    least_gaps: int = 24  # to tell jitter from an irregular sensor
    jitter: float = 0.1  # the deviation of the gaps, below which rebuilding gains nothing
    jittered_percent: float = 15.0  # of the gaps must be so far off, which one stall cannot cause
    jitter_span: int = 8  # gaps, whose sum varies no more than one gap if the sensor is steady
    jitter_variance_ratio: float = 0.4  # of that sum, to the variance that independent gaps give
    ticks_s: tuple[float, ...] = (1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.01)  # of coarse clocks
    tick_tolerance_s: float = 2e-6  # a date is held to a quarter of a microsecond
    coarse_tick_s: float = 0.1  # a simulator's sound stamps may lie on any finer grid

    # The wheels' steps as evidence of the time between two poses
    metres_per_radian: float = 0.3  # half the track of a robot
    least_step_m: float = 0.003  # a smaller one is mostly the encoder's rounding
    longest_step_m: float = 100.0  # a longer one is a wild value
    least_step_pairs: int = 6  # for a verdict
    better_fit: float = 0.6  # the residual of one timing to the other's, to be preferred
    double_step: float = 1.6  # times its neighbours, to span a lost sample: no robot speeds up so

    # Rebuilding
    stepped: float = 8.0  # of silence; a slow sensor's one step may span a few
    least_clock_step_s: float = 0.4  # of silence in full motion; less may be a late sample
    catching_up_gap: float = 0.8  # a sample that follows sooner belongs to the same backlog
    reading_gap: float = 0.05  # samples this close came together, and only took time to read
    stall: float = 2.5  # a longer silence in an even stream may be followed by its backlog
    least_stall_s: float = 0.1  # a shorter one does no harm
    least_backlog: int = 3  # samples; two may be a coincidence
    late_tolerance: float = 0.25  # beyond one period, before a late bunch means a lost sample
    late_tolerance_s: float = 0.012  # at least: a busy computer delays a quick sensor by as much
    delays_s: float = 2.0  # for which the bunches' delays are remembered
    least_delays: int = 8  # and at least so many
    phase_gain: float = 0.3  # per bunch, so that one early bunch does not jolt the stamps
    loss_gain: float = 0.1  # per bunch, of the share of bunches that lack a sample
    timer_share: float = 0.9  # of the bunches have several samples, if a timer sends them
    least_sigma_s: float = 0.004  # of a rebuilt stamp: the error of the period over `delays_s`
    wait_margin_s: float = 0.25  # beyond the longest recent silence, for which a bunch is awaited

    # A delay that changes
    phase_jump: float = 0.12  # off a steady sensor's beat: more than its jitter
    least_phase_jump_s: float = 0.015  # and more than a busy computer adds to it
    least_jumped_s: float = 0.06  # by which the gap must differ from a period, to matter
    relearning_s: float = 20.0  # of the delay after such a jump: a turn or two
    change_memory: float = 0.95  # per informative interval: a turn or two
    change_cost: float = 12.0  # in log likelihood: more than one skid or two can add

    # Telling of it
    lasting_s: float = 2.0  # of a flaw, so that one stall of a busy computer is only counted
    told_jitter_s: float = 0.015  # less costs under a degree at 1 rad/s, and is only counted
    skips_to_tell: int = 4  # samples out of order within the next, since a few do no harm
    skips_s: float = 60.0
    told_s: float = 10.0  # after its last evidence, so that a slow client sees a problem

    # What an unsure stamp leaves open of a pose
    rate_window_s: float = 0.2  # a few samples, so that the noise of one does not count as a rate
    acceleration_m_s2: float = 1.0  # of a brisk indoor robot: its speed may change meanwhile
    acceleration_rad_s2: float = 2.0  # and so may its turn rate


PARAMETERS = StampParameters()
