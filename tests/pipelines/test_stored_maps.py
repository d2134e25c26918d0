"""Maps that an earlier release wrote open in this one. Never write these files again.

Each is the `map.msgpack` of the drive below, under the default settings. That of the particles is
of its first 4.4 s.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from driving import twists
from stereo_figures import changed

from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.maps.map_file import unpack_map
from robot_runtime.simulation.scenario import Scenario

NAMES = ["omni-points", "omni-sam", "stereo-odometry", "stereo-klt", "stereo-particles"]
SWITCHED_ON = 1.5  # s into the drive, so that the robot does not start at the map's origin


@cache
def drive(mirror):
    route = twists((0.3, 0, 0), (5, 0.6, 0.03))
    scenario = Scenario(2, "omni-points" if mirror else "stereo-klt", twists=route)
    return scenario, list(scenario.samples())


def opened(name):
    saved = unpack_map(
        (Path(__file__).parent / "stored_maps" / f"{name}.msgpack").read_bytes(), name
    )
    configuration = drive(name.startswith("omni"))[0].configuration
    return saved, build_pipeline(changed(configuration, f"pipeline={name}"), None, saved)


@pytest.mark.parametrize("name", NAMES)
def test_it_opens_whole(name):
    saved, pipeline = opened(name)
    landmarks, again = pipeline.map(), pipeline.snapshot().tables
    assert len(saved.landmarks.ids) > 40 and np.array_equal(landmarks.ids, saved.landmarks.ids)
    assert np.allclose(landmarks.positions, saved.landmarks.positions, atol=1e-6)
    for key, table in saved.tables.items():
        assert np.allclose(again[key], table, atol=1e-9), key


@pytest.mark.parametrize("name", NAMES)
def test_the_robot_finds_itself_on_it(name):
    (scenario, samples), pipeline = drive(name.startswith("omni")), opened(name)[1]
    poses = [pose for each in samples if each.time > SWITCHED_ON for pose in pipeline.step(each)]
    assert poses[0].state == "lost" and poses[-1].state == "tracking"
    assert "relocalisation" in [event.kind for event in pipeline.events()]
    assert np.allclose(poses[-1].position[:2], scenario.pose_at(poses[-1].time)[:2], atol=0.1)
