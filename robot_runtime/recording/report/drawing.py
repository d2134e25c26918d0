"""A replay's map and paths, as static/report.js takes them."""

from typing import Any

import numpy as np

from robot_runtime.geometry.site_frame import IDENTITY
from robot_runtime.messages import TILE, Grid
from robot_runtime.recording.offline import Result
from robot_runtime.recording.scoring import Floats, alignment, rigid_fit, truth_positions
from robot_runtime.web.shapes import landmark_rows, tile

MOST_POINTS = 2500  # of a path
MOST_LANDMARKS = 8000
MOST_EVENTS = 1000
MOST_CELLS = 2_500_000  # beyond that the grid is drawn coarser
LOST_VARIANCE = 1e4  # m²: such a pose is anywhere
ANCHOR_FRAMES = 60


def map_data(result: Result, truth: Floats | None, start: float) -> dict[str, Any]:
    known = result.covariances[:, 0, 0] < LOST_VARIANCE
    for event in result.events:
        if event.kind == "origin_set":  # the poses before it are in another frame
            known &= result.poses[:, 0] >= event.time
    shown = np.flatnonzero(known)[_evenly(int(known.sum()), MOST_POINTS)]
    begins = np.diff(np.cumsum(~known)[shown], prepend=0) > 0
    paths = {"estimate": _path(result.poses[shown, 1:4], begins)}
    if len(shown) and (reckoned := _dead_reckoning(result, known)) is not None:
        paths["reckoning"] = _path(reckoned[shown], begins)
    if result.refined is not None:
        paths["refined"] = _path(result.refined.poses[:, 1:4])
    if truth is not None and len(shown):
        paths["truth"] = _path(_truth_on_map(result, known, truth))
    landmarks, some = result.map, _evenly(len(result.map.ids), MOST_LANDMARKS)
    stamps = result.track[shown][:, [0, 3]] - [start, 0]
    return {
        "paths": paths,
        "stamps": np.nan_to_num(stamps).round(3).tolist(),
        "landmarks": landmark_rows(
            landmarks.ids[some].tolist(), landmarks.positions[some], landmarks.covariances[some]
        ),
        "spatial": bool(result.poses[:, 3].any()),
        "tiles": _tiles(result.grid) if result.grid else [],
        "events": _events(result),
        "unit": "units" if result.status.scale_free else "m",
    }


def _evenly(count: int, most: int) -> Any:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _path(points: Floats, begins: Any = None) -> list[list[float]]:
    rows = np.nan_to_num(points[_evenly(len(points), MOST_POINTS)]).round(3).tolist()
    for index in () if begins is None else np.flatnonzero(begins):
        rows[index].append(1)
    return list(rows)


def _dead_reckoning(result: Result, known: Any) -> Floats | None:
    """The wheels alone, or with none the pose that never jumps."""
    level = result.wheels[:, 1:] if len(result.wheels) else result.odom
    if np.allclose(level, result.poses[:, 1:3], atol=1e-3):
        return None
    # On a loaded map or in a site's frame, the wheels' origin is not the map's.
    if not known[0] or result.saved.site_from_map != IDENTITY:
        first = np.flatnonzero(known)[:ANCHOR_FRAMES]
        ours, theirs = level[first] @ [1, 1j], result.poses[first, 1:3] @ [1, 1j]
        turn = np.exp(1j * np.angle(np.vdot(ours - ours[0], theirs - theirs[0])))
        laid = (level @ [1, 1j] - ours[0]) * turn + theirs[0]
        level = np.column_stack([laid.real, laid.imag])
    return np.column_stack([level, np.zeros(len(level))])


def _truth_on_map(result: Result, known: Any, truth: Floats) -> Floats:
    poses = result.poses[known]
    covered, true = truth_positions(poses[:, 0], truth)
    if not covered.any():
        return np.empty((0, 3))
    during = (truth[:, 0] >= poses[0, 0] - 0.1) & (truth[:, 0] <= poses[-1, 0] + 0.1)
    if not poses[:, 3].any():
        rotation, shift = alignment(poses, truth)
        return np.column_stack([(truth[during, 1:3] - shift) @ rotation, np.zeros(during.sum())])
    turn, shift = rigid_fit(true, poses[covered, 1:4], result.status.scale_free)
    return np.asarray(truth[during][:, [1, 2, 4]] @ turn.T + shift)


def _events(result: Result) -> list[dict[str, Any]]:
    events = result.events[:MOST_EVENTS] if len(result.poses) else []
    rows = np.searchsorted(result.poses[:, 0], [event.time for event in events])
    places = np.nan_to_num(result.poses[rows.clip(max=len(result.poses) - 1), 1:4]).round(3)
    return [
        {"kind": event.kind, "position": place, "jump": np.nan_to_num(event.jump).round(3).tolist()}
        for event, place in zip(events, places.tolist(), strict=True)
    ]


def _tiles(grid: Grid) -> list[dict[str, Any]]:
    side = TILE
    while side > 1 and len(grid.keys) * side**2 > MOST_CELLS:
        side //= 2
    blocks = (cells.reshape(side, TILE // side, side, TILE // side) for cells in grid.cells)
    return [
        tile(column, row, TILE * grid.cell, (cells < 0).any((1, 3)), (cells > 0).any((1, 3)))
        for (column, row), cells in zip(grid.keys.tolist(), blocks, strict=True)
    ]
