"""A map's landmarks as PLY or CSV."""

from pathlib import Path

import numpy as np

from robot_runtime.errors import InputError
from robot_runtime.messages import Map
from robot_runtime.recording.log.reader import MALFORMED, LogReader, is_log
from robot_runtime.recording.maps import replay_map
from robot_runtime.recording.maps.map_file import unpack_map
from robot_runtime.recording.maps.map_store import naming, read_map
from robot_runtime.telemetry.codec import unpack


def read_landmarks(source: Path) -> Map:
    """Of a map file, of a replay's folder, or the last that a log holds."""
    if is_log(source):
        return _last_published(source)
    path = source / replay_map.NAME if source.is_dir() else source
    if (content := read_map(path)) is None:
        raise InputError(
            f"{path} does not exist. Give a map file, a log, or the folder that `replay` wrote."
        )
    with naming(path):
        return unpack_map(content, None).landmarks


def published_map(packed: bytes) -> Map:
    """Raises one of MALFORMED."""
    body = unpack(packed)
    rows = body["landmarks"]
    return Map(
        float(body["time"]),
        np.array([row["id"] for row in rows], np.int64),
        np.array([row["position"] for row in rows], np.float64).reshape(-1, 3),
        np.array([row["covariance"] for row in rows], np.float64).reshape(-1, 3, 3),
    )


def write_ply(path: Path, landmarks: Map) -> None:
    with path.open("x") as file:
        file.write("ply\nformat ascii 1.0\ncomment robot-runtime landmarks in the map frame\n")
        file.write(f"element vertex {len(landmarks.ids)}\n")
        file.writelines(f"property float {axis}\n" for axis in "xyz")
        file.write("end_header\n")
        np.savetxt(file, landmarks.positions, "%.6f")


def write_csv(path: Path, landmarks: Map) -> None:
    upper = np.triu_indices(3)
    rows = zip(landmarks.ids, landmarks.positions, landmarks.covariances, strict=True)
    with path.open("x") as file:
        file.write("id,x,y,z,xx,xy,xz,yy,yz,zz\n")
        for name, position, covariance in rows:
            cells = [*(f"{x:.6f}" for x in position), *(f"{x:.6e}" for x in covariance[upper])]
            file.write(f"{name},{','.join(cells)}\n")


def _last_published(run: Path) -> Map:
    last = b""
    for packed in LogReader(run).published("map"):
        last = packed
    try:
        return published_map(last)
    except MALFORMED as error:
        raise InputError(f"{run} holds no map. Replay it, and export the result.") from error
