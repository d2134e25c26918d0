"""Rendered stereo views of one wall, for testing how landmarks are matched again."""

import numpy as np

from robot_runtime.geometry.se3 import inverse, pose_from_planar
from robot_runtime.simulation.cameras import stereo_cameras
from robot_runtime.simulation.scenario import STEREO_SHAPE, Scenario
from robot_runtime.simulation.scenery import Scenery
from robot_runtime.vision.stereo.appearance import (
    align_templates,
    appearances_of,
    matchable,
)
from robot_runtime.vision.stereo.parameters import PARAMETERS
from robot_runtime.vision.stereo.rectification import Rectifier
from robot_runtime.vision.stereo.tracks import StereoFrame, measurements_of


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
        appearances = appearances_of(first, camera, features, then)
        shown = on_wall & matchable(camera, appearances["ray"], expected, STEREO_SHAPE, -15)
        features, appearances, expected = features[shown], appearances[shown], expected[shown]
        targets = expected + random.normal(size=expected.shape) * (1.0, 1.0, 0.1)
        features["placement"][:, :2] = targets[:, :2]
        alike = second.align(features, 1e-4) < PARAMETERS.max_template_dissimilarity
        found, rows = align_templates(second, camera, appearances, targets, now)
        counts += [
            len(appearances),
            (alike & (np.abs(features["placement"][:, :2] - expected[:, :2]).max(1) < 1.5)).sum(),
            (np.abs(found["placement"][:, :2] - expected[rows, :2]).max(1) < 1.5).sum(),
        ]
    return counts
