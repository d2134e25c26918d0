"""Made-up saved maps."""

from dataclasses import replace

import numpy as np

from robot_runtime.messages import Map
from robot_runtime.pipelines.outputs import SavedMap


def made_up(count, seed=0, pipeline="bearings", numbers=6):
    random = np.random.default_rng(seed)
    positions, covariances = random.normal(size=(count, 3)), random.random((count, 3, 3))
    landmarks = Map(float(seed), np.arange(count) * 1000 - 1, positions, covariances)
    tables = {"places": random.random((numbers // 2, 2))} if numbers else {}
    return SavedMap(pipeline, landmarks, tables)


def with_twin(saved, north):
    """The map, and joined to it a copy that lies so many metres further along y."""
    old = saved.tables
    new = {key: column.copy() for key, column in old.items()}
    count = len(old.get("keyframes.pose", ()))
    shifted = {
        "omni-lines": ("landmarks.position", "panoramas.position"),
        "stereo-odometry": ("landmarks.point",),
        "stereo-particles": ("landmarks.anchor",),
    }
    for key, column in new.items():
        if key == "keyframes.pose" or key in shifted.get(saved.pipeline, ()):
            column[(..., 1, 3) if column.ndim == 3 else (..., 1)] += north
        elif key.endswith((".keyframe", ".ends")):
            column += count
        elif key.endswith(".id"):
            column[column >= 0] += 100_000
        elif key == "places.end":
            column += len(old["points.id"])
    tables = {key: np.concatenate([old[key], new[key]]) for key in old}
    if "edges.ends" in old:
        first, covariance = old["keyframes.pose"][0], old["keyframes.covariance"][0]
        step = (
            np.linalg.solve(first, new["keyframes.pose"][0]) if first.ndim == 2 else (0, north, 0)
        )
        edge = {"ends": (0, count), "pose": step, "covariance": 1e-4 * np.eye(len(covariance))}
        for name, value in edge.items():
            tables[f"edges.{name}"] = np.concatenate([tables[f"edges.{name}"], [value]])
    if saved.pipeline == "stereo-klt":
        tables["keyframes.covariance"] = np.kron(np.eye(2), old["keyframes.covariance"])
    if "scale_free" in old:
        tables["scale_free"] = old["scale_free"]
    return replace(saved, tables=tables)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
