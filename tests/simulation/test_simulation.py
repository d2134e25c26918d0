import numpy as np
import pytest
from mirror_pictures import apart

from robot_runtime.simulation.mirror_camera import MirrorCamera
from robot_runtime.simulation.scenario import SHAPE, Scenario
from robot_runtime.simulation.writer import write_recording
from robot_runtime.vision.lines.extractor import LineExtractor
from robot_runtime.vision.mirror.panorama import Ring


def test_a_seed_always_gives_the_same_files(tmp_path):
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        write_recording(tmp_path / name, seed, seconds=1)
    first, again, other = (
        {path.name: path.read_bytes() for path in (tmp_path / name).rglob("*.*")}
        for name in ("first", "again", "other")
    )
    assert first == again
    assert first["00001.jpg"] != other["00001.jpg"]
    assert first["true_walls.csv"] != other["true_walls.csv"]


def test_rendered_lines_are_the_edges_that_no_wall_hides():
    scenario, pose = Scenario(0, seconds=1), np.array([3.0, 0.2, 0.7])
    omni, world = scenario.configuration.omni, scenario.world
    picture = MirrorCamera(omni, SHAPE).render(world, pose, np.random.default_rng(0))
    found = np.degrees(LineExtractor(Ring(omni.centre, omni.radii), SHAPE).extract(picture).angles)
    origin = pose[:2] + omni.position[0] * np.array([np.cos(pose[2]), np.sin(pose[2])])
    rays = (world.edges() - origin) @ [1, 1j]
    visible = np.abs(rays) < world.cast(origin, np.angle(rays))[0] + 1e-3
    assert 0.1 < visible.mean() < 0.6
    errors = apart(found, np.degrees(np.angle(rays[visible]) - pose[2])).min(axis=1)
    assert len(errors) > 10
    assert np.median(errors) < 0.05
    assert errors.max() < 0.4


@pytest.mark.long
def test_the_robot_keeps_clear_of_the_walls_and_its_wheels_drift():
    for seed in range(10):
        scenario = Scenario(seed, "bearings")
        around = np.linspace(0, 2 * np.pi, 90)
        assert (
            min(scenario.world.cast(row[1:3], around)[0].min() for row in scenario.truth[::10])
            > 0.4
        )
        assert np.abs(scenario.truth - scenario.odometry)[:, 1:3].max() > 0.2
