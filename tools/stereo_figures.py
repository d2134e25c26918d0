"""The figures of docs/reference/experiments.md: python tools/stereo_figures.py [PART ...]

The parts are accuracy, validation and views.
"""

import sys

import numpy as np
from shared_data import DATA
from tables import heading, row

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.geometry.se3 import inverse, pose_from_planar
from robot_runtime.messages import Image, Odometry
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.stereo_klt import KltPipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.scoring import read_truth, truth_at
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.cameras import stereo_cameras
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import STEREO_SHAPE, Scenario
from robot_runtime.simulation.scenery import Scenery
from robot_runtime.vision.stereo.appearance import (
    MOST_UNLIKE,
    align_templates,
    appearances_of,
    matchable,
)
from robot_runtime.vision.stereo.rectification import Rectifier
from robot_runtime.vision.stereo.tracks import StereoFrame, measurements_of

SIMULATED = {
    "shaken 0.3°, stamps 60 ms late": Extras(shake_deg=0.3, delay=0.06),
    "not rectified": Extras(raw=True),
    "a walker ahead all the way": Extras(walker="ahead"),
    "a walker crossing, and 6 s of blank wall": Extras(walker="crossing", blank=(20, 26)),
}


def recorded(name):
    recording = open_recording(DATA / name)
    return recording.configuration, list(recording.samples()), read_truth(recording.truth)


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


def changed(configuration, *overrides):
    return build_configuration(as_table(configuration), overrides)


def inside_two_sigma(result, truth):
    """The share of errors that are, for x, y and yaw. Nothing is aligned."""
    covered, true = truth_at(result.track[:, 0], truth)
    errors = result.track[covered, 1:] - true
    errors[:, 2] = (errors[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return (errors**2 < 4 * result.covariances[covered].diagonal(0, 1, 2)).mean(axis=0)


def refound(seed, angle_deg, nearer=1.0):
    """A wall from two sides. The shares of its landmarks found again: plain, and warped."""
    scenario, random = Scenario(seed, "stereo-klt", seconds=1), np.random.default_rng(seed)
    settings, scenery = scenario.configuration.stereo, Scenery(scenario.world, random)
    cameras, rectifier = stereo_cameras(settings, STEREO_SHAPE), Rectifier(settings)
    camera, counts = rectifier.camera, np.zeros(3)
    for x in (2.0, 4.0, 6.0):
        views = []
        for side, distance in ((-1, 2.0), (1, 2.0 / nearer)):
            yaw = np.radians(side * angle_deg / 2 - 90)
            at = (x, scenario.world.walls[0, 1]) - distance * np.array([np.cos(yaw), np.sin(yaw)])
            pose = pose_from_planar((*at, yaw))
            pictures = [each.picture(scenery, pose, random, None) for each in cameras]
            views.append(
                (StereoFrame(rectifier.rectify(*pictures)), pose @ camera.robot_from_camera)
            )
        (first, then), (second, now) = views
        features = first.features_at(first.corners(200, np.empty((0, 2))))
        rays = camera.rays(measurements_of(features)) @ then.T
        # Each ray is cut with the wall, so that the expected pixel owes nothing to the disparity.
        reach = (scenario.world.walls[0, 1] - then[1, 3]) / (rays[:, 1] - rays[:, 3] * then[1, 3])
        on_wall = np.abs(reach * rays[:, 3] - 1) < 0.1
        true = np.column_stack([camera.rays(measurements_of(features))[:, :3], 1 / reach])
        expected = camera.measure(true @ (inverse(now) @ then).T)
        looks = appearances_of(first, camera, features, then)
        shown = on_wall & matchable(camera, looks["ray"], expected, STEREO_SHAPE, -15)
        features, looks, expected = features[shown], looks[shown], expected[shown]
        targets = expected + random.normal(size=expected.shape) * (1.0, 1.0, 0.1)
        features["placement"][:, :2] = targets[:, :2]
        alike = second.place(features, 1e-4) < MOST_UNLIKE
        found, rows = align_templates(second, camera, looks, targets, now)
        counts += [
            len(looks),
            (alike & (np.abs(features["placement"][:, :2] - expected[:, :2]).max(1) < 1.5)).sum(),
            (np.abs(found["placement"][:, :2] - expected[rows, :2]).max(1) < 1.5).sum(),
        ]
    return counts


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
