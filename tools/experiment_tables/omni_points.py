"""Lemaire and Lacroix's experiments: loops indoors and outdoors, and matching of real views."""

import itertools

import cv2
import numpy as np
from harness import (
    Drive,
    heading,
    rendered,
    row,
    spatial_run,
)
from support import DATA

from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.geometry.se3 import vector_from_rotation
from robot_runtime.pipelines.mirror.front_end import MirrorPointTracker
from robot_runtime.vision.omni_points.features import verified_matches
from robot_runtime.vision.omni_points.places import chi_square

LAB = OmniSettings(centre=(692.9, 572.1), radii=(75, 505), xi=0.988, focal=425.2, aspect=0.9993)
VIEWS = ("R0_T0", "R45_T0", "R90_T30", "R90_T60")
TROUBLE = {"walker": "crossing", "shake_deg": 0.6, "delay": 0.04, "miscentred": (1.5, -1.0)}
ACCURACY = "Live (m)", "Refined (m)", "Loops", "Frames inside 3σ"


def lab():
    pictures = [cv2.imread(str(DATA / f"mirror/lab/Im_{name}.png"), 0) for name in VIEWS]
    frames = [MirrorPointTracker(LAB, None).track(picture) for picture in pictures]
    heading("Views", "Verified matches", "Turn (°)", "χ² × 1000")
    for (first, a), (second, b) in itertools.combinations(zip(VIEWS, frames, strict=True), 2):
        ours, _, views = verified_matches(a.corners, b.corners)
        turn = np.degrees(np.linalg.norm(vector_from_rotation(views.first_from_second)))
        distance = chi_square(a.signature[None], b.signature)[0]
        row(f"`{first}`, `{second}`", len(ours), f"{turn:.2f}", f"{1e3 * distance:.2f}")


def accuracy(live, refined, status):
    inside = f"{live.inside_three_sigma():.0%}"
    return f"{live.rmse:.3f}", f"{refined.rmse:.3f}", status.loop_closures, inside


def offices():
    heading("Drive", *ACCURACY)
    for seed, floor in ((0, "office"), (1, "office"), (2, "twins")):
        drive = Drive.recorded(rendered("omni-points", seed, floor, **TROUBLE))
        row(f"Simulated `{floor}`, seed {seed}", *accuracy(*spatial_run(drive)))


def outdoors():
    heading("Motion", "Seed", "End (m)", "End (°)", "End, worst axis (σ)", *ACCURACY)
    for motion, seeds in (("Wheels", range(1, 5)), ("Stereo", (0, 5))):
        for seed in seeds:
            folder = rendered("omni-points", seed, "outdoors", stereo=motion == "Stereo")
            live, refined, status = spatial_run(Drive.recorded(folder))
            metres, degrees = live.final_error()
            end = f"{metres:.3f}", f"{degrees:.2f}", f"{live.sigmas()[-1].max():.1f}"
            row(motion, seed, *end, *accuracy(live, refined, status))
