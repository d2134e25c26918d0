"""The tables of docs/reference/experiments.md#the-grid."""

import heapq
import math
import time

import numpy as np
from harness import heading, megabytes, row
from support import DATA

from experiment_tables.compass import LOGS, real_log, with_compass
from robot_runtime.messages import TILE, Scan
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.laser.scan_drawing import ScanDrawing
from robot_runtime.simulation.scenario import Scenario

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


def memory(drawing):
    return f"{megabytes([drawing, *drawing.occupancy.store.by_time()['scan']]):.1f} MB"


def loops():
    heading("Floor", "Seed", "Largest jump", "Not redrawn", "By the covariance", "By the places")
    for floor, seconds, seeds in (("twins", 190, 2), ("building", 900, 2)):
        for seed in range(seeds):
            scenario = Scenario(seed, "bearings", seconds, floor=floor)
            drawings, events = three_ways(scenario)
            jump = max((math.hypot(*event.jump) for event in events), default=0.0)
            gaps = ("{:.2f}, {:.2f} m".format(*misplacement(each, scenario)) for each in drawings)
            row(floor, seed, f"{jump:.2f} m", *gaps)


def laps():
    heading("Driven", "Scans", "Kept", "Tiles", "Memory")
    scenario = Scenario(0, "bearings", 1200)
    drawing, scans, marks = ScanDrawing(scenario.configuration, None), 0, [150, 300, 600, 1199]
    for step in steps_of(scenario.configuration, with_scans(scenario)):
        feed(drawing, *step)
        scans += isinstance(step[0], Scan)
        if marks and step[0].time > marks[0]:
            kept, tiles = len(drawing.occupancy.store), drawing.occupancy.whole(0.0).total
            row(f"{marks.pop(0)} s", scans, kept, tiles, memory(drawing))


def speed():
    """CPU time for each real scan, over that of dead reckoning."""
    heading("Log", "Compass", "Grid", "Drawn", "Tiles", "Kept", "Memory")
    for name, title in LOGS.items():
        configuration, samples, _ = real_log(DATA, name)
        drawing = ScanDrawing(configuration, None)
        plain, aided = (steps_of(with_compass(configuration, on), samples) for on in (False, True))
        marks = [time.process_time()]
        list(plain)
        marks.append(time.process_time())
        steps = list(aided)
        marks.append(time.process_time())
        for step in steps:
            feed(drawing, *step)
        marks.append(time.process_time())
        scans = sum(isinstance(sample, Scan) for sample in samples)
        wheels, both, grid = 1e3 * np.diff(marks) / scans
        row(
            title, f"{both - wheels:.2f} ms", f"{grid:.2f} ms", f"{drawing.drawn} of {scans}",
            drawing.occupancy.whole(0.0).total, len(drawing.occupancy.store), memory(drawing),
        )  # fmt: skip
