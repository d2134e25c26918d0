"""Writes a scenario as a recording folder."""

from itertools import groupby
from pathlib import Path

import cv2
import numpy as np
import tomli_w

from robot_runtime.errors import InputError
from robot_runtime.messages import Bearings, Image
from robot_runtime.simulation.extras import NO_EXTRAS, Extras
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.simulation.world import HEIGHT, Floats

JPEG_QUALITY = 85


def write_recording(
    folder: Path,
    seed: int = 0,
    pipeline: str = "omni-lines",
    seconds: float | None = None,
    floor: str = "office",
    extras: Extras = NO_EXTRAS,
) -> None:
    """One lap, or `seconds` of driving. A folder that holds anything is left alone."""
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Choose a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
        write_scenario(folder, Scenario(seed, pipeline, seconds, floor=floor, extras=extras))
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}. Choose another.") from error


def write_scenario(folder: Path, scenario: Scenario) -> None:
    settings = scenario.configuration.model_dump(mode="json", exclude_unset=True)
    (folder / "robot.toml").write_text(tomli_w.dumps({"version": 1, **settings}), "utf-8")
    time, x, y, yaw = scenario.truth.T
    zero, walls = np.zeros(len(time)), scenario.world.walls
    truth = np.column_stack([time, x, y, zero, zero, zero, np.sin(yaw / 2), np.cos(yaw / 2)])
    if scenario.textured:
        truth[:, 1:] = _spatial_truth(scenario)
    np.savetxt(folder / "groundtruth.tum", truth, fmt="%.6f")
    if scenario.extras.wheels:
        _write_table(folder / "odometry.csv", "time,x,y,yaw", scenario.odometry)
    _write_table(folder / "true_edges.csv", "x,y", scenario.world.edges())
    tops = scenario.world.tops
    tall = np.column_stack([walls, np.full(len(walls), HEIGHT) if tops is None else tops])
    _write_table(folder / "true_walls.csv", "x0,y0,x1,y1,height", tall)

    if scenario.configuration.pipeline == "bearings":
        _write_bearings(folder, scenario)
    elif scenario.configuration.pipeline != "wheels":
        _write_pictures(folder, scenario)
    if scenario.has_laser:
        _write_scans(folder, scenario)
    if scenario.extras.imu:
        _write_imu(folder, scenario)


def _spatial_truth(scenario: Scenario) -> Floats:
    from robot_runtime.geometry.se3 import quaternion_of

    poses = scenario.spatial_poses(scenario.truth[:, 0])
    return np.column_stack([poses[:, :3, 3], [quaternion_of(pose) for pose in poses]])


def _write_bearings(folder: Path, scenario: Scenario) -> None:
    with (folder / "bearings.csv").open("w") as table:
        table.write("time,bearing,id\n")
        for frame in scenario.frames():
            assert isinstance(frame, Bearings) and frame.ids is not None
            for angle, landmark in zip(frame.angles, frame.ids, strict=True):
                table.write(f"{frame.time:.4f},{angle:.6f},{landmark}\n")


def _write_scans(folder: Path, scenario: Scenario) -> None:
    with (folder / "scans.csv").open("w") as table:
        table.write("time,first_angle,angle_step,ranges\n")
        for scan in scenario.scans():
            ranges = " ".join(map(str, scan.ranges.tolist()))
            table.write(f"{scan.time},{scan.first_angle},{scan.angle_step},{ranges}\n")


def _write_imu(folder: Path, scenario: Scenario) -> None:
    with (folder / "imu.csv").open("w") as table:
        table.write("time,wx,wy,wz,ax,ay,az\n")
        for reading in scenario.inertial_readings():
            numbers = (*reading.rates, *(reading.accelerations or ()))
            table.write(f"{reading.time:.4f},{','.join(f'{each:.5f}' for each in numbers)}\n")


def _write_pictures(folder: Path, scenario: Scenario) -> None:
    with (folder / "images.csv").open("w") as table:
        cameras = (name for name in scenario.configuration.streams if name != "scan")
        table.write(f"time,{','.join(cameras)}\n")
        for number, (time, frames) in enumerate(groupby(scenario.frames(), lambda f: f.time)):
            names = []
            for frame in frames:
                assert isinstance(frame, Image) and frame.pixels is not None
                names.append(
                    f"{'images' if frame.camera == 'omni' else frame.camera}/{number:05d}.jpg"
                )
                (path := folder / names[-1]).parent.mkdir(exist_ok=True)
                quality = [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
                path.write_bytes(cv2.imencode(".jpg", frame.pixels, quality)[1].tobytes())
            table.write(f"{time:.4f},{','.join(names)}\n")


def _write_table(path: Path, header: str, rows: Floats) -> None:
    np.savetxt(path, rows, fmt="%.6f", delimiter=",", header=header, comments="")
