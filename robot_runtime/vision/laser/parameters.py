"""The tuned numbers by which a scan becomes surface points and walls."""

import math
from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class LaserParameters(Parameters):
    # The outline
    min_range_m: float = 0.1  # a nearer return is the robot itself
    max_range_m: float = 30.0  # further returns are sparse, and some lasers log none as 32 or 50 m
    gap_m: float = 0.15  # between neighbouring returns of one surface, besides the next
    grazing_beams: float = 8.0  # beam widths between two returns of a wall that is seen at 7°
    point_spacing_m: float = 0.1  # for matching, so that near walls do not outvote far ones
    normal_radius_m: float = 0.25  # of surface on each side of a point, to average out the noise

    # Segments
    min_segment_points: int = 6  # fewer cannot show that a segment is straight
    min_segment_length_m: float = 0.25  # a shorter one has no useful direction
    corner_offset_m: float = 0.04  # off a segment's chord, at which it is split
    corner_offset_sigmas: float = 5.0  # the same for a noisy laser, in deviations of a range
    min_range_sigma_m: float = 0.005  # ranges are rounded, so a perfect fit is chance
    bulge_m: float = 0.01  # by which a straight wall may seem bent: door frames, skirting, pipes

    # Directions
    max_directions: int = 3  # the walls, a wing, and furniture
    segment_sigma_rad: float = math.radians(0.5)  # of one metre of real wall against the next
    parallel_rad: float = math.radians(2.0)  # between segments that count as one direction
    same_curve_rad: float = math.radians(8.0)  # between segments that may lie on one curved wall
    min_curvature_rad_m: float = math.radians(0.1)  # less is within the errors of building
    curvature_chi_square: float = 9.0  # three deviations


PARAMETERS = LaserParameters()
