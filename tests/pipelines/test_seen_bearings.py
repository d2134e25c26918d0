"""What the bearing-only pipelines tell of their last frame."""

import dataclasses

import numpy as np
import pytest
from driving import pipeline_for

from robot_runtime.messages import Bearings
from robot_runtime.pipelines.outputs import MATCHED, NEW, REJECTED
from robot_runtime.simulation.scenario import Scenario


def watched(scenario, *overrides, change=lambda sample: sample, until=12.0):
    pipeline, frames = pipeline_for(scenario, *overrides), []
    assert pipeline.last_observations() is None
    for sample in scenario.samples():
        if sample.time > scenario.odometry[0, 0] + until:
            break
        if poses := [pose for pose in pipeline.step(change(sample)) if not pose.predicted]:
            frames.append((poses[-1], pipeline.last_observations()))
    return pipeline, frames


@pytest.mark.parametrize(
    ("name", "variant"), [("omni-lines", "default"), ("bearings", "default"), ("bearings", "paper")]
)
def test_matched_rays_point_at_their_landmarks(name, variant):
    chosen = ["filter.variant=paper"] * (variant == "paper")
    pipeline, frames = watched(Scenario(3, name), *chosen)
    assert all(pose.time == seen.time for pose, seen in frames)
    assert set(frames[0][1].outcomes) == {NEW}
    (pose, seen), landmarks = frames[-1], pipeline.map()
    mapped = (seen.outcomes == MATCHED) & np.isin(seen.ids, landmarks.ids)
    assert mapped.sum() >= 2
    heading = np.exp(2j * np.arctan2(pose.orientation[2], pose.orientation[3]))
    eye = complex(*pose.position[:2]) + heading * complex(*seen.origin[:2])
    places = dict(zip(landmarks.ids, landmarks.positions[:, :2] @ [1, 1j], strict=True))
    towards = np.array([places[each] for each in seen.ids[mapped]]) - eye
    assert np.abs(np.angle(towards / (heading * (seen.rays[mapped, :2] @ [1, 1j])))).max() < 0.06
    assert np.array_equal(np.isfinite(seen.residuals), seen.outcomes == MATCHED)
    assert 0 < np.abs(seen.residuals[mapped]).max() < 0.1


def test_marks_lie_along_their_rays_in_the_picture():
    scenario = Scenario(3, "omni-lines")
    seen, omni = watched(scenario, until=1.0)[1][-1][1], scenario.configuration.omni
    assert seen.picture.shape == (480, 640)
    outward = seen.marks.reshape(-1, 2, 2) @ [1, 1j] - complex(*omni.centre)
    assert (np.abs(outward[:, 0]) < np.abs(outward[:, 1])).all()
    turned = outward[:, 1] / np.abs(outward[:, 1]) * np.exp(-1j * np.radians(omni.forward_deg))
    expected = turned if omni.left_is_clockwise else turned.conj()
    assert seen.rays[:, :2] @ [1, 1j] == pytest.approx(expected, abs=0.01)  # rays are levelled


def test_a_misread_bearing_shows_as_rejected():
    scenario, spoilt = Scenario(3, "bearings"), {}

    def spoil(sample):
        due = sample.time > scenario.odometry[0, 0] + 8
        if isinstance(sample, Bearings) and due and not spoilt:
            spoilt[sample.time] = sample.ids[0]
            errors = 0.5 * (sample.ids == sample.ids[0])
            return dataclasses.replace(sample, angles=sample.angles + errors)
        return sample

    seen = next(seen for _, seen in watched(scenario, change=spoil)[1] if seen.time in spoilt)
    assert seen.ids[seen.outcomes == REJECTED].tolist() == [spoilt[seen.time]]
