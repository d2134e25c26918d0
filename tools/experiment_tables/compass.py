"""The tables of docs/reference/experiments.md#the-compass."""

import math
from dataclasses import replace

import numpy as np
from harness import heading, row
from support import DATA

from robot_runtime.geometry.se2 import between, compose, wrap
from robot_runtime.messages import Odometry, Scan
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

SEEDS = range(4)
LOGS = {"fr079": "Freiburg 079", "aces": "ACES"}
REFERENCE_COLUMNS = {"fr079": (1, 5, 6, 7), "aces": (0, 1, 2, 3)}  # time, x, y, yaw


def with_compass(configuration, compass):
    laser = configuration.laser.model_copy(update={"compass": compass})
    return configuration.model_copy(update={"laser": laser})


def run(configuration, compass, samples):
    return run_offline(build_pipeline(with_compass(configuration, compass)), samples)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def real_log(data, name):
    """The settings, the samples and the reference."""
    recording = open_recording(data / "carmen" / f"{name}.clf.bz2", [])
    path = data / "carmen" / f"{name}_reference.txt"
    reference = np.loadtxt(path, usecols=REFERENCE_COLUMNS[name])
    return recording.configuration, list(recording.samples()), reference[reference[:, 0].argsort()]


def scores(result, reference, from_origin=True):
    """The heading's RMS error in degrees, the share of its errors within three stated deviations,
    and the position's RMS error after alignment.

    The heading is not aligned. A run that begins elsewhere is turned by its first five errors.
    """
    stamps = result.track[:, 0].round(4), reference[:, 0].round(4)
    _, ours, theirs = np.intersect1d(*stamps, return_indices=True)
    track, reference = result.track[ours], reference[theirs]
    errors = wrap(track[:, 3] - reference[:, 3])
    if not from_origin:
        errors = wrap(errors - np.median(np.unwrap(errors[:5])))
    covered = np.mean(errors**2 < 9 * result.covariances[ours, 2, 2])
    estimated, true = (
        (rows[:, 1:3] - rows[:, 1:3].mean(0)) @ [1, 1j] for rows in (track, reference)
    )
    turn = np.exp(1j * np.angle(np.vdot(estimated, true)))
    return math.degrees(rms(errors)), covered, rms(estimated * turn - true)


def thinned(samples, every, beams):
    count = 0
    for sample in samples:
        if not isinstance(sample, Scan):
            yield sample
        elif (count := count + 1) % every == 0:
            step, ranges = beams * sample.angle_step, sample.ranges[::beams]
            yield replace(sample, angle_step=step, ranges=ranges)


def shortened(samples, metres):
    for sample in samples:
        if isinstance(sample, Scan):
            yield replace(sample, ranges=np.where(sample.ranges < metres, sample.ranges, np.nan))
        else:
            yield sample


def miscalibrated(samples, scale, drift):
    """The wheels turn too far, and by `drift` more in each metre."""
    last, pose = None, (0.0, 0.0, 0.0)
    for sample in samples:
        if not isinstance(sample, Odometry):
            yield sample
            continue
        reported = sample.x, sample.y, sample.yaw
        x, y, turn = between(last or reported, reported)
        last, pose = reported, compose(pose, (x, y, scale * wrap(turn) + drift * x))
        yield Odometry(sample.time, *pose)


def stalled(samples, every, seconds):
    """The wheels repeat their pose for the last `seconds` of each period."""
    shown = None
    for sample in samples:
        if not isinstance(sample, Odometry):
            yield sample
            continue
        if shown is None or sample.time % every < every - seconds:
            shown = sample
        yield replace(shown, time=sample.time)


def real_cases(name):
    """Each case's title and scores."""
    configuration, samples, reference = real_log(DATA, name)
    yield "Wheels alone", scores(run(configuration, False, samples), reference)
    for title, altered in (
        ("With the compass", samples),
        ("Wheels that turn 20 % too far, and 3° a metre", miscalibrated(samples, 1.2, 0.052)),
        ("Wheels that stall for 2 s in every 20", stalled(samples, 20.0, 2.0)),
        ("Every fifth scan, every second beam", thinned(samples, 5, 2)),
        ("Every tenth scan", thinned(samples, 10, 1)),
        ("No return beyond 4 m", shortened(samples, 4.0)),
    ):
        yield title, scores(run(configuration, True, altered), reference)
    second_half = run(configuration, True, samples[len(samples) // 2 :])
    yield "The second half alone", scores(second_half, reference, from_origin=False)
    backwards = [replace(sample, time=-sample.time) for sample in reversed(samples)]
    result = run(configuration, True, backwards)
    yield "Played backwards", scores(result, reference * (-1, 1, 1, 1), from_origin=False)


def real():
    heading("Case", *LOGS.values())
    for cases in zip(*map(real_cases, LOGS), strict=True):
        row(cases[0][0], *("{:.2f}°, {:.0%}, {:.2f} m".format(*each) for _, each in cases))


def compared(pipeline, floor, seed):
    scenario = Scenario(seed, pipeline, None, floor=floor, extras=Extras(laser=True))
    samples, (times, x, y, yaws) = list(scenario.samples()), scenario.truth.T
    zeros = np.zeros((len(x), 3))
    truth = np.column_stack([times, x, y, zeros, np.sin(yaws / 2), np.cos(yaws / 2)])
    metres, degrees = [], []
    for compass in (False, True):
        result = run(scenario.configuration, compass, samples)
        true_yaws = np.interp(result.track[:, 0], times, np.unwrap(yaws))
        metres.append(position_error(result.poses, truth))
        degrees.append(math.degrees(rms(wrap(result.track[:, 3] - true_yaws))))
    return "{:.3f} → {:.3f} m, {:.2f} → {:.2f}°".format(*metres, *degrees)


def floors():
    heading("Pipeline", "Floor", *(f"Seed {seed}" for seed in SEEDS))
    for pipeline in ("wheels", "bearings"):
        for floor in ("office", "wings", "rotunda"):
            row(f"`{pipeline}`", f"`{floor}`", *(compared(pipeline, floor, seed) for seed in SEEDS))
