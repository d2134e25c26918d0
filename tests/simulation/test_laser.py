import numpy as np
import pytest
from support import assert_refused, run_command

from robot_runtime.messages import Fault, Scan
from robot_runtime.recording.maps.starting_map import start_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.source import open_recording
from robot_runtime.simulation.extras import Extras
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.simulation.writer import write_recording


def distances(points, walls):
    """From each complex point to the nearest wall."""
    start, end = walls[:, :2] @ [1, 1j], walls[:, 2:] @ [1, 1j]
    share = ((points[:, None] - start) / (end - start)).real.clip(0, 1)
    return np.abs(points[:, None] - start - share * (end - start)).min(axis=1)


def scans_of(samples):
    return [(s.time, s.first_angle, s.angle_step, s.ranges) for s in samples if type(s) is Scan]


@pytest.mark.parametrize("floor", ["office", "wings", "rotunda"])
@pytest.mark.parametrize("seed", range(3))
def test_the_robot_keeps_clear_and_its_beams_end_on_walls(floor, seed):
    scenario = Scenario(seed, "wheels", floor=floor)
    walls = scenario.world.walls
    assert distances(scenario.truth[::10, 1:3] @ [1, 1j], walls).min() > 0.3
    scan = next(scan for scan in scenario.scans() if scan.time > 3)
    x, y, yaw = scenario.pose_at(scan.time)
    beams = scan.ranges * np.exp(1j * (scan.first_angle + scan.angle_step * np.arange(361)))
    ends = x + 1j * y + np.exp(1j * yaw) * (scenario.configuration.laser.position[0] + beams)
    assert np.isfinite(ends).sum() > 350 and np.nanmax(distances(ends, walls)) < 0.05


@pytest.mark.parametrize("floor", ["wings", "rotunda"])
def test_non_manhattan_floors_have_no_main_direction_and_show_landmarks(floor):
    scenario = Scenario(1, "bearings", 2, floor=floor)
    along = (scenario.world.walls[:, 2:] - scenario.world.walls[:, :2]) @ [1, 1j]
    assert abs((along**4 / np.abs(along) ** 3).sum()) < 0.4 * np.abs(along).sum()
    assert min(len(frame.angles) for frame in scenario.frames()) > 4


@pytest.mark.long
def test_a_laser_changes_no_other_file(tmp_path):
    for name, laser in (("with", True), ("without", False)):
        write_recording(tmp_path / name, 2, "bearings", 2, extras=Extras(laser=laser))
    for name in ("odometry.csv", "bearings.csv", "groundtruth.tum"):
        assert (tmp_path / "with" / name).read_text() == (tmp_path / "without" / name).read_text()
    options = "--out", tmp_path / "out", "--set", "laser.compass=true"
    assert_refused(run_command("replay", tmp_path / "without", *options), "scans.csv")


@pytest.mark.long
def test_scans_come_back_from_a_folder_and_from_its_export(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    assert run_command("simulate", first, "--pipeline", "wheels", "--seconds", "3").returncode == 0
    assert run_command("export", first, second, "--format", "folder").returncode == 0
    scans = scans_of(Scenario(0, "wheels", 3).scans())
    assert len(scans) == 15
    np.testing.assert_equal(scans_of(open_recording(second).samples()), scans)
    with (first / "scans.csv").open("a") as table:
        table.write("2.9,-1.57,0.01,1.0 2.x\n")
    faults = [s.kind for s in open_recording(first).samples() if isinstance(s, Fault)]
    assert faults == ["bad_line"]


@pytest.mark.long
def test_a_folders_scans_draw_a_grid_with_any_pipeline_and_never_cost_the_run(tmp_path):
    folder = tmp_path / "drive"
    write_recording(folder, 2, "bearings", 4, extras=Extras(laser=True))

    def replay(*overrides):
        recording = open_recording(folder, overrides)
        pipeline = start_pipeline(recording.configuration, None, None)
        return run_offline(pipeline, recording.samples()), recording.damage

    (drawn, damage), (plain, _) = replay(), replay("laser.grid=false")
    assert (drawn.grid.cells > 0).sum() > 100 and not damage and plain.grid is None
    with (folder / "scans.csv").open("a") as table:
        table.write("3.9,left,0.01,1.0 2.0\n3.95,-1.57,0.01,1.0 2.0\n")
    spoilt, damage = replay()
    assert spoilt.grid is None and "the scans are left out" in damage[0]
    assert np.array_equal(drawn.poses, plain.poses) and np.array_equal(spoilt.poses, plain.poses)
