"""Herath, Kodagoda and Dissanayake's experiments: accuracy, finding landmarks, and validation."""

import dataclasses

import numpy as np
from driving import inside_two_sigma
from harness import (
    Drive,
    heading,
    row,
)
from stereo_walls import refound

from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.pipeline import Pipeline
from robot_runtime.pipelines.stereo_klt import StereoKlt
from robot_runtime.pipelines.system import Context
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
    return Drive.simulated(Scenario(seed, "stereo-klt", extras=extras)).in_memory()


def mirrored(drive):
    """Another drive from the same pictures. The head must be in the middle of the robot."""

    def flip(sample):
        if not isinstance(sample, Image):
            return Odometry(sample.time, sample.x, -sample.y, -sample.yaw)
        other = "left" if sample.camera == "right" else "right"
        return Image(sample.time, other, sample.pixels[:, ::-1].copy())

    truth = drive.truth * [1, 1, -1, -1, 1]  # time, x, y, yaw, z
    return dataclasses.replace(drive.with_samples(map(flip, drive.samples())), truth=truth)


def accuracy():
    heading("Drive", "Pipeline", "Wheels", "Live", "Refined", "NEES", "Inside 2σ", "Loops")
    for seed, (name, extras) in enumerate(SIMULATED.items(), 1):
        drive = simulated(seed, extras)
        for pipeline in ("stereo-odometry", "stereo-klt"):
            result = drive.run(f"pipeline={pipeline}", refine=True)
            score = result.score(drive.truth)
            errors = (
                f"{score[key]:.3f}" for key in ("wheels_error_m", "error_m", "refined_error_m")
            )
            inside = f"{inside_two_sigma(result, drive.truth).min():.0%}"
            row(
                name, pipeline, *errors, f"{score['nees']:.2f}", inside, result.status.loop_closures
            )


def validation():
    office = Drive.recorded("office-stereo").in_memory()
    groups = {
        "office-stereo, and its mirror image": [office, mirrored(office)],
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
            for drive in drives:
                context = Context(drive.configuration)
                pipeline = Pipeline(context, StereoKlt(context, *switches))
                result = run_offline(pipeline, drive.samples())
                score = result.score(drive.truth)
                figures.append(
                    (score["error_m"], score["nees"], *inside_two_sigma(result, drive.truth))
                )
            error, nees, *inside = np.mean(figures, axis=0)
            row(name, way, f"{error:.3f}", f"{nees:.2f}", f"{min(inside):.0%}")


def views():
    heading("Change of view", "Landmarks", "Plain window", "Warped window")
    for angle, nearer in ((0, 1), (20, 1), (40, 1), (60, 1), (80, 1), (0, 1.5), (0, 2), (40, 1.5)):
        count, plain, warped = sum(refound(seed, angle, nearer) for seed in range(6))
        name = f"{angle}°" + (f", {nearer:g} times as near" if nearer > 1 else "")
        row(name, int(count), f"{plain / count:.0%}", f"{warped / count:.0%}")
