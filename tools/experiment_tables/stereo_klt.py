"""The figures of docs/reference/experiments.md: python tools/stereo_figures.py [PART ...]

The parts are accuracy, validation and views.
"""

import sys

import numpy as np
from driving import changed, inside_two_sigma, recorded
from harness import heading, row
from stereo_walls import refound

from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.stereo_klt import KltPipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario

SIMULATED = {
    "shaken 0.3°, stamps 60 ms late": Extras(shake_deg=0.3, delay=0.06),
    "not rectified": Extras(raw=True),
    "a walker ahead all the way": Extras(walker="ahead"),
    "a walker crossing, and 6 s of blank wall": Extras(walker="crossing", blank=(20, 26)),
}


def simulated(seed, extras):
    scenario = Scenario(seed, "stereo-klt", extras=extras)
    return scenario.configuration, list(scenario.samples()), scenario.truth


def mirrored(configuration, samples, truth):
    """Another drive from the same pictures. The head must be in the middle of the robot."""

    def flip(sample):
        if not isinstance(sample, Image):
            return Odometry(sample.time, sample.x, -sample.y, -sample.yaw)
        other = "left" if sample.camera == "right" else "right"
        return Image(sample.time, other, sample.pixels[:, ::-1].copy())

    return configuration, list(map(flip, samples)), truth * [1, 1, -1, -1, 1][: truth.shape[1]]


def accuracy():
    heading("Drive", "Pipeline", "Wheels", "Live", "Refined", "NEES", "Inside 2σ", "Loops")
    drives = {name: recorded(name) for name in ("kitti-0005", "office-stereo")}
    drives |= {
        name: simulated(seed, each) for seed, (name, each) in enumerate(SIMULATED.items(), 1)
    }
    for name, (configuration, samples, truth) in drives.items():
        for pipeline in ("stereo-odometry", "stereo-klt")[: 1 + (name != "kitti-0005")]:
            built = build_pipeline(changed(configuration, f"pipeline={pipeline}"))
            result = run_offline(built, samples, refine=True)
            score, inside = result.score(truth), inside_two_sigma(result, truth).min()
            errors = (score.get(key) for key in ("wheels_error_m", "error_m", "refined_error_m"))
            cells = ("" if error is None else f"{error:.3f}" for error in errors)
            loops = result.status.loop_closures
            row(name, pipeline, *cells, f"{score['nees']:.2f}", f"{inside:.0%}", loops)


def validation():
    office = recorded("office-stereo")
    groups = {
        "office-stereo, and its mirror image": [office, mirrored(*office)],
        "a walker crossing, 2 floors": [simulated(s, Extras(walker="crossing")) for s in (5, 6)],
        "a walker ahead, 2 floors": [simulated(s, Extras(walker="ahead")) for s in (5, 6)],
    }
    heading("Drives", "Filter", "Error", "NEES", "Inside 2σ")
    ways = {
        "plain gate": (False, False),
        "plain gate, depth filter": (False, True),
        "validation": (True, False),
        "validation, depth filter": (True, True),
    }
    for name, drives in groups.items():
        for way, switches in ways.items():
            figures = []
            for configuration, samples, truth in drives:
                result = run_offline(KltPipeline(configuration, None, *switches), samples)
                score = result.score(truth)
                figures.append((score["error_m"], score["nees"], *inside_two_sigma(result, truth)))
            error, nees, *inside = np.mean(figures, axis=0)
            row(name, way, f"{error:.3f}", f"{nees:.2f}", f"{min(inside):.0%}")


def views():
    heading("Change of view", "Landmarks", "Plain window", "Warped window")
    for angle, nearer in ((0, 1), (20, 1), (40, 1), (60, 1), (80, 1), (0, 1.5), (0, 2), (40, 1.5)):
        count, plain, warped = sum(refound(seed, angle, nearer) for seed in range(6))
        name = f"{angle}°" + (f", {nearer:g} times as near" if nearer > 1 else "")
        row(name, int(count), f"{plain / count:.0%}", f"{warped / count:.0%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "validation", "views"):
        {"accuracy": accuracy, "validation": validation, "views": views}[part]()
        print()
