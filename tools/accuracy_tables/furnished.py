"""A row of docs/benchmarks.md's table of furnished buildings: median and worst over recordings.

python tools/honesty.py RECORDING...
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import fitted_unit, read_truth
from robot_runtime.recording.source import open_recording


def score(folder):
    recording = open_recording(Path(folder))
    pipeline = build_pipeline(recording.configuration, recording.mask)
    result = run_offline(pipeline, recording.samples(), refine=True)
    figures = result.score(truth := read_truth(recording.truth))
    live, refined = figures["error_m"], figures["refined_error_m"]
    size = 100 * abs(1 / fitted_unit(result.track, truth) - 1)
    return live, refined, refined / live, size, figures["nees"]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with ProcessPoolExecutor() as pool:
        live, refined, ratio, size, nees = np.array(list(pool.map(score, sys.argv[1:]))).T
    print("| Runs | Live | Worst | Refined | Worst | Worst ratio | Worst size, % | NEES | Range |")
    print(
        f"| {len(live)} | {np.median(live):.3f} | {live.max():.3f} | {np.median(refined):.3f} "
        f"| {refined.max():.3f} | {ratio.max():.2f} | {size.max():.1f} | {np.median(nees):.2f} "
        f"| {nees.min():.2f} to {nees.max():.2f} |"
    )
