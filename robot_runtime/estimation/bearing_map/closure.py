"""What a recognised place does to the atlas and to the filter."""

from collections.abc import Generator

import numpy as np

from robot_runtime.estimation.bearing_ekf.landmarks import NOT_IN_MAP, POSE
from robot_runtime.estimation.bearing_ekf.planar_filter import PlanarFilter
from robot_runtime.estimation.bearing_ekf.state_transforms import (
    add_pose_uncertainty,
    make_relative,
)
from robot_runtime.estimation.bearing_map.exchange import Exchange
from robot_runtime.estimation.bearing_map.recognition import Match
from robot_runtime.estimation.bearing_map.window import Window
from robot_runtime.geometry.covariance import rotations, transported
from robot_runtime.geometry.se2 import Triple, between, compose

_ORIGIN = (0.0, 0.0, 0.0)


def join(
    window: Window, exchange: Exchange, match: Match, odometer: float
) -> Generator[None, None, Triple]:
    """Link the two places and relax the graph. Returns where the filter's frame then lies."""
    graph, robot = window.atlas.graph, window.state.mean[:2].copy()
    while window.visits:
        exchange.retire_idle(odometer)
        window.settle(window.oldest())
        yield
    exchange.retire_idle(odometer)
    assert window.base is not None
    here, there = window.base, match.place
    if here == there:
        return match.atlas_from_filter
    moved, turn = match.atlas_from_filter, rotations(match.atlas_from_filter[2])
    pose, before = compose(moved, graph.pose(here)), graph.pose(there)
    own = transported(
        window.state.covariance[:3, :3], graph.poses[here, :2] - window.state.mean[:2]
    )
    arm = turn[:2, :2] @ (graph.poses[here, :2] - robot)
    graph.link(there, here, pose, transported(match.covariance, arm) + turn @ own @ turn.T)
    guess, ours, theirs = graph.poses.copy(), graph.islands[here], graph.islands[there]
    if ours != theirs:  # the younger island is laid on the older
        shift = moved if ours > theirs else between(moved, _ORIGIN)
        younger = graph.islands == max(ours, theirs)
        guess[younger] = guess[younger] @ rotations(shift[2]).T + shift
    window.atlas.move_places((yield from graph.relax(guess)))
    return compose(graph.pose(there), between(before, moved))


def step_onto(
    window: Window, exchange: Exchange, estimator: PlanarFilter, match: Match,
    atlas_from_filter: Triple,
) -> None:  # fmt: skip
    """Move the filter onto the atlas, whose landmarks take over from their twins."""
    records, odometer = estimator.landmarks.records, estimator.robot.odometer
    names = [name for name, _ in match.twins if name is not None]
    # Stored landmarks lie where the atlas has them, not with the filter. And a young one that
    # no twin names may still be one of those that are about to be followed.
    unsure = (records["confirmed"] == 0) & (len(names) < len(match.twins))
    stale = ((records["map_row"] != NOT_IN_MAP) | unsure) & np.isin(
        records["id"], names, invert=True
    )
    estimator.landmarks.drop(np.flatnonzero(stale))
    estimator.transform(atlas_from_filter)
    make_relative(estimator.state, POSE)
    add_pose_uncertainty(estimator.state, match.covariance)
    window.set_base(match.place)
    window.current, window.tied_at = match.place, odometer
    for name, row in match.twins:
        exchange.replace(name, row, odometer)
    exchange.replace_namesakes(odometer)
    exchange.keep_books(may_forget=True)
    exchange.recall_expected(odometer)
