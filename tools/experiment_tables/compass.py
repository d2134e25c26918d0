"""The figures in docs/reference/experiments.md#the-compass.

python tools/compass.py [real] [floors] [cameras] [speed]
"""

import math
import sys
import time
from dataclasses import replace

import numpy as np
from harness import heading, row
from support import DATA

from robot_runtime.messages import Image, Odometry, Scan
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import position_error
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

SEEDS = range(4)


def built(configuration, compass):
    laser = configuration.laser.model_copy(update={"compass": compass, "grid": False})
    return build_pipeline(configuration.model_copy(update={"laser": laser}))


def heading_rms(track, times, yaws):
    """In degrees. Nothing is aligned: both begin at zero."""
    errors = np.angle(np.exp(1j * (track[:, 3] - np.interp(track[:, 0], times, np.unwrap(yaws)))))
    return math.degrees(np.sqrt(np.mean(errors**2)))


def freiburg():
    recording = open_recording(DATA / "carmen" / "fr079.clf.bz2", ["pipeline=wheels"])
    return recording.configuration, list(recording.samples())


def thinned(samples, every, beams):
    count = 0
    for sample in samples:
        if not isinstance(sample, Scan):
            yield sample
        elif (count := count + 1) % every == 0:
            step, ranges = beams * sample.angle_step, sample.ranges[::beams]
            yield replace(sample, angle_step=step, ranges=ranges)


def spoilt(samples, scale, drift):
    """The wheels turn too far, and by `drift` more in each metre."""
    last, place, yaw = None, 0j, 0.0
    for sample in samples:
        if not isinstance(sample, Odometry):
            yield sample
            continue
        if last:
            step = complex(sample.x - last.x, sample.y - last.y) * np.exp(-1j * last.yaw)
            place += step * np.exp(1j * yaw)
            yaw += scale * math.remainder(sample.yaw - last.yaw, math.tau) + drift * step.real
        last = sample
        yield Odometry(sample.time, place.real, place.imag, yaw)


def real():
    configuration, samples = freiburg()
    reference = np.loadtxt(DATA / "carmen" / "fr079_reference.txt", usecols=(1, 7))
    times, yaws = reference[reference[:, 0].argsort()].T
    heading("Freiburg 079", "Heading, RMS")
    for name, compass, changed in (
        ("Wheels alone", False, samples),
        ("With the compass", True, samples),
        ("Wheels that turn 20 % too far, and 3° a metre", True, spoilt(samples, 1.2, 0.052)),
        ("Every second scan and beam", True, thinned(samples, 2, 2)),
        ("Every fifth scan, every second beam", True, thinned(samples, 5, 2)),
    ):
        track = run_offline(built(configuration, compass), changed).track
        track = track[np.isin(track[:, 0].round(4), times.round(4))]
        row(name, f"{heading_rms(track, times, yaws):.2f}°")


def compared(pipeline, floor, seeds, seconds=None):
    cells = []
    for seed in seeds:
        scenario = Scenario(seed, pipeline, seconds, floor=floor, extras=Extras(laser=True))
        samples, (times, x, y, yaws) = list(scenario.samples()), scenario.truth.T
        truth = np.column_stack([times, x, y, np.zeros((len(x), 3)), np.sin(yaws / 2)])
        truth = np.column_stack([truth, np.cos(yaws / 2)])
        off, on = (run_offline(built(scenario.configuration, c), samples) for c in (False, True))
        metres = [position_error(result.poses, truth) for result in (off, on)]
        degrees = [heading_rms(result.track, times, yaws) for result in (off, on)]
        cells.append("{:.3f} → {:.3f} m, {:.2f} → {:.2f}°".format(*metres, *degrees))
    row(f"`{pipeline}`", f"`{floor}`", *cells)


def floors():
    heading("Pipeline", "Floor", *(f"Seed {seed}" for seed in SEEDS))
    for pipeline in ("wheels", "bearings"):
        for floor in ("office", "wings", "rotunda"):
            compared(pipeline, floor, SEEDS)


def cameras():
    heading("Pipeline", "Floor", "Seed 0")
    for pipeline in ("omni-lines", "stereo-klt", "stereo-particles"):
        compared(pipeline, "office", [0], 30)


def speed():
    """Whole steps of the wheels pipeline, in turns with the line extractor, in CPU time."""
    from robot_runtime.vision.lines.extractor import LineExtractor
    from robot_runtime.vision.mirror.panorama import Ring

    (configuration, samples), scenario = freiburg(), Scenario(0, seconds=2)
    pictures = [sample.pixels for sample in scenario.samples() if isinstance(sample, Image)]
    omni = scenario.configuration.omni
    extractor = LineExtractor(Ring(omni.centre, omni.radii), pictures[0].shape)
    pipelines, spent = [built(configuration, on) for on in (False, True)], np.zeros(3)
    chunks = range(0, len(samples), 400)
    for start in chunks:
        work = [(pipeline.step, samples[start : start + 400]) for pipeline in pipelines]
        for index, (step, items) in enumerate([*work, (extractor.extract, pictures)]):
            began = time.process_time()
            for item in items:
                step(item)
            spent[index] += time.process_time() - began
    compass = 1e3 * (spent[1] - spent[0]) / sum(isinstance(sample, Scan) for sample in samples)
    lines = 1e3 * spent[2] / len(chunks) / len(pictures)
    print(f"compass {compass:.3f} ms a scan, lines {lines:.3f} ms a frame: {compass / lines:.2f}x")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, floors, cameras, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
