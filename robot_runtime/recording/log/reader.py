"""Reads a logged run, however it ended."""

import hashlib
import io
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, McapRecord, Message
from mcap.stream_reader import breakup_chunk
from mcap.writer import MCAP0_MAGIC
from numpy.typing import NDArray

from robot_runtime.errors import InputError
from robot_runtime.messages import Sample
from robot_runtime.recording.limits import LARGEST_MESSAGE, inflate
from robot_runtime.recording.log import format as log_format
from robot_runtime.recording.log.retention import held
from robot_runtime.recording.maps.map_store import read_map
from robot_runtime.telemetry.codec import Body, unpack

RECORD_HEAD = struct.Struct("<BQ")  # opcode, length
MALFORMED = (ValueError, TypeError, KeyError, OverflowError)
Listener = Callable[[str, bytes], None]  # of a topic and its msgpack
Reach = Callable[[float], None]  # is told the share of a file that has been read


def is_log(path: Path) -> bool:
    """Whether `path` is the folder of one logged run."""
    try:
        return bool(log_format.segments_of(path))
    except OSError:
        return False


class Run(Protocol):
    """All that one run's pipeline was given: see `LogReader`."""

    damage: list[str]
    settings: dict[str, Any]
    mask: NDArray[np.uint8] | None

    @property
    def map_setting(self) -> object: ...

    def starting_map(self) -> tuple[Path, bytes] | None: ...

    def progress(self) -> float: ...

    def samples(self) -> Iterator[Sample]: ...


class LogReader:
    """The settings, the mask, the map and the samples that a run's pipeline was given."""

    def __init__(self, path: Path) -> None:
        self.damage: list[str] = []
        """Why replay may differ from what was published. Filled while `samples` is read."""
        self._segments = log_format.segments_of(path)
        self._done, self._share = 0, 0.0  # segments, and of the one in hand
        self.settings: dict[str, Any]
        self.mask: NDArray[np.uint8] | None
        self.settings, self.mask, self._map_digest = self._opening(path)

    @property
    def map_setting(self) -> object:
        """What `map.load` was."""
        table = self.settings.get("map")
        return table.get("load") if isinstance(table, dict) else None

    def starting_map(self) -> tuple[Path, bytes] | None:
        """The log's copy of the map that the run started from, if it started from one."""
        if self._map_digest is None:
            return None
        path = self._segments[0].with_name(log_format.STARTING_MAP)
        content = read_map(path)
        if content is None or hashlib.sha256(content).digest() != self._map_digest:
            raise InputError(
                f"{path}, the map that this run started from, is "
                f"{'missing' if content is None else 'damaged'}. Copy the run's whole folder, or "
                'set map.load to another map or to "".'
            )
        return path, content

    def published(self, topic: str) -> Iterator[bytes]:
        """The messages of one topic of the telemetry."""
        for segment in self._segments:
            yield from (packed for name, packed in _messages(segment, []) if name == topic)

    def progress(self) -> float:
        """How far `samples` has got, from 0 to 1."""
        return (self._done + self._share) / len(self._segments)

    def samples(self, published: Listener | None = None) -> Iterator[Sample]:
        """Every input that survives, in the order in which the pipeline took it.

        `published` is given the other messages, each in its place among the inputs.
        """
        self.damage.clear()
        with held(self._segments[0].parent):
            yield from self._samples(published)

    def _samples(self, published: Listener | None) -> Iterator[Sample]:
        expected, inexact, complete = 0, 0, False
        for done, segment in enumerate(self._segments):
            self._done, self._share = done, 0.0
            for topic, packed in _messages(segment, self.damage, self._reach):
                if topic != log_format.END and not topic.startswith(log_format.INPUT):
                    if published:
                        published(topic, packed)
                    continue
                try:
                    body = unpack(packed)
                    number = int(body["seq"])
                    ending = topic == log_format.END
                    sample, exact = (None, True) if ending else log_format.sample_from(topic, body)
                except MALFORMED:
                    self.damage.append(f"{segment}: a message on {topic!r} is malformed")
                    continue
                if number != expected:
                    self.damage.append(
                        f"{segment}: inputs {expected} to {number - 1} are missing (not recorded, "
                        "deleted or damaged), so later poses differ from the published ones"
                    )
                complete, expected = ending, number + 1
                inexact += not exact
                if sample is not None:
                    yield sample
        if inexact:
            self.damage.append(f"{inexact} pictures do not decode to the pixels that were logged")
        if not complete:
            self.damage.append(
                f"{self._segments[-1]}: the log stops after {expected} inputs, before the run's end"
            )

    def _reach(self, share: float) -> None:
        self._share = share

    def _opening(self, run: Path) -> tuple[Body, NDArray[np.uint8] | None, object]:
        """Every segment opens with the same message, so any one will do."""
        damage: list[str] = []
        for segment in self._segments:
            for topic, packed in _messages(segment, damage):
                if topic != log_format.START:
                    break
                try:
                    body = unpack(packed)
                    if body["format"] > log_format.FORMAT:
                        raise InputError(
                            f"{segment} has log format {body['format']}, and this release reads "
                            f"up to {log_format.FORMAT}. Upgrade robot-runtime."
                        )
                    mask = log_format.picture_from(body["mask"])[0]
                    return dict(body["settings"]), mask, body.get("map_sha256")
                except MALFORMED:
                    break
        reason = damage[0] if damage else "no segment opens with the run's settings"
        raise InputError(f"{run} holds nothing that replays ({reason}). Choose another run.")


