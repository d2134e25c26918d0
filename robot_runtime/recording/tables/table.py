"""CSV files, streamed, as programs and spreadsheets save them."""

import csv
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from robot_runtime.configuration.text import read_lines
from robot_runtime.errors import InputError
from robot_runtime.recording.tables.clocks import ENOUGH, POWERS, Clock, date_seconds

TITLE_LINES = 100  # that may stand above the header
LONGEST_HEADER = 100_000  # characters
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
DELIMITERS = ",;\t| "

_DEGREE = math.pi / 180
_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_ANGLES = {"rad": 1.0, "radians": 1.0, "deg": _DEGREE, "degrees": _DEGREE, "°": _DEGREE}
_ANGLES["\udcb0"] = _DEGREE  # as Windows' code pages write °


def _rates(units: dict[str, float]) -> dict[str, float]:
    return {unit + per: size for unit, size in units.items() for per in ("/s", "_s", "ps", "")}


_UNITS: dict[str, dict[str, float]] = {
    "time": {**POWERS, "\udcb5s": 6},
    "x": _LENGTHS,
    "y": _LENGTHS,
    "yaw": _ANGLES,
    "v": _rates(_LENGTHS),
    "omega": _rates(_ANGLES),
    "bearing": _ANGLES,
    **{name: {} for name in ("id", "omni", "left", "right", "ranges")},
}
_ALIASES = {
    **dict.fromkeys(("timestamp", "stamp", "t"), "time"),
    **dict.fromkeys(("image", "file", "filename", "path"), "omni"),
    "theta": "yaw",
}
_LABEL = re.compile(r"([a-z]+)(?:[ _]*[(\[](.+)[)\]]|[ _](.+))?")
_DECIMAL_COMMA = re.compile(r'"[-+]?(?:(?:0|\d{4,}),\d+|\d+,(?:\d\d?|\d{4,}))"')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*([.,]\d+)?")


