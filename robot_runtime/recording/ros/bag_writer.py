"""Writes messages to a bag of any kind, by rosbags."""

import contextlib
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import apsw
from rosbags import interfaces, rosbag1, rosbag2

from robot_runtime.recording.ros import types

_UNSET = interfaces.QosTime(0, 0)
LATCHED = interfaces.Qos(
    interfaces.QosHistory.KEEP_LAST, 1, interfaces.QosReliability.RELIABLE,
    interfaces.QosDurability.TRANSIENT_LOCAL, _UNSET, _UNSET, interfaces.QosLiveliness.AUTOMATIC,
    _UNSET, False,
)  # fmt: skip


class BagWriter:
    """A topic is declared by its first message."""

    def __init__(self, writer: rosbag1.Writer | rosbag2.Writer) -> None:
        self.counts: Counter[str] = Counter()
        self._writer = writer
        self._connections: dict[str, interfaces.Connection] = {}

    def write(self, topic: str, kind: str, received: int, fields: Mapping[str, Any]) -> None:
        writer, ros1 = self._writer, isinstance(self._writer, rosbag1.Writer)
        if topic not in self._connections:
            options: dict[str, Any] = {"typestore": types.store(ros1)}
            if topic == "/tf_static":
                options |= {"latching": 1} if ros1 else {"offered_qos_profiles": [LATCHED]}
            self._connections[topic] = writer.add_connection(
                topic, types.full_name(kind), **options
            )
        writer.write(self._connections[topic], received, types.encode(kind, fields, ros1))
        self.counts[topic] += 1


@contextlib.contextmanager
def new_bag(path: Path, storage: str) -> Iterator[BagWriter]:
    """`storage` is ros1, mcap or db3. The last two make a folder, unless `path` ends in them."""
    if storage == "ros1":
        with rosbag1.Writer(path) as old:
            yield BagWriter(old)
        return
    bare = path.suffix.lower() == f".{storage}"
    folder = path.with_name(f"{path.name}.parts") if bare else path
    plugin = rosbag2.StoragePlugin.MCAP if storage == "mcap" else rosbag2.StoragePlugin.SQLITE3
    try:
        with rosbag2.Writer(folder, version=8, storage_plugin=plugin) as writer:
            yield BagWriter(writer)
    except apsw.Error as error:  # such as a full disk
        raise OSError(0, str(error)) from error
    if bare:
        next(file for file in folder.iterdir() if file.suffix == f".{storage}").rename(path)
        shutil.rmtree(folder)
