"""The files of a bag, walked in order: ROS 1's own, MCAP and SQLite.

The readers of rosbags keep an index of every ROS 1 message, unpack a chunk of any size, and refuse
a file that was cut short. These take bounded memory, and give all that is sound.
"""

import contextlib
import functools
import io
import mmap
import re
import sqlite3
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from robot_runtime.errors import InputError
from robot_runtime.recording.limits import LARGEST_MESSAGE, check_bytes, inflate

CHUNKS_KEPT = 3  # unpacked, since the topics are read side by side
_MALFORMED = (ValueError, KeyError, IndexError, struct.error)


class Channel(NamedTuple):
    topic: str
    kind: str  # such as "nav_msgs/Odometry"
    encoding: str  # "ros1" or "cdr", if it is ROS at all


class Message(NamedTuple):
    channel: Channel
    received: int  # nanoseconds
    content: bytes


class Container(ABC):
    """One file."""

    def __init__(self, path: Path, name: Path, damage: list[str]) -> None:
        """`name` is the user's file, of which `path` may be an unpacked copy."""
        self._path, self._name, self._damage = path, name, damage

    @abstractmethod
    def messages(self, topic: str | None = None) -> Iterator[Message]: ...

    def _note(self, problem: str) -> None:
        if (text := f"{self._name}: {problem}") not in self._damage and len(self._damage) < 20:
            self._damage.append(text)


def open_container(path: Path, name: Path, damage: list[str]) -> Container:
    with path.open("rb") as file:
        opening = file.read(16)
    for kind in (_Ros1, _Mcap, _Sqlite):
        if opening.startswith(kind.MARK):
            return kind(path, name, damage)
    cure = "Convert it with `rosbag fix`" if opening.startswith(b"#ROS") else "Check the file"
    raise InputError(f"{name} is not a ROS 1 bag of version 2, MCAP or SQLite. {cure}.")


def _channel(topic: str, kind: str, encoding: str) -> Channel:
    return Channel(topic, kind.replace("/msg/", "/"), encoding)


