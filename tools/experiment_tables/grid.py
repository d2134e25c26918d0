"""The occupancy grid: doubled walls after a loop, its memory over many laps, and its speed."""

import math
import time

import numpy as np
from harness import heading, megabytes, row
from laser_logs import real_log
from scan_drawings import feed, misplacement, steps_of, three_ways, with_scans
from support import DATA

from experiment_tables.compass import LOGS, with_compass
from robot_runtime.messages import Scan
from robot_runtime.pipelines.laser.scan_drawing import ScanDrawing
from robot_runtime.simulation.scenario import Scenario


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
