"""Error and NEES over fifty seeds of the simulator, for the default filter and the paper's."""

import numpy as np
from harness import Drive, heading, in_parallel, median_and_worst, row

from robot_runtime.simulation.scenario import Scenario

SEEDS = range(50)
# A label, the pipeline, whether the bearings keep their ids, and the filter's variant.
ROWS = (
    ("rendered images", "omni-lines", False, "default"),
    ("bearings with ids", "bearings", True, "default"),
    ("bearings with ids", "bearings", True, "paper"),
    ("bearings without ids", "bearings", False, "default"),
    ("bearings without ids", "bearings", False, "paper"),
)


def figures(seed, pipeline, with_ids, variant):
    drive = Drive.simulated(Scenario(seed, pipeline), with_ids)
    score = drive.score(f"filter.variant={variant}")
    return score["wheels_error_m"], score["error_m"], score["nees"]


def table():
    heading("Input", "Filter", "Wheels", "Median", "Worst", "Mean NEES", "Median NEES")
    for label, pipeline, with_ids, variant in ROWS:
        jobs = [(seed, pipeline, with_ids, variant) for seed in SEEDS]
        wheels, errors, nees = np.array(in_parallel(figures, jobs)).T
        consistency = f"{nees.mean():.2f}", f"{np.median(nees):.2f}"
        row(label, variant, f"{np.median(wheels):.2f}", *median_and_worst(errors), *consistency)
