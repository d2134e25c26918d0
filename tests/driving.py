"""Runs pipelines over simulated drives."""

import dataclasses

import numpy as np
from support import DATA

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.messages import Bearings, Odometry, Velocity
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import read_truth, truth_at
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.drive import PERIOD


def pipeline_for(scenario, *overrides):
    return build_pipeline(build_configuration(as_table(scenario.configuration), overrides))


def drive(scenario, *overrides, samples=None):
    samples = scenario.samples() if samples is None else samples
    return run_offline(pipeline_for(scenario, *overrides), samples)


def twists(*legs):
    """Each leg is seconds, speed and turn rate; the changes between them are smoothed."""
    steps = np.vstack([np.tile(leg[1:], (round(leg[0] / PERIOD), 1)) for leg in legs]) * PERIOD
    return np.column_stack([np.convolve(axis, np.ones(8) / 8)[: len(steps)] for axis in steps.T])


def samples_from(stream):
    """Each entry is a gap in time, a kind of sample, two numbers, and bearings with their ids."""
    samples, clock = [], 0.0
    for gap, kind, first, second, seen in stream:
        time, clock = clock + gap, clock + (gap if abs(gap) < 10 else 0)
        angles, ids = np.array([a for a, _ in seen]), np.array([i for _, i in seen], np.int64)
        choices = (
            Odometry(time, first, 0, second), Velocity(time, first, second),
            Bearings(time, angles, ids), Bearings(time, angles),
        )  # fmt: skip
        samples.append(choices[kind])
    return samples


def without_ids(samples):
    return (dataclasses.replace(s, ids=None) if isinstance(s, Bearings) else s for s in samples)


def is_frame(sample):
    return not isinstance(sample, Odometry)


def in_order(samples):
    return sorted(samples, key=lambda sample: sample.time)


def changed(configuration, *overrides):
    return build_configuration(as_table(configuration), overrides)


def recorded(name):
    recording = open_recording(DATA / name)
    return recording.configuration, list(recording.samples()), read_truth(recording.truth)


def inside_two_sigma(result, truth):
    """The share of errors that are, for x, y and yaw. Nothing is aligned."""
    covered, true = truth_at(result.track[:, 0], truth)
    errors = result.track[covered, 1:] - true
    errors[:, 2] = (errors[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return (errors**2 < 4 * result.covariances[covered].diagonal(0, 1, 2)).mean(axis=0)
