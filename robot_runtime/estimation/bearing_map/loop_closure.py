"""What a recognised place does to the map and to the filter."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.bearing_ekf.landmarks import NOT_IN_MAP, POSE
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_ekf.state_transforms import (
    add_pose_uncertainty,
    make_relative,
)
from robot_runtime.estimation.bearing_map.active_keyframes import ActiveKeyframes
from robot_runtime.estimation.bearing_map.landmark_transfer import LandmarkTransfer
from robot_runtime.estimation.core.planar_graph import constrain, pose_of
from robot_runtime.estimation.core.pose_graph import GraphOptimisation
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import Triple, between, compose, inverse


@dataclass(frozen=True)
class PlaceMatch:
    """A loop constraint: where the filter's frame lies on the map."""

    keyframe: int
    map_from_filter: Triple
    covariance: Matrix  # of the robot's pose that this gives
    # For each inlier: its id in the filter, if it has one, and its row in the map.
    duplicates: Sequence[tuple[int | None, int]]
    score: float  # log odds
    proven: bool = True  # it has enough inliers and odds to be believed
    expected: bool = False  # the odometry leads there


def close_loop(
    active: ActiveKeyframes, transfer: LandmarkTransfer, match: PlaceMatch, odometer: float
) -> Generator[None, None, Triple]:
    """Add the match to the graph as an edge, and optimise, pausing after each stage.

    Returns map_from_filter on the optimised map.
    """
    graph, robot_at_match = active.map.graph, active.robot_position.copy()
    while active.clones:
        transfer.marginalise_unseen(odometer)
        active.store(active.oldest())
        yield
    transfer.marginalise_unseen(odometer)
    base, old = active.base, match.keyframe
    assert base is not None
    if base == old:
        return match.map_from_filter

    # Both covariances are of the robot's pose, and the edge ends at the base.
    rotation, base_position = rotations(match.map_from_filter[2]), graph.poses[base, :2]
    of_filter = transported(active.state.covariance[:3, :3], base_position - active.robot_position)
    of_match = transported(match.covariance, rotation[:2, :2] @ (base_position - robot_at_match))
    covariance = of_match + rotation @ of_filter @ rotation.T

    guess, old_before = _joined_components(active, match), pose_of(graph, old)
    constrain(graph, old, base, compose(match.map_from_filter, pose_of(graph, base)), covariance)
    optimisation = GraphOptimisation(graph, guess)
    while (solution := optimisation.advance()) is None:
        yield
    active.map.apply(solution)
    return compose(pose_of(graph, old), between(old_before, match.map_from_filter))


def _joined_components(active: ActiveKeyframes, match: PlaceMatch) -> Matrix:
    """All keyframes' poses, with the younger of the two components laid on the older."""
    graph = active.map.graph
    poses = graph.poses.copy()
    own, other = graph.components[active.base], graph.components[match.keyframe]
    if own != other:
        older_from_younger = (
            match.map_from_filter if own > other else inverse(match.map_from_filter)
        )
        younger = graph.components == max(own, other)
        poses[younger] = poses[younger] @ rotations(older_from_younger[2]).T + older_from_younger
    return poses


def move_onto_map(
    active: ActiveKeyframes,
    transfer: LandmarkTransfer,
    estimator: PlanarFilter,
    match: PlaceMatch,
    map_from_filter: Triple,
) -> None:
    """Transform the filter, and let the stored landmarks take over from their duplicates."""
    records, odometer = estimator.landmarks.records, estimator.robot.odometer
    duplicate_ids = [each for each, _ in match.duplicates if each is not None]
    # Reactivated landmarks lie where the map has them, and must not move with the filter.
    stale = records["map_row"] != NOT_IN_MAP
    if len(duplicate_ids) < len(match.duplicates):
        stale |= records["confirmed"] == 0  # a young one may be a duplicate that has no id yet
    estimator.landmarks.drop(np.flatnonzero(stale & ~np.isin(records["id"], duplicate_ids)))

    estimator.transform(map_from_filter)
    make_relative(estimator.state, POSE)
    add_pose_uncertainty(estimator.state, match.covariance)
    active.enter_map(match.keyframe, odometer)

    for duplicate_id, row in match.duplicates:
        transfer.replace(duplicate_id, row, odometer)
    transfer.replace_by_ids(odometer)
    transfer.update_map(may_remove=True)
    transfer.reactivate_expected(odometer)
