"""The real laser logs, and scores against their reference trajectories."""

import math
from dataclasses import replace

import numpy as np

from robot_runtime.geometry.se2 import wrap
from robot_runtime.messages import Odometry, Scan
from robot_runtime.recording.source import open_recording

REFERENCE_COLUMNS = {"fr079": (1, 5, 6, 7), "aces": (0, 1, 2, 3)}  # time, x, y, yaw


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


def shortened(samples, metres):
    for sample in samples:
        if isinstance(sample, Scan):
            yield replace(sample, ranges=np.where(sample.ranges < metres, sample.ranges, np.nan))
        else:
            yield sample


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
