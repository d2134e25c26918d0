"""Writes a scenario as a recording folder."""

from pathlib import Path

import cv2
import numpy as np
import tomli_w

from robot_runtime.errors import InputError
from robot_runtime.messages import Image
from robot_runtime.simulation.scenario import Scenario
from robot_runtime.simulation.world import HEIGHT, Floats

JPEG_QUALITY = 85


def write_recording(
    folder: Path,
    seed: int = 0,
    pipeline: str = "omni-lines",
    seconds: float | None = None,
    floor: str = "office",
) -> None:
    """One lap, or `seconds` of driving. A folder that holds anything is left alone."""
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Choose a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
        write_scenario(folder, Scenario(seed, pipeline, seconds, floor=floor))
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}. Choose another.") from error


def write_scenario(folder: Path, scenario: Scenario) -> None:
    settings = scenario.configuration.model_dump(mode="json", exclude_unset=True)
    (folder / "robot.toml").write_text(tomli_w.dumps({"version": 1, **settings}), "utf-8")
    time, x, y, yaw = scenario.truth.T
    zero, walls = np.zeros(len(time)), scenario.world.walls
    truth = np.column_stack([time, x, y, zero, zero, zero, np.sin(yaw / 2), np.cos(yaw / 2)])
    np.savetxt(folder / "groundtruth.tum", truth, fmt="%.6f")
    _write_table(folder / "odometry.csv", "time,x,y,yaw", scenario.odometry)
    _write_table(folder / "true_edges.csv", "x,y", scenario.world.edges())
    tall = np.column_stack([walls, np.full(len(walls), HEIGHT)])
    _write_table(folder / "true_walls.csv", "x0,y0,x1,y1,height", tall)

    pictures = scenario.configuration.pipeline != "bearings"
    with (folder / ("images.csv" if pictures else "bearings.csv")).open("w") as table:
        table.write("time,omni\n" if pictures else "time,bearing,id\n")
        for number, frame in enumerate(scenario.frames()):
            if isinstance(frame, Image):
                assert frame.pixels is not None
                path = folder / (name := f"images/{number:05d}.jpg")
                path.parent.mkdir(exist_ok=True)
                quality = [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
                path.write_bytes(cv2.imencode(".jpg", frame.pixels, quality)[1].tobytes())
                table.write(f"{frame.time:.4f},{name}\n")
            else:
                assert frame.ids is not None
                for angle, landmark in zip(frame.angles, frame.ids, strict=True):
                    table.write(f"{frame.time:.4f},{angle:.6f},{landmark}\n")


def _write_table(path: Path, header: str, rows: Floats) -> None:
    np.savetxt(path, rows, fmt="%.6f", delimiter=",", header=header, comments="")
