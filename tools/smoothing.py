"""The tables of docs/smoother.md.

python tools/smoothing.py [recordings] [starts] [batch] [live] [building]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import dataclasses
import resource
import sys
import time

import gtsam
import numpy as np
import peers
from shared_data import DATA

from robot_runtime.estimation.smoothing.descent import minimise
from robot_runtime.estimation.smoothing.evidence import Evidence
from robot_runtime.estimation.smoothing.history import STAMP
from robot_runtime.estimation.smoothing.refinement import assemble
from robot_runtime.messages import Bearings
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error, read_truth
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.scenario import Scenario

ROBOTS = [f"mrclam-6/robot{number}" for number in range(1, 6)]


def heading(*columns):
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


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
        pipeline._hindsight._can_repair = lambda: False
    return pipeline, run_offline(pipeline, samples, refine=repairs), truth[truth[:, 0] >= start]


def scores(*case):
    """The errors without repairs, with them and refined; then the NEES without and with."""
    (_, plain, truth), (_, repaired, _) = replay(*case, repairs=False), replay(*case)
    before, after = plain.score(truth), repaired.score(truth)
    return (
        before["error_m"],
        after["error_m"],
        after["refined_error_m"],
        before["nees"],
        after["nees"],
    )


def problem(pipeline, result):
    """What `--refine` starts from."""
    estimator = pipeline._filter
    evidence = Evidence(pipeline._hindsight._history, estimator.sensor, 0)
    poses = result.track[evidence.keys, 1:]
    poses[:, 2] = np.unwrap(poses[:, 2])
    return evidence.frames[evidence.keys, STAMP], *assemble(evidence, estimator, poses)


def recordings():
    heading("Recording", "Filter alone", "Live", "Refined", "NEES, filter alone", "NEES, live")
    cases = [(name, True) for name in ("office", "office-hard", "woods", *ROBOTS)]
    for name, named in [*cases, ("woods", False)]:
        figures = scores(name, named)
        label = f"`{name}`{'' if named else ', ids removed'}"
        row(label, *(f"{error:.3f}" for error in figures[:3]), *(f"{n:.2f}" for n in figures[3:]))


def starts():
    heading("Recording", "Runs", "Filter alone", "Live", "Refined")
    for label, names, named, skips in (
        ("`office`", ["office"], True, range(10, 70, 10)),
        ("`woods`", ["woods"], True, range(100, 700, 100)),
        ("`woods`, ids removed", ["woods"], False, range(100, 700, 100)),
        ("`mrclam-6`", ROBOTS, True, range(50, 350, 50)),
    ):
        errors = np.array([scores(name, named, skip)[:3] for name in names for skip in skips])
        row(label, len(errors), *(f"{np.median(e):.3f} ({e.max():.3f})" for e in errors.T))


def batch():
    heading("Recording", "Poses", "Sightings", "Ours", "GTSAM", "Error, ours", "Error, GTSAM")
    for name in ("office", "woods", *ROBOTS):
        pipeline, result, truth = replay(name)
        start = time.process_time()
        stamps, bundle, scene = problem(pipeline, result)
        ours = minimise(bundle, scene)[0].poses
        our_seconds = time.process_time() - start
        graph, values = peers.batch(bundle, scene)
        start = time.process_time()
        values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
        seconds = (f"{spent:.2f} s" for spent in (our_seconds, time.process_time() - start))
        tracks = (np.column_stack([stamps, at]) for at in (ours, peers.robot_poses(values, bundle)))
        errors = (f"{position_error(track, truth):.3f}" for track in tracks)
        row(f"`{name}`", len(ours), len(bundle.pairs), *seconds, *errors)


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
    return np.array(seconds[: peers.MOST_POSES])


def live():
    def report(label, ours, theirs):
        cells = (
            f"{1e3 * t.mean():.2f}, {1e3 * np.median(t):.2f}, {1e3 * t.max():.0f}"
            for t in (ours, theirs)
        )
        row(label, *cells, f"{theirs.mean() / ours.mean():.1f}")

    heading("Recording", "Ours: mean, median, most (ms)", "iSAM2", "Ratio of the means")
    times = {}
    for name in (*ROBOTS, "woods"):
        pipeline, result, _ = replay(name)
        reach = pipeline._filter.sensor.max_range
        times[name] = step_seconds(name), peers.incremental(*problem(pipeline, result)[1:], reach)
        report(f"`{name}`", *times[name])
    report("`mrclam-6`, all", *(np.concatenate([times[n][k] for n in ROBOTS]) for k in (0, 1)))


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
