"""A folder of pictures with their stamps in their names."""

import contextlib
import functools
import itertools
import os
import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from robot_runtime.configuration.account import Account
from robot_runtime.configuration.schema import EYES
from robot_runtime.configuration.service import SourceSettings
from robot_runtime.configuration.text import entry, locate
from robot_runtime.errors import InputError
from robot_runtime.recording.formats.detect import names_ending, picture_names
from robot_runtime.recording.formats.layout import Layout, listed_frames
from robot_runtime.recording.formats.stamp_list import check_count, find_stamp_list, listed_times
from robot_runtime.recording.streams import Stream
from robot_runtime.recording.tables.clocks import EPOCH, Clock, date_seconds

_SECONDS_THEN_FRACTION = re.compile(r"(?<![\d.])(\d{10})[_-](\d{8,9}|\d{6}|\d{3})(?![\d.])")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_DATED = re.compile(r"(?<!\d)(?:19|20)\d\d-?\d\d-?\d\d[T _-].*")


class StampedPictures(Layout):
    """Pictures that are only numbered need a list of stamps."""

    def __init__(self, path: Path, source: SourceSettings, folders: Mapping[str, Path]) -> None:
        super().__init__(path, source)
        above = path.resolve().parent
        bare = path in folders.values() and not any(names_ending(path, (".csv",)))
        if bare and entry(above, "odometry.csv").exists():
            self.folder = above
        only = folders["omni"] if list(folders) == ["omni"] else None
        if only and all(any(_names(only, eye)) for eye in EYES):
            self._series = {eye: _Series(only, self.folder, eye) for eye in EYES}
        else:
            self._series = {name: _Series(each, self.folder) for name, each in folders.items()}

    def cameras(self) -> list[str]:
        return list(self._series)

    def holds(self) -> str:
        return "images alone, with no odometry.csv"

    def _clocks(self, cameras: Sequence[str]) -> list[Clock]:
        return [self._series[camera].clock for camera in cameras]

    def _frames(self, camera: str, damage: list[str]) -> Stream:
        series = self._series[camera]
        damage += series.check()
        stream = listed_frames(series.folder, camera, series.listing, damage)
        series.account_for(self.account)
        return stream


def stamp_in(stem: str) -> str | None:
    """A date, or else the name's longest number, of which one with a fraction comes first."""
    if (dated := _DATED.search(stem)) and (seconds := date_seconds(dated[0], within=True)):
        return seconds
    if (parts := _SECONDS_THEN_FRACTION.search(stem)) and int(parts[1]) > EPOCH[0]:
        # Nanoseconds are often written without their leading zero.
        return f"{parts[1]}.{'0' * (len(parts[2]) == 8)}{parts[2]}"
    numbers = [number.replace(",", ".") for number in reversed(_NUMBER.findall(stem))]
    return max(numbers, key=lambda number: ("." in number, len(number)), default=None)


class _Series:
    """One camera's pictures: those in a folder that have `word` in their names."""

    def __init__(self, folder: Path, beside: Path, word: str = "") -> None:
        self.folder, self._word = folder, word
        opening = [stamp for stamp, _ in itertools.islice(self._sorted(), 100)]
        whole = [int(stamp) for stamp in opening if "." not in stamp]
        steps = [late - early for early, late in itertools.pairwise(whole)]
        self._list = find_stamp_list(folder, folder.name) or find_stamp_list(beside, folder.name)
        # As in TUM's rgb.txt, a list may name each picture. It may also be the other eye's.
        self._named = not word and any(path.is_file() for _, path in self._by_name())
        if self._named:
            return
        if len(opening) > 3 and len(set(opening)) <= len(opening) / 2:
            raise InputError(
                f"the names in {folder} give several pictures one stamp, such as "
                f"{max(opening, key=opening.count)}. Name them like 1700000000.125.jpg, or add "
                "images.csv with time,omni."
            )
        if len(whole) < len(opening) or whole[-1] >= EPOCH[0]:
            self._list = None
        elif not self._list and steps.count(1) >= len(steps) / 2:
            raise InputError(
                f"the names in {folder} are frame numbers, not stamps. Add times.txt with one "
                "stamp a line, or images.csv with time,omni."
            )

    @functools.cached_property
    def clock(self) -> Clock:
        if self._list:
            return self._list.clock
        return Clock(lambda: (float(stamp) for stamp, _ in self._sorted()))

    def check(self) -> list[str]:
        """Returns warnings."""
        if not self._list or self._named:
            return []
        return check_count(self._list, self._count, self.folder)

    def account_for(self, account: Account) -> None:
        account.files.add(self.folder)
        names = picture_names(self.folder)
        account.leave(
            f"{self.folder}, for want of a stamp", (n for n in names if not stamp_in(_stem(n)))
        )
        if not self._list:
            account.assumed += self.clock.assumption(self.folder)
            return
        self._list.account_for(account)
        account.read.append(f"{self._list.path}: the stamps of {self.folder}")
        if not self._named:
            account.assumed.append(f"{self._list.path} follows the order of the pictures' numbers")
        elif (others := self._count - sum(1 for _ in listed_times(self._list))) > 0:
            account.unused.append(f"{others} pictures that {self._list.path} does not list")

    @functools.cached_property
    def _count(self) -> int:
        return sum(1 for _ in _names(self.folder, self._word))

    def listing(self) -> Iterator[tuple[float, Path]]:
        if self._named:
            return self._by_name()
        if self._list:
            paths = (path for _, path in self._sorted())
            return zip(listed_times(self._list), paths, strict=False)
        return ((self.clock.seconds(stamp), path) for stamp, path in self._sorted())

    def _by_name(self) -> Iterator[tuple[float, Path]]:
        if (table := self._list) and table.has(("omni",)):
            for line, (stamp, path) in table.rows(("time", "omni")):
                name = path.replace("\\", "/").rpartition("/")[2]
                yield table.stamp(stamp, line), locate(self.folder, name) or self.folder / name

    def _sorted(self) -> Iterator[tuple[str, Path]]:
        """SQLite sorts on the disk, so that no number of files fills the memory."""
        names = _names(self.folder, self._word)
        rows = ((float(s), s, os.fsencode(n)) for n in names if (s := stamp_in(_stem(n))))
        with contextlib.closing(sqlite3.connect("", check_same_thread=False)) as scratch:
            scratch.execute("PRAGMA cache_size = -256")
            scratch.execute("CREATE TABLE files (key, stamp, name, PRIMARY KEY (key, name))")
            scratch.executemany("INSERT INTO files VALUES (?, ?, ?)", rows)
            for stamp, name in scratch.execute("SELECT stamp, name FROM files ORDER BY key, name"):
                yield stamp, self.folder / os.fsdecode(name)


def _names(folder: Path, word: str) -> Iterator[str]:
    return (
        name for name in picture_names(folder) if word in name.lower() and stamp_in(_stem(name))
    )


def _stem(name: str) -> str:
    return name.rpartition(".")[0]
