"""The test recordings, written again in each format, against the poses of their folders."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from format_writers import MIRROR, STEREO
from harness import Drive, heading, replayed, row, run_command


def rewritten(drive, kind, folder):
    """Writes the drive in another format. Returns the arguments that replay it."""
    truth = drive.folder / "groundtruth.tum"
    if kind in MIRROR:
        path = MIRROR[kind](folder / "drive", drive.samples())
        shutil.copy(truth, path if path.is_dir() else path.parent)
        return [path, "--config", drive.folder / "robot.toml"]
    if kind in STEREO:
        poses = np.loadtxt(truth).tolist()
        return [STEREO[kind](folder, drive.samples(), drive.configuration.stereo, poses)]
    run_command("export", drive.folder, folder / "run.mcap")
    return [folder / "run.mcap"]


def table():
    heading("Recording", "As", "Error, m", "Furthest from the folder's poses, m")
    for name, kinds in (("office", MIRROR), ("kitti-0005", STEREO)):
        drive = Drive.recorded(name).in_memory()
        summary, original = replayed(drive.folder)
        row(name, "Recording folder", summary["error_m"], "")
        for kind in (*kinds, "`export`"):
            with tempfile.TemporaryDirectory() as folder:
                summary, track = replayed(*rewritten(drive, kind, Path(folder)))
            apart = np.linalg.norm(track[:, 1:4] - original[:, 1:4], axis=1).max()
            row(name, kind, summary["error_m"], f"{apart:.2g}")
