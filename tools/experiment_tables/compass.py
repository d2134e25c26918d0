"""The laser compass on simulated floors, and on two real logs whose reference is laser SLAM."""

import math
from dataclasses import replace

import numpy as np
from harness import heading, row
from laser_logs import real_log, rms, scores, shortened, stalled
from support import DATA

from robot_runtime.geometry.se2 import between, compose, wrap
from robot_runtime.messages import Odometry, Scan
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

SEEDS = range(4)
LOGS = {"fr079": "Freiburg 079", "aces": "ACES"}


def with_compass(configuration, compass):
    laser = configuration.laser.model_copy(update={"compass": compass})
    return configuration.model_copy(update={"laser": laser})


def run(configuration, compass, samples):
    return run_offline(build_pipeline(with_compass(configuration, compass)), samples)


def thinned(samples, every, beams):
    count = 0
    for sample in samples:
        if not isinstance(sample, Scan):
            yield sample
        elif (count := count + 1) % every == 0:
            step, ranges = beams * sample.angle_step, sample.ranges[::beams]
            yield replace(sample, angle_step=step, ranges=ranges)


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
