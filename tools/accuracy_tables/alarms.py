"""False alarms of the integrity monitor, over hours of sound simulated driving."""

import numpy as np
from harness import Drive, heading, in_parallel, row

from robot_runtime.simulation.scenario import Scenario

SEEDS = range(300, 330)
SECONDS = 240
# A label, the pipeline, and whether the bearings keep their ids.
ROWS = (
    ("rendered images", "omni-lines", False),
    ("bearings with ids", "bearings", True),
    ("bearings without ids", "bearings", False),
)
MISHAPS = ("lost", "wheel_slip", "sensor_moved")


def alarms(seed, pipeline, with_ids):
    """The problems and the events that tell of a fault."""
    result = Drive.simulated(Scenario(seed, pipeline, SECONDS), with_ids).run()
    for problem in result.status.past_problems:
        print(f"seed {seed}: {problem}")
    return len(result.status.past_problems), sum(event.kind in MISHAPS for event in result.events)


def table():
    heading("Input", "Seeds", "Hours", "Problems", "Events of a fault")
    for label, pipeline, with_ids in ROWS:
        counts = np.sum(in_parallel(alarms, [(seed, pipeline, with_ids) for seed in SEEDS]), axis=0)
        row(label, len(SEEDS), f"{len(SEEDS) * SECONDS / 3600:.0f}", *counts.tolist())
