"""The tuned numbers of the planar bearing-only filter."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class BearingEkfParameters(Parameters):
    """Those that edges and point landmarks share."""

    # Association
    bearing_gate_chi2: float = 12.1  # 99.95 % for one degree of freedom
    position_gate_chi2: float = 15.2  # 99.95 % for two
    track_gap_frames: int = 3  # a landmark that is unseen for longer is no longer tracked
    view_margin_rad: float = 0.35  # beyond the directions along which an edge has been seen
    distance_margin: float = 1.4  # times the greatest distance from which it has been seen

    # Landmark management
    probation_frames: int = 3  # for which a landmark found again is tracked before it is fused
    max_persistence: int = 100
    max_outlier_run: int = 10  # after which a landmark with a detector's id is mapped afresh
    hits_to_confirm: int = 15
    # Edges that run along a corridor look upright from straight behind, but from nowhere else.
    min_parallax_rad: float = math.radians(5)
    max_keyframe_clones: int = 12  # poses that the map may keep in the state


PARAMETERS = BearingEkfParameters()
