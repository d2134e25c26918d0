"""What a command read, what it assumed, and what it did not use."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

MOST_NAMED = 12  # in one sentence


@dataclass
class Account:
    """Each entry is one clause. An assumption names the setting or the option that settles it."""

    read: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    files: set[Path] = field(default_factory=set)  # and folders, that the entries account for

    def add_read(self, path: Path, what: str) -> None:
        self.read.append(f"{path}: {what}")
        self.files.add(path)

    def leave(self, place: object, names: Iterable[object]) -> None:
        """Note the keys, columns, topics or files in `place` that were not used, if any."""
        if named := some_of(names):
            self.unused.append(f"in {place}: {named}")

    def shorten(self, folder: Path) -> None:
        """Give paths from `folder` on, so that the account is the same however that was spelt."""
        spellings = "|".join(re.escape(f"{each}/") for each in (folder.absolute(), folder))
        for entries in (self.read, self.assumed, self.unused):
            entries[:] = [re.sub(rf"(?<!\S)({spellings})", "", each) for each in entries]

    def as_table(self) -> dict[str, list[str]]:
        parts = {"read": self.read, "assumed": self.assumed, "unused": self.unused}
        return {name: list(dict.fromkeys(entries)) for name, entries in parts.items()}

    def lines(self) -> list[str]:
        parts = zip(("read", "assumed", "not used"), self.as_table().values(), strict=True)
        lines = (f"{title}: {each}" for title, entries in parts for each in entries or ["nothing"])
        # A file's own names may hold bytes of a code page, which no stream would take.
        return [" ".join(line.encode(errors="replace").decode().splitlines()) for line in lines]


def some_of(names: Iterable[object]) -> str:
    """The first few, and the number of the rest."""
    rest = iter(names)
    first = ", ".join(str(name)[:200] for name in itertools.islice(rest, MOST_NAMED))
    return f"{first} and {more} more" if (more := sum(1 for _ in rest)) else first
