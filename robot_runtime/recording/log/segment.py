"""One MCAP file of the log.

mcap's own writer makes several objects for each message and copies each picture four times, and it
compresses pictures that are compressed already. Here it only lays out the rarer records.
"""

import contextlib
import os
import struct
import time
from collections import Counter, defaultdict
from pathlib import Path

import zstandard
from isal import isal_zlib
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

from robot_runtime.recording.log import format as log_format

SYNC_SECONDS = 0.5
CHUNK_BYTES = 1 << 20

# Each begins with the opcode and the length of the rest.
_MESSAGE = struct.Struct("<BQHIQQ")  # channel, sequence, log time, publish time
_CHUNK = struct.Struct("<BQQQQII")  # first and last time, size, checksum, length of codec's name
_MESSAGE_INDEX = struct.Struct("<BQHI")  # channel, bytes of the entries
_HEAD_BYTES = 9
_CHANNELS = {topic: number for number, topic in enumerate(log_format.CHANNELS, 1)}
_PICTURES = _CHANNELS[log_format.INPUT + "image"]


class Segment:
    """Messages wait in memory until `flush`, or until they fill a chunk."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.opened = self._synced = time.monotonic()
        self._file = path.open("xb")
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._begun = False
        self._written = 0
        self._chunks: list[records.ChunkIndex] = []
        self._counts: Counter[int] = Counter()
        self._begin_chunk()

    def size(self) -> int:
        return self._written + self._waiting

    def begin(self, start: bytes, time_ns: int) -> None:
        self._put(MCAP0_MAGIC, _laid_out(records.Header(profile="", library=log_format.METADATA)))
        version = {"format_version": str(log_format.FORMAT)}
        metadata = _laid_out(records.Metadata(name=log_format.METADATA, metadata=version))
        self._metadata = records.MetadataIndex(self._written, len(metadata), log_format.METADATA)
        self._put(metadata)
        # Declared in one place, or a damaged chunk would take its new channels' later messages.
        self._parts.append(channels := _laid_out(*_channels()))
        self._waiting += len(channels)
        self.write(log_format.START, start, time_ns)
        self.flush()
        self._begun = True

    def write(self, topic: str, packed: bytes, time_ns: int) -> None:
        channel, size = _CHANNELS[topic], _MESSAGE.size + len(packed)
        head = _MESSAGE.pack(Opcode.MESSAGE, size - _HEAD_BYTES, channel, 0, time_ns, time_ns)
        self._parts += head, packed
        self._entries[channel] += time_ns, self._waiting
        self._waiting += size
        if channel == _PICTURES:
            self._picture_bytes += size
        if self._waiting > CHUNK_BYTES:
            self._end_chunk()

    def flush(self) -> None:
        self._end_chunk()
        self._file.flush()
        if time.monotonic() - self._synced >= SYNC_SECONDS:
            self._synced = time.monotonic()
            os.fsync(self._file.fileno())
            # Or the log would push everything else out of the page cache, at 5 MB a second.
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def finish(self) -> None:
        self._end_chunk()
        self._put(_laid_out(records.DataEnd(data_section_crc=0)))
        self._put(self._summary(), MCAP0_MAGIC)
        self._file.flush()
        os.fsync(self._file.fileno())
        self._file.close()

    def abandon(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
        if not self._begun:  # or each try on a full disk would leave an empty file
            with contextlib.suppress(OSError):
                self.path.unlink()

    def _put(self, *parts: bytes) -> None:
        self._file.writelines(parts)
        self._written += sum(map(len, parts))

    def _begin_chunk(self) -> None:
        self._parts: list[bytes] = []
        self._entries: defaultdict[int, list[int]] = defaultdict(list)  # times and offsets in turn
        self._waiting = self._picture_bytes = 0

    def _end_chunk(self) -> None:
        if not self._parts:
            return
        content, codec = b"".join(self._parts), ""
        size, checksum = len(content), isal_zlib.crc32(content)
        if self._picture_bytes < size / 2:  # else there is little left to gain
            content, codec = self._compressor.compress(content), "zstd"
        times = [at for entries in self._entries.values() for at in entries[::2]]
        first, last, offset = min(times), max(times), self._written
        named = codec.encode() + struct.pack("<Q", len(content))
        length = _CHUNK.size + len(named) + len(content)
        fields = length - _HEAD_BYTES, first, last, size, checksum, len(codec)
        self._put(_CHUNK.pack(Opcode.CHUNK, *fields), named, content)
        indices = {}
        for channel, entries in self._entries.items():
            indices[channel] = self._written
            self._put(_message_index(channel, entries))
            self._counts[channel] += len(entries) // 2
        self._chunks.append(
            records.ChunkIndex(
                chunk_start_offset=offset, chunk_length=length, compression=codec,
                compressed_size=len(content), uncompressed_size=size,
                message_start_time=first, message_end_time=last, message_index_offsets=indices,
                message_index_length=self._written - offset - length,
            )
        )  # fmt: skip
        self._begin_chunk()

    def _summary(self) -> bytes:
        """The indices by which other programs seek, and the footer."""
        statistics = records.Statistics(
            message_count=self._counts.total(), channel_message_counts=self._counts,
            message_start_time=min(chunk.message_start_time for chunk in self._chunks),
            message_end_time=max(chunk.message_end_time for chunk in self._chunks),
            channel_count=len(_CHANNELS), chunk_count=len(self._chunks), metadata_count=1,
            attachment_count=0, schema_count=0,
        )  # fmt: skip
        summary = _laid_out(*_channels(), statistics, *self._chunks, self._metadata)
        footer = records.Footer(summary_start=self._written, summary_offset_start=0, summary_crc=0)
        checked = summary + _laid_out(footer)[:-4]  # the checksum is the footer's last field
        return checked + struct.pack("<I", isal_zlib.crc32(checked))


def _channels() -> list[records.Channel]:
    return [
        records.Channel(
            id=number, topic=topic, message_encoding="msgpack", metadata={}, schema_id=0
        )
        for topic, number in _CHANNELS.items()
    ]


def _message_index(channel: int, entries: list[int]) -> bytes:
    body = struct.pack(f"<{len(entries)}Q", *entries)
    length = _MESSAGE_INDEX.size - _HEAD_BYTES + len(body)
    return _MESSAGE_INDEX.pack(Opcode.MESSAGE_INDEX, length, channel, len(body)) + body


def _laid_out(*items: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for item in items:
        item.write(builder)
    return bytes(builder.end())  # type: ignore[no-untyped-call]
