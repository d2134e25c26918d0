"""The tuned numbers of mapping with bearings. A "range" is the sensor's `max_range`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from robot_runtime.compiled import Parameters


class LandmarkKind(NamedTuple):
    """What recognition needs of one kind of landmark."""

    inliers_near: int  # that prove a pose to which the odometry leads
    inliers_anywhere: int  # that prove any other
    max_sigma_ranges: float  # of a landmark that is used: a vaguer one pairs by chance
    max_age_ranges: float  # of driving since it was last observed: an older one has drifted
    seeds: int  # pairs from which registration starts, which bounds its time
    relocalisation_log_odds: float  # that prove a pose from single frames


# Walls hide edges, so fewer of the mapped ones are found, and a proof needs more.
_EDGES = LandmarkKind(
    inliers_near=9,
    inliers_anywhere=13,
    max_sigma_ranges=0.015,
    max_age_ranges=0.5,
    seeds=14,
    relocalisation_log_odds=24.0,
)
_POINTS = LandmarkKind(
    inliers_near=7,
    inliers_anywhere=9,
    max_sigma_ranges=0.025,
    max_age_ranges=2.0,
    seeds=7,
    relocalisation_log_odds=14.0,
)


@dataclass(frozen=True, eq=False)
class BearingMapParameters(Parameters):
    edges: LandmarkKind = _EDGES
    points: LandmarkKind = _POINTS
    id_inliers: int = 3  # an id cannot be confused, so three fix a pose
    id_inliers_against_odometry: int = 4  # one more, in case an id was misread
    id_max_sigma_ranges: float = 0.06  # looser than without ids, since position need not pair them

    # The size of the filter
    maintenance_ranges: float = 0.04  # of driving between two rounds, which bounds their cost
    landmark_budget: int = 130  # beyond it those out of view leave: an update's cost is quadratic
    budget_share: float = 0.7  # of the filter's capacity, if that is less, to leave room
    single_filter_landmarks: int = 30  # so few are best kept together, with all correlations
    room_for_new: float = 0.2  # of the capacity, which reactivated landmarks leave free
    # How much wider than association's is the view in which a landmark returns, and stays.
    reactivation_margin: float = 1.1  # over 1, so that it is back before it shows
    retention_margin: float = 1.3  # wider still, so that it does not leave and return by turns
    point_range_margin: float = 1.1  # a detector sees a little beyond its stated range

    # Keyframes
    keyframe_spacing_ranges: float = 0.5  # so that neighbours share most landmarks
    panorama_spacing_ranges: float = 0.07  # within which two panoramas look alike
    neighbourhood_ranges: float = 4.0  # of path, within which the graph's error allows association
    # Per √m. Small biases add up along a chain of landmarks, and the filter does not model them.
    edge_drift_sigmas: tuple[float, float, float] = (5e-3, 5e-3, 4e-4)  # x, y and yaw
    scale_drift_sigma: float = 1e-3  # without it the chain would outvote the wheels on scale
    anchoring_landmarks: int = 2  # stored ones in view that hold the robot; one may be mismatched
    anchoring_rounds: float = 3.0  # of maintenance that this lasts, to bridge a short occlusion
    blind_sigma_m: float = 0.3  # gathered without tracking, beyond which look-alikes are confused

    # Stored landmarks
    stored_sigma_m: float = 0.01  # added, as stored errors are shared but taken as independent
    replacing_variance_share: float = 0.4  # of the stored one: a smaller gain lets the map wander
    always_duplicate_m: float = 0.06  # two this close are one: three sigmas of an edge's slide
    never_duplicate_m: float = 0.2  # further apart, they are more likely two corners of one object
    descriptor_sigma: float = 0.2  # between two drives, whose light differs
    early_sigma_ranges: float = 0.025  # of a landmark stored at a kidnapping: loose, or it is lost

    # Place recognition
    shortlist: int = 96  # panoramas that are correlated in full, which bounds a search's time
    candidates_on_map: int = 2  # keyframes in one search, each of which costs a frame
    candidates_when_lost: int = 5  # more, since no odometry narrows the choice
    hinted_candidates: int = 3  # in a hint's region, which holds about as many keyframes
    retried_candidates: int = 3  # the best of the last search, since a match must be found twice
    max_rivals: int = 30  # keyframes tried before a pose that odometry does not support is believed
    rival_spacing_ranges: float = 0.7  # nearer keyframes share their landmarks, so one is enough
    survey_ranges: float = 2.0  # of driving between two costly searches of the whole graph
    max_query_points: int = 40  # more cost time, and are the less certain ones
    max_map_points: int = 160  # four times the query, which bounds the time of registration
    map_path_ranges: float = 3.0  # from a candidate; landmarks further along have drifted from it
    map_radius_ranges: float = 1.7  # the sensor's range, and the robot's offset from the keyframe
    # The log odds that a match needs grow with the number of spots where chance could make it.
    log_odds_at_one_spot: float = 6.0  # 400 to 1
    log_odds_per_log_spots: float = 1.2  # 1 would only just offset the number of spots
    spot_m2: float = 0.25  # a square about `distinct_m` wide, which holds one solution
    spots_per_landmark: int = 30  # over the whole map, when odometry gives no bound
    log_odds_margin: float = 5.0  # over any other place: 150 to 1, since a closure is final
    log_odds_per_id: float = 2.0  # so that a lead of three ids exceeds that margin
    odometry_gate_chi2: float = 16.0  # 99.9 % for three degrees of freedom
    odometry_inflation: float = 2.0**2  # of the path's covariance, which omits biases
    odometry_drift: float = 0.003  # of the path's length, for those biases
    confirmation_tolerance: float = 1.5  # young landmarks give a coarse pose

    # Registration of two sets of points
    max_scale_change: float = 0.05  # between two maps, each as large as its wheels said
    point_sigma_m: float = 0.025  # added between two estimates of a landmark, since edges slide
    point_gate_chi2: float = 9.0  # 99 % for two degrees of freedom
    covered_m: float = 1.5  # from a mapped point; further off, a missing partner is no evidence
    mapped_chance: float = 0.8  # that a covered point is mapped; at 1, one miss would refute all
    distinct_m: float = 0.4  # between two solutions: far beyond a point's error

    # Relocalisation from single frames
    min_observations: int = 8  # fewer fit many poses
    max_observations: int = 150  # more cost too much
    proposed_tiles: int = 6  # by the place index, which bounds the sweeps of a search
    look_alike_tiles: int = 42  # swept before a pose is believed: the index may rank a twin last
    look_alike_spacing_m: float = 1.1  # under half a tile, so that they cover the mapped path
    tiles_around: int = 4  # along each side of the square round a kidnapping: 4.8 m each way
    around_spot_m: float = 6.0  # of driving, after which the robot has left that square
    hinted_tiles: int = 36  # that a hint's region may need; a larger one is left to the index
    tile_m: float = 2.4  # the side of one sweep, whose steps would be too coarse in a larger one
    tasks_per_frame: int = 3  # sweeps or resections, which bounds a frame's time
    hypotheses: int = 9  # that are resected: three frames of those tasks
    hypothesis_frames: int = 3  # in each of which the best must have twice the odds of any other
    eager_searches: int = 12  # after which a lost robot saves its CPU
    search_pause_frames: int = 15  # between later searches: longer saves CPU but delays recovery
    resection_inflation: float = 3.0**2  # neighbouring landmarks share their errors
    distinct_pose_m: float = 0.35  # a few steps of the sweep: nearer poses are one solution
    swept_sigmas: tuple[float, float, float] = (0.1, 0.1, 0.03)  # one step of the sweep
    line_sigma_rad: float = math.radians(0.15)  # beyond a line's own: its lasting error
    crowd_rad: float = math.radians(6)  # observations this close match by chance together
    visible_chance: float = 0.6  # from where it has been seen: low, as edges flicker and are hidden
    nearly_visible_chance: float = 0.3  # from near there: half, as a wall may be in the way
    far_margin: float = 2.5  # times its farthest seen distance: wide, as the pose is unknown

    # Relocalisation by ids
    min_rays: int = 4  # any three fit some pose
    max_rays: int = 24  # the latest, which bounds the time of a solution
    ray_solve_frames: int = 3  # between two solutions, since one frame adds little
    max_ray_sigma_rad: float = 0.3  # that the wheels add to an old ray; more is no longer linear
    ray_fit_chi2: float = 2.5  # per ray: a true pose gives about 1
    ray_margin_chi2: float = 12.0  # by which any other heading must fit worse: 400 to 1
    max_position_sigma_ranges: float = 0.1  # the filter could not linearise about a vaguer pose
    max_heading_sigma_rad: float = 0.2  # the same for its heading
    ray_inflation: float = 2.0**2  # the rays share the wheels' errors

    def kind(self, sees_edges: bool) -> LandmarkKind:
        return self.edges if sees_edges else self.points


PARAMETERS = BearingMapParameters()
