import dataclasses
import math
import subprocess
import sys

import numpy as np
import pytest
from driving import pipeline_for
from scan_drawings import misplacement, occupied, stray_share, three_ways, with_scans

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.messages import Event, Odometry, Pose, Scan
from robot_runtime.pipelines.estimate import planar_estimate
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.pipelines.laser.scan_drawing import UNDRAWN, ScanDrawing
from robot_runtime.pipelines.outputs import KeyframePoses
from robot_runtime.pipelines.parameters import PARAMETERS
from robot_runtime.recording.offline import run_offline
from robot_runtime.simulation.scenario import Scenario


def run(scenario, samples, *overrides, refine=False):
    configuration = build_configuration(as_table(scenario.configuration), overrides)
    return run_offline(build_pipeline(configuration), samples, refine)


def pose(time, x, yaw=0.0, state="tracking"):
    estimate = planar_estimate(np.array([x, 0, yaw]), np.eye(3) / 100, (x, 0, yaw), 0.0)
    return Pose(time, state=state, predicted=False, **estimate._asdict())


def beam(time, metres=2.0):
    return Scan(time, 0.0, 0.0, np.array([metres]))


def drawing_for(**laser):
    return ScanDrawing(build_configuration({"laser": laser}), None)


def walls(drawing):
    drawing.occupancy.work()
    return np.sort(occupied(drawing.occupancy.whole(0.0)))


@pytest.mark.long
def test_the_grid_needs_no_setting_changes_no_pose_and_survives_bad_scans():
    scenario = Scenario(0, "bearings", 20)
    samples = list(with_scans(scenario))
    bad = [beam(math.nan), Scan(5.0, math.inf, 0.1, np.ones(3)), beam(1e9), beam(-50.0)]
    samples[200:200] = [*bad, Scan(samples[200].time, 0.0, 0.1, np.zeros(0))]
    on, off = run(scenario, samples), run(scenario, samples, "laser.grid=false")
    assert np.array_equal(on.poses, off.poses) and on.events == off.events
    assert on.status.rejected.keys() == {"grid.bad_scan", "grid.no_pose", "grid.redundant"}
    assert on.status.rejected["grid.bad_scan"] == 2
    assert off.grid is None and "scan.unused" in off.status.rejected
    assert len(occupied(on.grid)) > 400 and stray_share(on.grid, scenario.world.walls) < 0.02


