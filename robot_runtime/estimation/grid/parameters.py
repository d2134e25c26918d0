"""The grid's tuned numbers."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class GridParameters(Parameters):
    # The inverse sensor model, in tenths of log odds
    hit: int = 9  # a probability of 0.7
    miss: int = -3  # weaker, since a beam also passes beside thin things
    max_log_odds: int = 45  # a door that opens is cleared within 15 scans
    min_log_odds: int = -18  # a door that shuts is drawn within three
    max_range_m: float = 30.0  # further out, a tenth of a degree misplaces a wall by over a cell
    margin_cells: float = 1.5  # not cleared before a return, or noise would erode the walls

    # Which scans are drawn. Those in between would count the same errors again.
    min_distance_m: float = 0.2
    min_turn_rad: float = math.radians(10.0)
    max_interval_s: float = 1.0  # so that a robot at rest still sees doors move
    max_pose_gap_s: float = 1.5  # between two poses that a scan is interpolated between
    lost_latency_s: float = 1.0  # for which a robot may be carried before it knows that it is lost

    # Redrawing
    store_spacing_m: float = 0.3  # the side of a square that keeps two scans for each sector
    store_sectors: int = 8  # of heading: four for each half circle that a laser sees
    revisit_radius_m: float = 3.0  # around a loop closure, for the scans of the earlier visit
    min_translation_share: float = 0.05  # of the position's variance, never put down to heading
    wall_distance_m: float = 5.0  # a typical one, to weigh a turn against a shift
    redrawn_per_step: int = 3  # scans, which bounds the time of one step of the pipeline


PARAMETERS = GridParameters()