class Table:
    """A file whose header has a `time` column. Names match in any case and order."""

    def __init__(self, path: Path, unnamed: Sequence[str] = ()) -> None:
        """`unnamed` are the columns of a file that may have no header."""
        self.path = path
        self.cut_short: int | None = None  # the number of a last line that ends too early
        headers = []
        for number, line in enumerate(itertools.islice(read_lines(path), TITLE_LINES), 1):
            for delimiter in DELIMITERS:
                labels = [_label(cell) for cell in _cells(line[:LONGEST_HEADER], delimiter)]
                names = _meanings(labels)[0]
                if "time" in names:
                    # A title may mention the time too, and a remark may list the columns.
                    rank = min(sum(name in _UNITS for name in names), 2), delimiter != " "
                    headers.append(((*rank, "time" in labels), number, delimiter, labels))
            if headers and all(headers[-1][0]) and headers[-1][0][0] == 2:
                break
        if headers:
            best = max(headers, key=lambda header: header[0])
            _, self._header_line, self._delimiter, self.labels = best
        elif unnamed:
            self._header_line, self.labels = 0, list(unnamed)
            self._delimiter = "," if len(unnamed) > 1 else ";"
        else:
            raise InputError(
                f"{path} has no column called time. Name the columns in its first line."
            )
        self.names, self.units = _meanings(self.labels)
        if len(self.names) == 1:
            self._delimiter = ";"  # so that a comma can only be a decimal one
        if headers:
            self._take_units_row()

    def has(self, names: Sequence[str]) -> bool:
        return all(name in self.names for name in names)

    def require(self, names: Sequence[str], cure: str) -> None:
        if lacking := [name for name in names if name not in self.names]:
            raise InputError(f"{self.path} has no column called {' or '.join(lacking)}. {cure}.")

    def scale(self, name: str) -> float:
        """What brings a column to metres or radians, by the unit in its label."""
        return self.units.get(name, 1.0)

    def rows(self, names: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number, and its cells in the order of `names`."""
        if twice := [name for name in names if self.names.count(name) > 1]:
            raise InputError(f"{self.path} has two columns called {twice[0]}. Remove one.")
        columns, stamps = [self.names.index(name) for name in names], self.names.index("time")
        lines: Iterator[str] = itertools.islice(read_lines(self.path), self._header_line, None)
        if self._delimiter == " ":
            lines = map(str.strip, lines)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        short = None
        try:
            for cells in reader:
                line = self._header_line + reader.line_num
                if not "".join(cells).strip() or COMMENT.match(cells[0]):
                    continue
                if len(cells) > stamps and cells[stamps][:1] in "tTsS" and self._repeats(cells):
                    continue
                if short is not None or any(cell.strip() for cell in cells[len(self.names) :]):
                    raise self._misshapen(short or line, cells if short is None else [])
                if len(cells) <= max(columns):
                    short = line  # only the last may be: a recorder was stopped while it wrote
                else:
                    yield line, [cells[column].strip() for column in columns]
        except csv.Error as error:
            line = self._header_line + reader.line_num
            raise InputError(f"{self.path}, line {line}: {error}. Mend or remove it.") from error
        self.cut_short = short

    def damage(self) -> list[str]:
        """Known once every row has been read."""
        if self.cut_short is None:
            return []
        return [f"{self.path}: line {self.cut_short} is cut short, and was left out"]

    def number(self, text: str, line: int) -> float:
        """An empty cell is NaN, which the pipeline counts and skips."""
        try:
            return float(text)
        except ValueError:
            return float(self._plain(text, line))

    def stamp(self, text: str, line: int) -> float:
        """In seconds."""
        try:
            return self.clock.seconds(text)
        except ValueError:
            return self.clock.seconds(self._plain_stamp(text, line))

    @functools.cached_property
    def clock(self) -> Clock:
        opening = [cells[0] for _, cells in itertools.islice(self.rows(("time",)), 50 * ENOUGH)]
        if len(opening) >= ENOUGH and len(set(opening)) == 1 and "E+" in opening[0].upper():
            raise InputError(
                f"{self.path}: a spreadsheet has rounded the stamps to {opening[0]}. Save it "
                "again from the original, with the time column formatted as text."
            )
        declared = self.units.get("time")
        return Clock(self._raw_stamps, None if declared is None else int(declared))

    def _take_units_row(self) -> None:
        """Loggers and spreadsheets may give the units a row of their own."""
        line = next(itertools.islice(read_lines(self.path), self._header_line, None), "")
        cells = (_label(cell).strip("[]()") for cell in _cells(line, self._delimiter))
        given = dict(zip(self.names, cells, strict=False))
        units = {n: _UNITS[n][unit] for n, unit in given.items() if unit in _UNITS.get(n, ())}
        plain = all(n in units or n not in _UNITS or cell in ("", "-") for n, cell in given.items())
        if plain and not re.search(r"\d", line):
            self.units, self._header_line = units | self.units, self._header_line + 1

    def _raw_stamps(self) -> Iterator[float]:
        return (float(self._plain_stamp(cells[0], line)) for line, cells in self.rows(("time",)))

    def _plain_stamp(self, text: str, line: int) -> str:
        dated = not text.replace(".", "").isdigit() and date_seconds(text)
        return dated or self._plain(text, line, " or, for a time, like 2024-05-31T12:00:00.25Z")

    def _plain(self, text: str, line: int, or_else: str = "") -> str:
        """The cell as `float` takes it."""
        plain = unicodedata.normalize("NFKC", text).replace("−", "-").lstrip("'") or "nan"
        grouped = _GROUPED.fullmatch(plain)
        mark, fraction = (grouped[1], grouped[2] or "") if grouped else ("", "")
        if mark in (".", ",") and plain.count(mark) == 1 and not fraction:  # as in 1,234
            if mark == self._delimiter and not self._has_decimal_commas:
                raise InputError(
                    f"{self.path}, line {line}: the comma in {text!r} may be a decimal one or "
                    "mark thousands. Write numbers like 1234.5."
                )
        elif mark and not fraction.startswith(mark):
            plain = plain.replace(mark, "")
        plain = plain if "." in plain else plain.replace(",", ".")
        try:
            float(plain)
        except ValueError:
            raise InputError(
                f"{self.path}, line {line}: {text[:60]!r} is not a number. Write it like "
                f"1234.5{or_else}."
            ) from None
        return plain

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether a quoted number near the top has a comma that cannot mark thousands."""
        lines = itertools.islice(read_lines(self.path), self._header_line, self._header_line + 1000)
        return any(map(_DECIMAL_COMMA.search, lines))

    def _repeats(self, cells: list[str]) -> bool:
        """Files that were joined have the header again."""
        return _meanings([_label(cell) for cell in cells])[0] == self.names

    def _misshapen(self, line: int, cells: list[str]) -> InputError:
        split = self._delimiter == "," and cells and "." not in "".join(cells[:2])
        cure = ", and if its numbers have decimal commas, save with semicolons" if split else ""
        return InputError(
            f"{self.path}, line {line}: the row does not have the header's {len(self.names)} "
            f"columns. Mend or remove it{cure}."
        )


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.lstrip("#%").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _label(cell: str) -> str:
    return cell.strip().lstrip("#%").strip().lower()


def _meanings(labels: list[str]) -> tuple[list[str], dict[str, float]]:
    """The columns' plain names, and the units that their labels give. A plain label comes first."""
    names, units = list(labels), {}
    for index, label in enumerate(labels[:1000]):
        if found := _LABEL.fullmatch(label):
            name, unit = _ALIASES.get(found[1], found[1]), (found[2] or found[3] or "").strip()
            if name in _UNITS and name not in names and (not unit or unit in _UNITS[name]):
                names[index] = name
                if unit:
                    units[name] = _UNITS[name][unit]
    return names, units