@pytest.mark.long
def test_without_a_laser_nothing_of_the_grid_is_loaded():
    code = (
        "import sys\n"
        "from robot_runtime.pipelines.laser.grid_observer import GridObserver, Configuration\n"
        "assert GridObserver(Configuration(), None).next_piece() is None\n"
        "assert 'robot_runtime.estimation.grid' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_a_scan_is_drawn_from_the_mount_at_the_time_it_was_taken():
    drawing = drawing_for(position=[0.5, 0, 0], yaw_deg=90, delay=0.25, cell=0.02)
    drawing.follow([pose(0.0, 0.0, math.pi - 0.1)], [])
    drawing.take(beam(0.75))
    drawing.follow([pose(1.0, 2.0, 0.1 - math.pi)], [])
    assert np.allclose(walls(drawing), [0.5 - 2j], atol=0.02) and len(walls(drawing)) == 1


def test_nothing_is_drawn_while_lost_or_just_before_and_the_return_bends_nothing():
    drawing = drawing_for()
    events = {5: Event(5.0, "lost"), 8: Event(8.0, "relocalisation", (40.0, 0.0, 0.0), 1.0)}
    for time in np.arange(0, 10, 0.5).tolist():
        drawing.take(beam(time, 0.01))
        state = "lost" if 5 <= time < 8 else "tracking"
        drawing.follow([pose(time, time, state=state)], [events[time]] if time in events else [])
    expected = [*np.arange(0, 4.5, 0.5), 8, 8.5, 9, 9.5]
    assert np.allclose(walls(drawing).real, expected, atol=0.05)
    assert drawing.rejected == {"grid.lost": 20 - len(expected)} and drawing.problems == {UNDRAWN}


@pytest.mark.parametrize("compass", [False, True])
@pytest.mark.parametrize("pause", [0.0, 60.0])
def test_dead_reckoning_draws_its_whole_path_however_uncertain(compass, pause):
    configuration = build_configuration({"pipeline": "wheels", "laser": {"compass": compass}})
    angles = np.radians(np.arange(-89.5, 90))
    ranges = np.where(np.abs(angles) > 0.2, 1 / np.abs(np.sin(angles)), np.nan)
    samples = []
    for step in range(200):
        time = 0.5 * step + pause * (step > 0)
        samples += [Scan(time, angles[0], math.pi / 180, ranges), Odometry(time, 0.5 * step, 0, 0)]
    result = run_offline(build_pipeline(configuration), samples)
    assert set(range(100)) <= set(occupied(result.grid).real.astype(int))
    assert not any(kind.startswith("grid.") for kind in result.status.rejected)
    assert result.track[-1, 1] == pytest.approx(99.5, abs=0.05)
    assert compass or "laser.compass" in result.status.past_problems[0]


def test_every_scan_is_drawn_or_counted():
    drawing = drawing_for()
    for time in np.arange(-1, 12, 0.125).tolist():
        drawing.take(beam(time, 0.01))
        if 0 <= time < 4 or 6 <= time < 11:
            drawing.follow([pose(time, time)], [])
    drawing.finish()
    assert drawing.rejected.keys() == {"grid.no_pose", "grid.redundant"}
    assert drawing.drawn + drawing.rejected.total() == 13 * 8
    assert len(walls(drawing)) == drawing.drawn == 36


def test_scans_with_no_pose_or_no_scale_neither_pile_up_nor_are_drawn():
    drawing = drawing_for()
    for step in range(PARAMETERS.grid_queue + 10):
        drawing.take(beam(step / 1000))
    drawing.follow([dataclasses.replace(pose(t, t), scale_free=True) for t in (0.0, 1.0)], [])
    assert drawing.rejected == {"grid.no_pose": 10, "grid.no_scale": PARAMETERS.grid_queue}
    assert not len(walls(drawing))


@pytest.mark.long
def test_a_loops_doubled_walls_become_single():
    scenario = Scenario(0, "bearings", 190, floor="twins")
    drawings, events = three_ways(scenario)
    assert any(event.kind == "loop_closure" for event in events)
    plain, *redrawn = (misplacement(each, scenario)[1] for each in drawings)
    assert plain > 0.2 and max(redrawn) < 0.15
    walls = scenario.world.walls
    plain, *redrawn = (stray_share(each.occupancy.whole(0.0), walls) for each in drawings)
    assert max(redrawn) < plain / 2


def test_scans_follow_their_places_and_the_jump_is_not_applied_twice():
    drawing, places = drawing_for(), np.array([[0.0, 0, 0], [5.0, 0, 0]])
    for time in range(10):
        drawing.take(beam(time, 0.01))
        drawing.follow([pose(time, time)], [], KeyframePoses(places, time // 5, 0))
    places[1] = 5.0, 1.0, math.pi / 2
    after = dataclasses.replace(pose(10, 5.0, math.pi / 2), position=(5.0, 6.0, 0.0))
    closure = Event(10, "loop_closure", (-5.0, 6.0, 0.0), math.pi / 2)
    drawing.follow([after], [closure], KeyframePoses(places, 1, 1))
    found, expected = walls(drawing), np.r_[np.arange(5), 5 + 1j * np.arange(1, 6)]
    assert len(found) == 10 and np.abs(found[:, None] - expected).min(axis=0).max() < 0.06


def test_refine_draws_from_the_refined_poses():
    scenario = Scenario(0, "bearings", 8)
    pipeline = pipeline_for(scenario)
    refine = pipeline.refine

    def shifted():
        refined = refine()
        refined.poses[:, 1] += 10.0
        return refined

    pipeline.refine = shifted
    result = run_offline(pipeline, with_scans(scenario), refine=True)
    moved, live = occupied(result.grid), occupied(pipeline.grid.whole())
    assert np.percentile(np.abs(moved[:, None] - 10 - live).min(axis=1), 90) < 0.1
