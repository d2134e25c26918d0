"""The compass's tuned numbers."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters

Planar = tuple[float, float, float]  # metres, metres, radians


@dataclass(frozen=True, eq=False)
class CompassParameters(Parameters):
    """Travel is metres driven plus radians turned."""

    gate_chi_square: float = 9.0  # of one degree of freedom: three deviations

    # The local map
    keyframe_travel: float = 0.5  # between two scans that enter it; more scans add more drift
    map_keyframes: int = 30  # for which a point out of view is kept: about one visit to a room
    map_spacing_m: float = 0.07  # within which a point is a known one; under a scan's own spacing

    # Scan matching
    search_radius_m: float = 0.4  # to a point's partner: the error that one alignment can mend
    min_normal_cosine: float = 0.7  # between partners, which keeps the two sides of a wall apart
    loss_scale_m: float = 0.06  # a few deviations of a range
    point_sigma_m: float = 0.03  # over a laser's noise, since neighbours share their errors
    normal_sigma_rad: float = 0.08  # with which even a bare corridor seems to show motion along it
    min_inliers: int = 10  # fewer points fit somewhere by chance
    # A score is the share of inliers, less a Cauchy loss of the distance from the wheels' pose.
    prior_weight: float = 0.07  # of that loss: 20° off the wheels takes a sixth more inliers
    min_score: float = 0.2  # under which a match is refused
    good_score: float = 0.6  # from which no other start is tried
    start_spacing_rad: float = math.radians(8.0)  # about what one alignment can mend
    starts_each_side: int = 4  # they stay under 45°, or a corner would fit the next one
    step_sigmas: Planar = (0.05, 0.05, math.radians(2.0))  # of any wheel step, since stamps jitter
    match_sigmas: Planar = (0.01, 0.01, math.radians(0.1))  # however many points a match has
    drift_sigmas: Planar = (0.01, 0.01, math.radians(0.1))  # of the local map, per √travel
    skid_error: float = 0.1  # the share of a turn that stays uncertain when scans overrule wheels

    # Calibration of the wheels, in metres driven or their equal in turning
    calibration_effort_m: float = 3.0  # over which jitter in the stamps averages out
    slip_rate: float = 0.15  # of learning from each such stretch: it settles within some 50 m

    # Directions of walls
    update_travel: float = 0.25  # between two updates, so that a robot at rest learns nothing new
    wall_sigma_rad: float = math.radians(0.7)  # of the walls in view against the building
    furniture_sigma_rad: float = math.radians(1.5)  # more for one metre, which may be a cupboard
    correlation_travel: float = 2.0  # over which those two errors stay much the same
    min_support_m: float = 1.5  # of wall in one observation; less is mostly furniture
    full_support_m: float = 6.0  # from which an observation adds its full weight to a direction
    max_curved_share: float = 0.4  # of recent views; above it, straight parts belong to the curve
    max_directions: int = 5  # the building, its wings, and candidates
    distinct_rad: float = math.radians(4.0)  # from each tracked direction, to begin a new one
    # A direction that is less certain against the heading, or unseen for longer, would collect
    # clutter in its gate. Only merging finds it again.
    tracking_sigma_rad: float = math.radians(2.5)
    tracking_travel: float = 3.0
    established_weight: float = 3.0  # for merging: more than one piece of furniture gathers
    wing_weight: float = 3.0  # the prior weight of wings that have not been seen yet
    max_wing_probability: float = 0.3  # at which two directions are still merged
    lifetime_travel: float = 10.0  # for which a direction lasts unseen, per unit of its weight

    # Beside a camera
    max_outlier_travel: float = 5.0  # after which the direction is learnt again in the camera's map
    stamp_sigma_s: float = 0.03  # of a scan against the wheels, which matters in a turn
    max_reading_age_s: float = 0.5  # over which the wheels may carry a reading to a frame


PARAMETERS = CompassParameters()