class _Records(Container):
    """A file of records, of which a chunk holds more."""

    MARK: bytes

    def __init__(self, path: Path, name: Path, damage: list[str]) -> None:
        super().__init__(path, name, damage)
        self._channels: dict[int, Channel] = {}
        self._chunk_at = functools.lru_cache(CHUNKS_KEPT)(self._read_chunk)

    def messages(self, topic: str | None = None) -> Iterator[Message]:
        with self._path.open("rb") as file:
            file.seek(len(self.MARK))
            yield from self._walk(file, self._path.stat().st_size, topic, None)

    @abstractmethod
    def _record(self, file: BinaryIO, end: int, topic: str | None) -> Message | bool:
        """Take one record. True says that it is a chunk."""

    @abstractmethod
    def _unpack(self, file: BinaryIO) -> bytes:
        """The content of the chunk that begins here."""

    def _next_chunk(self, after: int) -> int | None:
        """Where the walk can go on when a length has led it astray."""
        return None

    def _walk(
        self, file: BinaryIO, end: int, topic: str | None, chunk: int | None
    ) -> Iterator[Message]:
        sound = file.tell()  # where the last record that was whole begins
        while (start := file.tell()) < end:
            try:
                found = self._record(file, end, topic)
            except _MALFORMED:
                place = f"at byte {start}" if chunk is None else f"in the chunk at byte {chunk}"
                resumed = None if chunk else self._next_chunk(sound)
                resumed = self._next_chunk(start) if resumed == start else resumed
                goes_on = f", and was read on from byte {resumed}" if resumed else ""
                self._note(f"cut short or damaged {place}{goes_on}")
                if not resumed:
                    return
                sound = file.seek(resumed)
                continue
            sound = start
            if isinstance(found, Message):
                yield found
            elif found and chunk is None:
                content = self._chunk_at(start)
                yield from self._walk(io.BytesIO(content), len(content), topic, start)

    def _read_chunk(self, start: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(start)
            try:
                return self._unpack(file)
            except _MALFORMED as error:
                self._note(f"the chunk at byte {start} is damaged ({error}), and was left out")
                return b""

    def _checked(self, file: BinaryIO, length: int, end: int) -> int:
        if file.tell() + length > end:
            raise ValueError("cut short")
        check_bytes(length, f"a message or chunk in {self._name}")
        return length

    def _inflate(self, packed: bytes, compression: bytes, size: int) -> bytes:
        return inflate(packed, compression.decode(), size, f"a chunk in {self._name}")

    def _message(
        self, file: BinaryIO, number: int, received: int, length: int, topic: str | None
    ) -> Message | bool:
        channel = self._channels.get(number)
        if channel and topic in (None, channel.topic):
            return Message(channel, received, file.read(length))
        file.seek(length, io.SEEK_CUR)
        return False


def _count(file: BinaryIO, layout: str = "<I") -> int:
    return int(struct.unpack(layout, file.read(struct.calcsize(layout)))[0])


class _Ros1(_Records):
    MARK = b"#ROSBAG V2.0\n"
    MESSAGE, INDEX, CHUNK, CONNECTION = b"\x02", b"\x04", b"\x05", b"\x07"
    INDEX_ENTRY = 12  # bytes
    # The length of a chunk's header, and its three fields in any order.
    CHUNK_START = re.compile(
        rb"[()]\0\0\0(?:\x04\0\0\0op=\x05|\x09\0\0\0size=.{4}|"
        rb"[\x0f\x10]\0\0\0compression=(?:none|bz2|lz4)){3}",
        re.DOTALL,
    )

    def _record(self, file: BinaryIO, end: int, topic: str | None) -> Message | bool:
        header = self._fields(file, end)
        if header.get(b"encryptor", b"").strip() not in (b"", b"rosbag/NoEncryptor"):
            raise InputError(f"{self._name} is encrypted. Run `rosbag decrypt` on it.")
        if header[b"op"] == self.CONNECTION:
            kind = self._fields(file, end)[b"type"].decode()
            number = int.from_bytes(header[b"conn"], "little")
            self._channels[number] = _channel(header[b"topic"].decode(), kind, "ros1")
            return False
        length = _count(file)
        if header[b"op"] == self.INDEX:  # some early writers overstate it
            entries = self.INDEX_ENTRY * int.from_bytes(header[b"count"], "little")
            if length != entries:
                self._note("its index is wrong, and is not needed")
            length = entries
        self._checked(file, length, end)
        if header[b"op"] == self.MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            number = int.from_bytes(header[b"conn"], "little")
            return self._message(file, number, seconds * 10**9 + nanoseconds, length, topic)
        file.seek(length, io.SEEK_CUR)
        return header[b"op"] == self.CHUNK

    def _next_chunk(self, after: int) -> int | None:
        with (
            self._path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view,
        ):
            found = self.CHUNK_START.search(view, after + 1)
            return found.start() if found else None

    def _unpack(self, file: BinaryIO) -> bytes:
        header = self._fields(file, self._path.stat().st_size)
        size = int.from_bytes(header[b"size"], "little")
        return self._inflate(file.read(_count(file)), header[b"compression"], size)

    def _fields(self, file: BinaryIO, end: int) -> dict[bytes, bytes]:
        content, place, fields = file.read(self._checked(file, _count(file), end)), 0, {}
        while place < len(content):
            stop = place + 4 + int.from_bytes(content[place : place + 4], "little")
            name, value = content[place + 4 : stop].split(b"=", 1)
            fields[name], place = value, stop
        return fields


class _Mcap(_Records):
    MARK = b"\x89MCAP0\r\n"
    FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK, ATTACHMENT, DATA_END = 2, 3, 4, 5, 6, 9, 15

    def __init__(self, path: Path, name: Path, damage: list[str]) -> None:
        super().__init__(path, name, damage)
        self._schemas: dict[int, str] = {}

    def _record(self, file: BinaryIO, end: int, topic: str | None) -> Message | bool:
        code, length = struct.unpack("<BQ", file.read(9))
        if code == 0:
            raise ValueError("no record has this code")
        stop = file.tell() + length
        if code != self.ATTACHMENT or stop > end:  # one of any size is passed over
            self._checked(file, length, end)
        if code == self.MESSAGE:
            number, _, received, _ = struct.unpack("<HIQQ", file.read(min(length, 22)))
            return self._message(file, number, received, length - 22, topic)
        if code == self.SCHEMA:
            number = _count(file, "<H")
            self._schemas[number] = self._text(file, stop).decode()
        elif code == self.CHANNEL:
            number, schema = struct.unpack("<HH", file.read(4))
            name, encoding = self._text(file, stop).decode(), self._text(file, stop).decode()
            self._channels[number] = _channel(name, self._schemas.get(schema, encoding), encoding)
        file.seek(end if code in (self.DATA_END, self.FOOTER) else stop)
        return bool(code == self.CHUNK)

    def _unpack(self, file: BinaryIO) -> bytes:
        _, length, _, _, size, checksum = struct.unpack("<BQQQQI", file.read(37))
        stop = file.tell() - 28 + length
        compression = self._text(file, stop)
        packed = file.read(self._checked(file, _count(file, "<Q"), stop))
        content = self._inflate(packed, compression, size)
        if checksum and checksum != zlib.crc32(content):
            raise ValueError("its checksum is wrong")
        return content

    def _text(self, file: BinaryIO, end: int) -> bytes:
        return file.read(self._checked(file, _count(file), end))


class _Sqlite(Container):
    MARK = b"SQLite format 3"

    def messages(self, topic: str | None = None) -> Iterator[Message]:
        # Immutable, so that nothing is written beside it; but a killed recorder's tail is in -wal.
        recovering = self._path.with_name(f"{self._path.name}-wal").exists()
        address = f"{self._path.absolute().as_uri()}?mode=ro&immutable={int(not recovering)}"
        try:
            database = sqlite3.connect(address, uri=True, check_same_thread=False)
            with contextlib.closing(database):
                yield from self._rows(database, topic)
        except (sqlite3.Error, TypeError, ValueError) as error:
            self._note(f"cut short, damaged or no bag ({str(error)[:60]!r})")

    def _rows(self, database: sqlite3.Connection, topic: str | None) -> Iterator[Message]:
        database.execute("PRAGMA writable_schema = ON")  # or a file that is cut short gives nothing
        database.execute("PRAGMA cache_size = -256")
        topics = database.execute("SELECT id, name, type, serialization_format FROM topics")
        channels = {int(number): _channel(*map(str, texts)) for number, *texts in topics}
        wanted = ",".join(str(n) for n, each in channels.items() if topic in (None, each.topic))
        query = (
            f"SELECT topic_id, timestamp, length(data), CASE WHEN length(data) <= {LARGEST_MESSAGE}"
            f" THEN data END FROM messages WHERE topic_id IN ({wanted}) ORDER BY id"
        )
        for number, received, length, content in database.execute(query):
            check_bytes(length or 0, f"a message in {self._name}")
            if isinstance(content, bytes) and isinstance(received, int):
                yield Message(channels[number], received, content)
