"""The error of each mirror pipeline on unwrapped pictures, over that on the mirror's own."""

import shutil
import tempfile
from pathlib import Path

import cv2
import numpy as np
from harness import (
    Drive,
    heading,
    row,
)
from support import DATA

from robot_runtime.configuration.loader import load_configuration
from robot_runtime.geometry.cameras.mirror import mirror_model

WIDTH, HEIGHT, TOP, BOTTOM = 1080, 200, 26.0, -41.0


def unwrap(source: Path, folder: Path, projection: str) -> list[str]:
    """Returns the settings that describe the result."""
    model = mirror_model(load_configuration(source / "robot.toml").omni)
    shares = (np.arange(HEIGHT)[:, None] + 0.5) / HEIGHT
    if projection == "equirectangular":
        up = np.radians(TOP + shares * (BOTTOM - TOP))
        settings = [f"omni.elevation_deg=[{TOP}, {BOTTOM}]"]
    else:  # evenly along the radius, as a plain polar unwrapping does
        radii = model.radii[1] + shares * (model.radii[0] - model.radii[1])
        up, settings = np.arcsin(model.rays(model.centre + radii * (1, 0))[0][:, 2:]), []
    left = np.pi - (np.arange(WIDTH) + 0.5) * 2 * np.pi / WIDTH
    rays = np.dstack([np.cos(up) * np.cos(left), np.cos(up) * np.sin(left), np.sin(up) + 0 * left])
    sources = model.pixels(rays.reshape(-1, 3))[0].reshape(HEIGHT, WIDTH, 2).astype(np.float32)
    shutil.copytree(source, folder, copy_function=shutil.copyfile, ignore=lambda *_: ["images"])
    folder.chmod(0o755)
    (folder / "images").mkdir()
    for path in (source / "images").iterdir():
        picture = cv2.remap(cv2.imread(str(path), 0), sources, None, cv2.INTER_CUBIC)
        cv2.imwrite(str(folder / "images" / path.name), picture)
    return [f"omni.projection={projection}", *settings]


def projections():
    heading("Pipeline", "Pictures", "Error", "NEES")
    with tempfile.TemporaryDirectory() as scratch:
        kinds = {"mirror": (DATA / "office", [])}
        for projection in ("panorama", "equirectangular"):
            folder = Path(scratch, projection)
            kinds[projection] = folder, unwrap(DATA / "office", folder, projection)
        for pipeline in ("omni-lines", "omni-points", "omni-sam"):
            for kind, (folder, settings) in kinds.items():
                score = Drive.recorded(folder, f"pipeline={pipeline}", *settings).score()
                row(f"`{pipeline}`", kind, f"{score['error_m']:.3f}", f"{score['nees']:.2f}")
