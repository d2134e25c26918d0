"""The tables of docs/benchmarks.md and docs/reference/experiments.md.

python tools/accuracy.py [recordings] [starts] [simulation]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import dataclasses
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from harness import DATA

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.messages import Bearings
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.scenario import Scenario

ROBOTS = [f"mrclam-6/robot{number}" for number in range(1, 6)]
RUNS = 50


def score_recording(name, variant="default", named=True, skipped=0):
    recording = open_recording(DATA / name, [f"filter.variant={variant}"])
    truth = read_truth(recording.truth)
    start = truth[0, 0] + skipped if skipped else -np.inf
    samples = (
        dataclasses.replace(sample, ids=None)
        if isinstance(sample, Bearings) and not named
        else sample
        for sample in recording.samples()
        if sample.time >= start
    )
    result = run_offline(build_pipeline(recording.configuration, recording.mask), samples)
    return result.score(truth[truth[:, 0] >= start]) | {"landmarks": result.status.landmarks}


def score_simulation(seed, pipeline, named, variant):
    scenario = Scenario(seed, pipeline)
    settings = build_configuration(as_table(scenario.configuration), [f"filter.variant={variant}"])
    return run_offline(build_pipeline(settings), scenario.samples(named)).score(scenario.truth)


def recordings(pool):
    print("| Recording | Wheels | Paper | Default | Landmarks | NEES |\n|---|---|---|---|---|---|")
    cases = [(name, True) for name in ("office", "office-hard", "woods", *ROBOTS)]
    for name, named in [*cases, ("woods", False)]:
        paper, ours = pool.map(score_recording, [name] * 2, ["paper", "default"], [named] * 2)
        print(
            f"| `{name}`{'' if named else ', ids removed'} | {ours['wheels_error_m']:.2f} "
            f"| {paper['error_m']:.2f} | {ours['error_m']:.3f} | {ours['landmarks']} "
            f"| {ours['nees']:.2f} |",
            flush=True,
        )


def starts(pool):
    """The same recordings entered later, on the move: other drives, as far as the filter knows."""
    print("| Recording | Runs | Median | Worst |\n|---|---|---|---|")
    for label, names, named, skips in (
        ("`office`", ["office"], True, range(10, 70, 10)),
        ("`office-hard`", ["office-hard"], True, range(10, 70, 10)),
        ("`woods`", ["woods"], True, range(100, 700, 100)),
        ("`woods`, ids removed", ["woods"], False, range(100, 700, 100)),
        ("`mrclam-6`", ROBOTS, True, range(50, 350, 50)),
    ):
        jobs = [pool.submit(score_recording, n, "default", named, s) for n in names for s in skips]
        errors = [job.result()["error_m"] for job in jobs]
        print(
            f"| {label} | {len(jobs)} | {np.median(errors):.3f} | {max(errors):.3f} |", flush=True
        )


def simulation(pool):
    print(
        "| Input | Filter | Wheels | Median | Worst | Mean NEES | Median NEES |\n"
        + "|---" * 7
        + "|"
    )
    for label, pipeline, named, variant in (
        ("rendered images", "omni-lines", False, "default"),
        ("bearings with ids", "bearings", True, "default"),
        ("bearings with ids", "bearings", True, "paper"),
        ("bearings without ids", "bearings", False, "default"),
        ("bearings without ids", "bearings", False, "paper"),
    ):
        jobs = [pool.submit(score_simulation, s, pipeline, named, variant) for s in range(RUNS)]
        errors, wheels, nees = np.array([list(job.result().values()) for job in jobs]).T
        print(
            f"| {label} | {variant} | {np.median(wheels):.2f} | {np.median(errors):.3f} "
            f"| {errors.max():.3f} | {nees.mean():.2f} | {np.median(nees):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    tables = {"recordings": recordings, "starts": starts, "simulation": simulation}
    chosen = sys.argv[1:] or (list(tables) if DATA.is_dir() else ["simulation"])
    with ProcessPoolExecutor() as workers:
        for table in chosen:
            tables[table](workers)
            print()
