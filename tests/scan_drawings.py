"""Occupancy grids drawn on simulated drives, and their errors against the true walls."""

import heapq

import numpy as np

from robot_runtime.messages import TILE, Scan
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.laser.scan_drawing import ScanDrawing

BEAMS = np.radians(np.arange(-90.0, 90.5))
STRAY = 0.15  # m from any real wall


def with_scans(scenario, named=True, reach=8.0):
    """The drive's samples, and five scans a second with 1 cm of noise."""
    random = np.random.default_rng(0)

    def scans():
        for stamp in np.arange(0.113, scenario.truth[-1, 0] - 0.1, 0.2).tolist():
            pose = scenario.pose_at(stamp)
            ranges = scenario.world.cast(pose[:2], pose[2] + BEAMS)[0]
            ranges = np.where(ranges < reach, random.normal(ranges, 0.01), np.nan)
            yield Scan(stamp, BEAMS[0], BEAMS[1] - BEAMS[0], ranges)

    return heapq.merge(scenario.samples(named), scans(), key=lambda sample: sample.time)


def steps_of(configuration, samples):
    """Each sample, with the poses and events that it gives, and the places after it."""
    pipeline = build_pipeline(configuration)
    places = getattr(pipeline, "places", lambda: None)
    return ((sample, pipeline.step(sample), pipeline.take_events(), places()) for sample in samples)


def feed(drawing, sample, *outcome):
    if isinstance(sample, Scan):
        drawing.take(sample)
    drawing.follow(*outcome)


def occupied(grid):
    """The centres of the occupied cells, as complex numbers."""
    tile, rows, columns = np.nonzero(grid.cells > 0)
    cells = grid.keys[tile] * TILE + np.column_stack([columns, rows])
    return (cells + 0.5) @ [1, 1j] * grid.cell


def stray_share(grid, walls):
    """Of the occupied cells, once the grid is turned, shifted and scaled onto the real walls."""
    points, (start, end) = occupied(grid), (walls.reshape(-1, 2, 2) @ [1, 1j]).T
    for _ in range(40):
        along = ((points[:, None] - start) / (end - start)).real.clip(0, 1)
        feet = start + along * (end - start)
        wall = np.abs(feet - points[:, None]).argmin(axis=1)
        nearest = feet[np.arange(len(points)), wall]
        terms = np.column_stack([points, np.ones(len(points))])
        points = terms @ np.linalg.lstsq(terms, nearest, rcond=None)[0]
    return float(np.mean(np.abs(points - nearest) > STRAY))


def three_ways(scenario):
    """The grid uncorrected, corrected by the covariance, and by the keyframes; and the events."""
    drawings, heard = [ScanDrawing(scenario.configuration, None) for _ in range(3)], []
    for sample, poses, events, places in steps_of(scenario.configuration, with_scans(scenario)):
        feed(drawings[0], sample, poses, [])
        feed(drawings[1], sample, poses, events)
        feed(drawings[2], sample, poses, events, places)
        heard += events
    for drawing in drawings:
        drawing.occupancy.work()
    return drawings, heard


def misplacement(drawing, scenario):
    """The RMS error of the kept scans, once turned, shifted and scaled onto the truth; and the
    widest doubling: by how much the errors of two visits differ, within sight of each other."""
    rows = drawing.occupancy.store.by_time()[::3]
    terms = np.column_stack([rows["pose"][:, :2] @ [1, 1j], np.ones(len(rows))])
    real = np.array([scenario.pose_at(stamp)[:2] for stamp in rows["time"]]) @ [1, 1j]
    errors = terms @ np.linalg.lstsq(terms, real, rcond=None)[0] - real
    pairs = (np.abs(real[:, None] - real) < 8) & (rows["time"][:, None] - rows["time"] > 60)
    return np.sqrt(np.mean(np.abs(errors) ** 2)), np.abs(errors[:, None] - errors)[pairs].max()