def _messages(
    segment: Path, damage: list[str], reach: Reach = lambda share: None
) -> Iterator[tuple[str, bytes]]:
    topics: dict[int, str] = {}
    try:
        for record in _records(segment, damage, reach):
            if isinstance(record, Channel):
                topics[record.id] = record.topic
            elif isinstance(record, Message) and record.channel_id in topics:
                yield topics[record.channel_id], record.data
    except OSError as error:
        damage.append(f"{segment}: cannot be read: {error.strerror}")


def _records(segment: Path, damage: list[str], reach: Reach) -> Iterator[McapRecord]:
    """The content of each sound chunk. mcap's own readers give up at the first bad one."""
    with segment.open("rb") as file:
        size = segment.stat().st_size
        if file.read(len(MCAP0_MAGIC)) != MCAP0_MAGIC:
            damage.append(f"{segment}: damaged at byte 0, or not an MCAP file")
            return
        while True:
            offset = file.tell()
            reach(offset / size)
            head = file.read(RECORD_HEAD.size)
            opcode, length = RECORD_HEAD.unpack(head) if len(head) == RECORD_HEAD.size else (0, 0)
            if opcode == 0 or length > size - file.tell():  # no record has opcode 0
                damage.append(f"{segment}: truncated or damaged at byte {offset} of {size}")
                return
            if length > LARGEST_MESSAGE:
                damage.append(f"{segment}: the record at byte {offset} is past the size limit")
                file.seek(length, io.SEEK_CUR)
                continue
            content = file.read(length)
            if opcode == Opcode.FOOTER:
                if file.read(len(MCAP0_MAGIC)) != MCAP0_MAGIC:
                    damage.append(f"{segment}: truncated or damaged in its last bytes")
                return
            if opcode == Opcode.CHUNK:
                try:
                    chunk = Chunk.read(ReadDataStream(io.BytesIO(content)))
                    size_claimed = chunk.uncompressed_size
                    chunk.data = inflate(chunk.data, chunk.compression, size_claimed, segment)
                    chunk.compression = ""
                    records = breakup_chunk(chunk, validate_crc=True)
                except Exception:  # mcap and its decompressors share no base class of errors
                    damage.append(f"{segment}: the chunk at byte {offset} is damaged")
                else:
                    yield from records
