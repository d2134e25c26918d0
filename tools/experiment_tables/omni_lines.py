"""The tables of docs/reference/experiments.md#lines-and-bearings.

python tools/smoothing.py [recordings] [starts] [batch] [live] [building]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import dataclasses
import importlib
import resource
import sys
import time

import gtsam_oracle
import numpy as np
from harness import DATA, heading, row

from robot_runtime.messages import Bearings
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error, read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.scenario import Scenario

ROBOTS = [f"mrclam-6/robot{number}" for number in range(1, 6)]
MOST_POSES = 3300  # that iSAM2 is timed for: it slows down with each


def replay(name, named=True, skipped=0, repairs=True):
    recording = open_recording(DATA / name)
    truth = read_truth(recording.truth)
    start = truth[0, 0] + skipped if skipped else -np.inf
    samples = (
        sample
        if named or not isinstance(sample, Bearings)
        else dataclasses.replace(sample, ids=None)
        for sample in recording.samples()
        if sample.time >= start
    )
    pipeline = build_pipeline(recording.configuration, recording.mask)
    if not repairs:
        pipeline._smoother._can_repair = lambda: False
    return pipeline, run_offline(pipeline, samples, refine=repairs), truth[truth[:, 0] >= start]


def recordings():
    heading("Recording", "Filter alone", "Its NEES", "Refined")
    cases = [(name, True) for name in ("office", "office-hard", "woods", *ROBOTS)]
    for name, named in [*cases, ("woods", False)]:
        _, plain, truth = replay(name, named, repairs=False)
        alone, refined = plain.score(truth), refined_error(name, named, 0)
        label = f"`{name}`{'' if named else ', ids removed'}"
        row(label, f"{alone['error_m']:.3f}", f"{alone['nees']:.2f}", f"{refined:.3f}")


def refined_error(*case):
    _, result, truth = replay(*case)
    return result.score(truth)["refined_error_m"]


def starts():
    heading("Recording", "Runs", "Median", "Worst")
    for label, names, named, skips in (
        ("`office`", ["office"], True, range(10, 70, 10)),
        ("`woods`", ["woods"], True, range(100, 700, 100)),
        ("`woods`, ids removed", ["woods"], False, range(100, 700, 100)),
        ("`mrclam-6`", ROBOTS, True, range(50, 350, 50)),
    ):
        errors = [refined_error(name, named, skip) for name in names for skip in skips]
        row(label, len(errors), f"{np.median(errors):.3f}", f"{max(errors):.3f}")


def batch():
    heading("Recording", "Poses", "Sightings", "Ours", "GTSAM", "Error, ours", "Error, GTSAM")
    for name in ("office", "woods", *ROBOTS):
        pipeline, result, truth = replay(name)
        bundle, spent, tracks = gtsam_oracle.race(pipeline, result)
        seconds = (f"{each:.2f} s" for each in spent)
        errors = (f"{position_error(track, truth):.3f}" for track in tracks)
        row(f"`{name}`", len(tracks[0]), len(bundle.pairs), *seconds, *errors)


def step_seconds(name):
    """For each frame, from its arrival to its pose, repairs included."""
    recording = open_recording(DATA / name)
    pipeline, seconds, spent = build_pipeline(recording.configuration), [], 0.0
    for sample in recording.samples():
        start = time.process_time()
        poses = pipeline.step(sample)
        elapsed, frames = time.process_time() - start, sum(not pose.predicted for pose in poses)
        spent += elapsed if frames or isinstance(sample, Bearings) else 0.0
        if frames:
            seconds += [spent / frames] * frames
            spent = 0.0
    return np.array(seconds)


def live():
    """The peer is `peers/anchors.py`, in the folder that holds the data's."""
    sys.path.append(str(DATA.parent / "peers"))
    sys.dont_write_bytecode = True
    anchors = importlib.import_module("anchors")

    def report(label, ours, seconds, steps):
        cells = (f"{1e3 * each:.2f} ms" for each in (np.median(ours), ours.mean(), seconds / steps))
        row(label, *cells, f"{seconds / steps / ours.mean():.1f}")

    heading("Recording", "Ours, median", "Ours, mean", "iSAM2, mean", "Ratio of the means")
    runs = {}
    for name in (*ROBOTS, "woods"):
        given = anchors.bearings(DATA / name)
        start = time.process_time()
        steps = len(anchors.isam2(*(each[:MOST_POSES] for each in given[:4]), *given[4:]))
        seconds = time.process_time() - start
        runs[name] = step_seconds(name), seconds, steps
        report(f"`{name}`", *runs[name])
    ours, seconds, steps = zip(*(runs[name] for name in ROBOTS), strict=True)
    report("`mrclam-6`, all", np.concatenate(ours), sum(seconds), sum(steps))


def building():
    heading("Frames", "Landmarks", "Live", "Refined", "Time to refine", "Peak memory")
    scenario = Scenario(0, "bearings", floor="building")
    pipeline = build_pipeline(scenario.configuration)
    pipeline.remember()
    result = run_offline(pipeline, scenario.samples(named=False))
    start = time.process_time()
    tracks = result.poses, pipeline.refine().poses
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    errors = (f"{position_error(track, scenario.truth):.3f}" for track in tracks)
    status = result.status
    row(status.frames, status.landmarks, *errors, f"{seconds:.0f} s", f"{peak // 1000} MB")


if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # or GTSAM would use them all
    tables = {table.__name__: table for table in (recordings, starts, batch, live, building)}
    for chosen in sys.argv[1:] or (tables if DATA.is_dir() else ["building"]):
        tables[chosen]()
        print()
