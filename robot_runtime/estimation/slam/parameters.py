"""The numbers that give states and events one meaning in every pipeline."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class SlamParameters(Parameters):
    # Tracking state
    tracking_timeout_s: float = 1.0  # without a tracked frame, after which it is dead reckoning
    failures_to_stop_tracking: int = 2  # frames in a row, since one corrupt frame does no harm
    lost_heading_sigma_rad: float = 0.5  # beyond it, no ellipse describes the position's error

    # Kidnapping. A robot that is picked up sees nothing, while its odometry stands still.
    kidnap_blind_s: float = 0.5  # no one moves a robot in less
    kidnap_travel: float = 0.3  # metres plus radians of odometry, within which the view is the same
    kidnap_timeout_s: float = 1.0  # for recognising the old view, before the state is `lost`

    # Events. Sizes are metres or radians.
    notable_correction: float = 0.1  # a smaller jump is within a controller's tolerance
    notable_slip: float = 0.08  # summed over an episode; the errors of a shaking camera cancel
    slip_episode_gap_s: float = 1.0  # without slip, after which the next is a new episode

    # Loop confirmation. Two solutions of one pose agree within these; a wrong one is metres off.
    agreement_m: float = 0.3
    agreement_rad: float = 0.1

    # Correction blending
    blending_speed_m_s: float = 0.25  # well under a robot's own speeds
    blending_speed_rad_s: float = 0.1
    longest_blending_s: float = 3.0  # a large correction must not be withheld for long
    # The share of a withheld correction that counts as error across it, since a turn bends errors.
    blending_cross_error: float = 0.25


PARAMETERS = SlamParameters()
