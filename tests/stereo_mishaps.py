"""Rendered stereo drives, and what goes wrong on them."""

import dataclasses
from functools import cache

import cv2
import numpy as np

from robot_runtime.messages import Image, Odometry
from robot_runtime.simulation.extras import BASELINE, FOCAL, Extras
from robot_runtime.simulation.fault_injection import _with_steps
from robot_runtime.simulation.scenario import Scenario


@cache
def rendered(seed=0, seconds=12, **extras):
    scenario = Scenario(seed, "stereo-klt", seconds, extras=Extras(**extras))
    return scenario.configuration, list(scenario.samples()), scenario.truth


def scaled_wheels(samples, distance, turn=1.0, start=-1.0, end=np.inf):
    def scaled(step, _):
        return distance * step[0], distance * step[1], turn * step[2]

    return _with_steps(samples, start, end, scaled)


def painted(samples, start, end, paint):
    for sample in samples:
        if isinstance(sample, Image) and start < sample.time < end:
            sample = dataclasses.replace(sample, pixels=paint(sample))
        yield sample


def escorted(samples, start, end, columns):
    """A patterned coat, a metre away and swaying, covers so many columns from the left."""
    blocks = np.random.default_rng(0).uniform(20, 230, (40, 60))
    coat = cv2.GaussianBlur(np.kron(blocks, np.ones((8, 8))), (0, 0), 1).astype(np.uint8)

    def paint(image):
        scale = 1 / (1 + 0.08 * np.sin(image.time))
        disparity = FOCAL * BASELINE * scale * (image.camera == "right")
        across = 8 * np.sin(1.3 * image.time) - disparity + 160 - 240 * scale
        warp = np.array([[scale, 0, across], [0, scale, 120 - 160 * scale]])
        covered = np.arange(320) < columns - disparity
        return np.where(covered, cv2.warpAffine(coat, warp, (320, 240)), image.pixels)

    return painted(samples, start, end, paint)


def with_moved_eye(samples, start, pixels):
    def paint(image):
        return np.roll(image.pixels, pixels * (image.camera == "right"), axis=(0, 1))

    return painted(samples, start, np.inf, paint)


def carried(samples, truth, left_at, resumed_at):
    """The drive goes on at once from another of its instants. Returns the samples and the truth."""
    lag = left_at - resumed_at
    before = [sample for sample in samples if sample.time < left_at]
    after = [
        dataclasses.replace(sample, time=sample.time + lag)
        for sample in samples
        if sample.time >= resumed_at
    ]
    set_down = next(sample.time for sample in after if isinstance(sample, Odometry))
    joined = scaled_wheels(before + after, 0.0, 0.0, set_down - 1e-3, set_down)
    later = truth[truth[:, 0] >= resumed_at] + (lag, 0, 0, 0)
    return joined, np.vstack([truth[truth[:, 0] < left_at], later])


@cache
def knocked(start, degrees):
    """The samples of `rendered()`, with the head turned left on the robot from `start` on."""
    scenario = Scenario(0, "stereo-klt", 12)
    head = scenario.configuration.stereo.model_copy(update={"rotation_deg": (0, 0, degrees)})
    scenario.configuration = scenario.configuration.model_copy(update={"stereo": head})
    pairs = zip(rendered()[1], scenario.samples(), strict=True)
    return [sound if sound.time < start else turned for sound, turned in pairs]
