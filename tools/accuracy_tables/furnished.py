"""A row of docs/evaluation.md#furnished-buildings: the median and the worst over recordings."""

import numpy as np
from harness import Drive, heading, in_parallel, median_and_worst, row

from robot_runtime.recording.scoring import fitted_unit


def figures(folder):
    drive = Drive.recorded(folder.resolve())
    result = drive.run(refine=True)
    score = result.score(drive.truth)
    size_percent = 100 * abs(1 / fitted_unit(result.track, drive.truth) - 1)
    return score["error_m"], score["refined_error_m"], size_percent, score["nees"]


def table(folders):
    live, refined, size, nees = np.array(in_parallel(figures, [(each,) for each in folders])).T
    heading("Runs", "Live", "Worst", "Refined", "Worst", "Worst ratio", "Size, %", "NEES", "Range")
    row(
        len(folders),
        *median_and_worst(live),
        *median_and_worst(refined),
        f"{(refined / live).max():.2f}",
        f"{size.max():.1f}",
        f"{np.median(nees):.2f}",
        f"{nees.min():.2f} to {nees.max():.2f}",
    )
