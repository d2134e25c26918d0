"""The table of docs/evaluation.md#single-recordings."""

import numpy as np
from harness import MRCLAM, Drive, heading, row, spatial_run

OFFICES = ("office", "office-hard")
MIRROR = ("house", "house-field", "warehouse-field", *OFFICES, "flat-tour")


def planar(drive, seeds=(None,)):
    """The live and refined errors and the planar NEES. Each is the median over `seeds`."""
    overrides = ([] if seed is None else [f"particles.seed={seed}"] for seed in seeds)
    scores = [drive.score(*each, refine=True) for each in overrides]
    keys = "error_m", "refined_error_m", "nees"
    live, refined, nees = (np.median([score[key] for score in scores]) for key in keys)
    return f"{live:.3f}", f"{refined:.3f}", f"{nees:.2f}"


def three_seeds(drive):
    return planar(drive, range(3))


def inside_three_sigma(drive):
    live, refined, _ = spatial_run(drive)
    return f"{live.rmse:.3f}", f"{refined.rmse:.3f}", f"{live.inside_three_sigma():.0%} inside 3σ"


def position_nees(drive):
    live, refined, _ = spatial_run(drive)
    return f"{live.rmse:.3f}", f"{refined.rmse:.3f}", f"{live.nees()[0]:.1f}, of position"


# A pipeline, a remark, its recordings, and the function that gives the figures of one.
ROWS = (
    ("omni-lines", "", MIRROR, planar),
    ("bearings", "", ("woods", *MRCLAM), planar),
    ("bearings", ", ids removed", ("woods",), lambda drive: planar(drive.without_ids())),
    ("omni-points", "", OFFICES, inside_three_sigma),
    ("omni-sam", "", OFFICES, position_nees),
    ("omni-sam", ", no wheels", OFFICES, lambda drive: position_nees(drive.without_wheels())),
    ("stereo-odometry", "", ("kitti-0005", "office-stereo"), planar),
    ("stereo-klt", "", ("office-stereo",), planar),
    ("stereo-particles", "", ("office-stereo",), three_seeds),
)


def table():
    heading("Pipeline", "Recording", "Live", "Refined", "NEES")
    for pipeline, remark, names, figures in ROWS:
        for name in names:
            drive = Drive.recorded(name, f"pipeline={pipeline}")
            row(f"`{pipeline}`{remark}", f"`{name}`", *figures(drive))
