"""What the point and stereo pipelines tell of their last frame."""

import dataclasses
import math
from functools import cache

import numpy as np
import pytest
from driving import changed, twists

from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se3 import pose_from_parts
from robot_runtime.messages import Image
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.outputs import MATCHED, NEW, REJECTED
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.vision.stereo.rectification import Rectifier

pytestmark = pytest.mark.long

NAMES = ["omni-points", "omni-sam", "stereo-odometry", "stereo-klt", "stereo-particles"]
each_pipeline = pytest.mark.parametrize("name", NAMES)


@cache
def rendered(mirror):
    """The stereo head is raw, so its rectified frame is turned against the robot's."""
    extras = Extras(walker="crossing", shake_deg=0.3, raw=not mirror)
    route = twists((0.3, 0, 0), (4, 0.6, 0.05))
    scenario = Scenario(1, "omni-points" if mirror else "stereo-klt", twists=route, extras=extras)
    return scenario.configuration, list(scenario.samples())


def built(name):
    configuration, samples = rendered(name.startswith("omni"))
    return build_pipeline(changed(configuration, f"pipeline={name}")), samples


@cache
def watched(name):
    """All poses; each frame's pose with what was seen in it; and the pipeline."""
    (pipeline, samples), poses, frames = built(name), [], []
    assert pipeline.last_observations() is None
    for sample in samples:
        poses += (new := pipeline.step(sample))
        seen = pipeline.last_observations()
        frames += [(pose, seen) for pose in new if not pose.predicted]
    return poses, frames, pipeline


@each_pipeline
def test_rays_agree_with_marks_through_the_camera_model(name):
    configuration, samples = rendered(name.startswith("omni"))
    stamps = {sample.time: sample for sample in samples if isinstance(sample, Image)}
    for pose, seen in watched(name)[1]:
        assert seen.time == pose.time and len(seen.marks) > 10
        assert seen.picture.shape == stamps[seen.time].pixels.shape
        assert np.allclose(np.linalg.norm(seen.rays, axis=1), 1)
        if name.startswith("omni"):
            origin = configuration.omni.position
            pixels = mirror_model(configuration.omni).pixels(seen.rays)[0]
        else:
            origin, camera = configuration.stereo.position, Rectifier(configuration.stereo).camera
            far = np.column_stack([seen.rays, np.zeros(len(seen.rays))])
            pixels = camera.measure(far @ camera.camera_from_robot.T)[:, :2]
        assert np.allclose(pixels, seen.marks, atol=1e-6) and np.allclose(seen.origin, origin)


@each_pipeline
def test_all_outcomes_occur_and_only_matches_have_residuals(name):
    frames = [seen for _, seen in watched(name)[1]]
    outcomes, ids, residuals = (
        np.concatenate([getattr(seen, part) for seen in frames])
        for part in ("outcomes", "ids", "residuals")
    )
    counts = np.bincount(outcomes)
    assert min(counts[NEW], counts[MATCHED]) > 100 and 0 < counts[REJECTED] < counts[MATCHED] / 2
    assert set(frames[0].outcomes) == {NEW}
    assert (ids[outcomes == MATCHED] >= 0).all() and (ids[outcomes == NEW] == -1).all()
    assert (np.isfinite(residuals) == (outcomes == MATCHED)).all()
    assert 0.005 < math.degrees(np.nanmedian(residuals)) < 0.25
    assert math.degrees(np.nanpercentile(residuals, 95)) < 0.6
    for seen in frames:
        matched = seen.ids[seen.outcomes == MATCHED]
        assert len(set(matched)) == len(matched)


@each_pipeline
def test_a_matched_ray_points_at_the_landmark_that_has_its_id(name):
    _, frames, pipeline = watched(name)
    landmarks, misses = pipeline.map(), []
    for pose, seen in frames:
        robot = pose_from_parts(pose.position, pose.orientation)
        ids = np.where(seen.outcomes == MATCHED, seen.ids, -1)
        _, own, rows = np.intersect1d(ids, landmarks.ids, return_indices=True)
        towards = (landmarks.positions[rows] - robot[:3, 3]) @ robot[:3, :3] - seen.origin
        towards /= np.linalg.norm(towards, axis=1, keepdims=True)
        misses += np.linalg.norm(towards - seen.rays[own], axis=1).tolist()
    assert len(misses) > 100 and np.percentile(misses, 80) < math.radians(2)


@each_pipeline
def test_asking_changes_nothing(name):
    pipeline, samples = built(name)
    unasked = [pose for sample in samples for pose in pipeline.step(sample)]
    for one, other in zip(unasked, watched(name)[0], strict=True):
        assert (one.position, one.orientation) == (other.position, other.orientation)
        assert np.array_equal(one.covariance, other.covariance)
    last, asked = pipeline.last_observations(), watched(name)[1][-1][1]
    assert np.array_equal(last.residuals, asked.residuals, equal_nan=True)


@each_pipeline
@pytest.mark.parametrize("readable", [True, False])
def test_a_frame_of_no_use_shows_no_old_points(name, readable):
    pipeline, samples = built(name)
    for sample in samples:
        if isinstance(sample, Image) and sample.time > 0.5:
            sample = dataclasses.replace(sample, pixels=0 * sample.pixels if readable else None)
        if sample.time < 1:
            pipeline.step(sample)
    seen = pipeline.last_observations()
    if readable:
        assert seen.time > 0.5 and not seen.picture.any() and seen.marks.shape == (0, 2)
    else:
        assert seen is None
