"""The numbers that give states and events one meaning in every pipeline."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class SlamParameters(Parameters):
    # Tracking state
    tracking_timeout_s: float = 1.0  # untracked, before dead reckoning: several frames at any rate
    failures_to_stop_tracking: int = 2  # frames in a row, since one corrupt frame does no harm
    lost_heading_sigma_rad: float = 0.5  # beyond it, no ellipse describes the position's error

    # Kidnapping. A robot that is picked up sees nothing, while its odometry stands still.
    kidnap_blind_s: float = 0.5  # no one moves a robot in less
    kidnap_travel: float = 0.3  # metres plus radians of odometry, within which the view is the same
    kidnap_timeout_s: float = 1.0  # to recognise the old view before `lost`: exposure must settle

    # Events. Sizes are metres or radians.
    notable_correction: float = 0.1  # a smaller jump is within a controller's tolerance
    uncalibrated_share: float = 0.3  # of the odom pose's motion may be its error, as for tracks
    notable_slip: float = 0.08  # summed over an episode; the errors of a shaking camera cancel
    slip_episode_gap_s: float = 1.0  # without slip ends an episode, so that one skid is one event

    # Loop confirmation. Two solutions of one pose agree within these; a wrong one is metres off.
    agreement_m: float = 0.3  # several times a solution's error
    agreement_rad: float = 0.1  # the same 0.3 m, at landmarks 3 m away

    # Pose hints: the region that one allows
    hint_sigmas: float = 3.0  # of its deviations
    hint_margin_m: float = 1.0  # beyond them: a floor plan and the map differ by some of this
    hint_margin_rad: float = 0.2  # the same, and a recognised view is a few frames old
    hint_drift_share: float = 0.1  # of the distance and the turns since, as on uncalibrated wheels
    hint_drift_rad_per_m: float = 0.01  # as from wheels of unequal size
    hint_step: float = 0.02  # metres and radians: above the jitter of visual odometry at rest
    hint_reach_m: float = 2.0  # from where it was mapped, a view is still recognised

    # Pose hints: the verdict
    hint_score_share: float = 0.5  # of the best match's: twins' differ by how well each was mapped
    hint_patience_s: float = 5.0  # of contradiction: time for several searches of the region
    hint_contradictions: int = 3  # at least, since one search may miss the true place
    hint_lifetime_m: float = 25.0  # of driving, after which the region no longer tells places apart

    # Correction blending
    blending_speed_m_s: float = 0.25  # well under a robot's own speeds
    blending_speed_rad_s: float = 0.1  # the same for turns
    longest_blending_s: float = 3.0  # a large correction must not be withheld for long
    # The share of a withheld correction that counts as error across it, since a turn bends errors.
    blending_cross_error: float = 0.25


PARAMETERS = SlamParameters()
