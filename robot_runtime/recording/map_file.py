"""The map as a file: one msgpack map, described in docs/formats.md."""

import msgpack

from robot_runtime.messages import Map

FORMAT, VERSION = "robot-runtime map", 1


def pack_map(landmarks: Map, pipeline: str) -> bytes:
    rows = zip(landmarks.ids, landmarks.positions, landmarks.covariances, strict=True)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "pipeline": pipeline,
        "time": landmarks.time,
        "landmarks": [
            {"id": int(name), "position": at.tolist(), "covariance": spread.ravel().tolist()}
            for name, at, spread in rows
        ],
    }
    return bytes(msgpack.packb(content))
