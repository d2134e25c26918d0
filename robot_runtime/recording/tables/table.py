"""CSV files, streamed, as programs and spreadsheets save them."""

import csv
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path

from robot_runtime.configuration.account import Account, some_of
from robot_runtime.configuration.text import read_lines
from robot_runtime.errors import InputError
from robot_runtime.recording.tables.clocks import ENOUGH, Clock, date_seconds
from robot_runtime.recording.tables.columns import ALIASES, Columns, meanings

TITLE_LINES = 100  # that may stand above the header
LONGEST_HEADER = 1_000_000  # characters
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
DELIMITERS = ",;\t| "

_DECIMAL_COMMA = re.compile(r'"[-+]?(?:(?:0|\d{4,}),\d+|\d+,(?:\d\d?|\d{4,}))"')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*([.,]\d+)?")


def names_by_shape(path: Path, shapes: Mapping[str, Sequence[str]]) -> Sequence[str]:
    """The columns of a file with no header, by the pattern that its first row matches."""
    first = next(read_lines(path), "").strip()
    return next((names for shape, names in shapes.items() if re.fullmatch(shape, first)), ())


class Table:
    """A file whose header has a `time` column. Names match in any case and order."""

    def __init__(
        self, path: Path, unnamed: Sequence[str] = (), topic: str | None = None,
        inertial: bool = False,
    ) -> None:  # fmt: skip
        """`unnamed` are the columns of a file that may have no header. `topic` is one of many.

        `inertial` says that the columns are an inertial unit's.
        """
        self.path = path
        self.cut_short: int | None = None  # the number of a last line that ends too early
        self._asked: set[int] = set()  # the columns that were read
        headers = []
        for number, line in enumerate(itertools.islice(read_lines(path), TITLE_LINES), 1):
            for delimiter in DELIMITERS:
                labels = [_label(cell) for cell in _cells(line[:LONGEST_HEADER], delimiter)]
                names = Columns(labels, inertial=inertial).names
                if "time" in names:
                    # A title may mention the time too, and a remark may list the columns.
                    rank = min(sum(name in ALIASES for name in names), 2), delimiter != " "
                    headers.append(((*rank, "time" in labels), number, delimiter, labels))
            if headers and all(headers[-1][0]) and headers[-1][0][0] == 2:
                break
        if headers:
            best = max(headers, key=lambda header: header[0])
            _, self._header_line, self._delimiter, self.labels = best
        elif unnamed:
            self._header_line, self.labels = 0, list(unnamed)
            first = next(read_lines(path), "")
            self._delimiter = next((each for each in DELIMITERS if each in first.strip()), ",")
        else:
            raise InputError(
                f"{path} has no column called time in its first {TITLE_LINES} lines. Name the "
                "columns in its first line."
            )
        self.columns = Columns(self.labels, topic, inertial=inertial)
        if len(self.names) == 1:
            self._delimiter = ";"  # so that a comma can only be a decimal one
        if headers:
            self._take_units_row()
        if self.columns.by_header and not self._has_stamps():
            arrivals = Columns(self.labels, topic, headers=False, inertial=inertial)
            self.columns = arrivals if "time" in arrivals.names else self.columns
            self._asked.clear()

    @property
    def names(self) -> list[str]:
        return self.columns.names

    def has(self, names: Sequence[str]) -> bool:
        return all(name in self.names for name in names)

    def require(self, names: Sequence[str], cure: str) -> None:
        if lacking := [name for name in names if name not in self.names]:
            raise InputError(
                f"{self.path} has no column called {' or '.join(lacking)}, among "
                f"{some_of(filter(None, self.labels))}. {cure}."
            )

    def scale(self, name: str) -> float:
        """What brings a column to metres or radians, by the unit in its label."""
        return self.columns.units.get(name, 1.0)

    def rows(self, names: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number, and its cells in the order of `names`."""
        if twice := [name for name in names if self.names.count(name) > 1]:
            raise InputError(f"{self.path} has two columns called {twice[0]}. Remove one.")
        columns, stamps = [self.names.index(name) for name in names], self.names.index("time")
        fraction, own = self.columns.fraction, self.columns.own if self.columns.topic else []
        needed = {*columns, *([] if fraction is None else [stamps, fraction])}
        self._asked |= needed
        last, width = max([*needed, *own]), len(self.names)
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
                if len(cells) > stamps and self._repeats(cells, stamps):
                    continue
                if short is not None or "".join(cells[width:]).strip():
                    raise self._misshapen(short or line, cells if short is None else [])
                if len(cells) <= last:
                    short = line  # only the last may be: a recorder was stopped while it wrote
                elif not own or any(cells[column].strip() for column in own):  # or another topic's
                    if fraction is not None:
                        cells[stamps] = self._joined(cells[stamps], cells[fraction], line)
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

    def account_for(self, account: Account) -> None:
        """Once its rows have been read."""
        account.files.add(self.path)
        account.assumed += self.clock.assumption(self.path)
        if not self._header_line and len(self.labels) > 2:
            names = ", ".join(self.labels[index] for index in sorted(self._asked))
            account.assumed.append(f"{self.path}, which has no header, gives {names}")
        columns = enumerate(self.labels if self._header_line else ())
        others = (label for index, label in columns if index not in self._asked and label)
        account.leave(f"the columns of {self.path}", others)

    def number(self, text: str, line: int) -> float:
        """An empty cell is NaN, which the pipeline counts and skips."""
        try:
            return float(text)
        except ValueError:
            return float(self._plain(text, line))

    def numbers(self, cells: Sequence[str], line: int) -> list[float]:
        """As `number` for each cell, and faster."""
        try:
            return list(map(float, cells))
        except ValueError:
            return [self.number(cell, line) for cell in cells]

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
        declared = self.columns.units.get("time")
        return Clock(self._raw_stamps, None if declared is None else int(declared))

    def _take_units_row(self) -> None:
        """Loggers and spreadsheets may give the units a row of their own."""
        line = next(itertools.islice(read_lines(self.path), self._header_line, None), "")
        cells = (_label(cell).strip("[]()") for cell in _cells(line, self._delimiter))
        given = dict(zip(self.names, cells, strict=False))
        known = {name: ALIASES[name].units for name in given if name in ALIASES}
        units = {name: known[name][given[name]] for name in known if given[name] in known[name]}
        plain = all(name in units or given[name] in ("", "-") for name in known)
        if plain and not re.search(r"\d", re.sub(r"s[-^*_]*[12]", "", line)):  # as in m/s^2
            self.columns.units = units | self.columns.units
            self._header_line += 1

    def _has_stamps(self) -> bool:
        """Some publishers leave every header's stamp at zero."""
        opening = itertools.islice(self.rows(("time",)), ENOUGH)
        return any(re.search("[1-9]", cells[0]) for _, cells in opening)

    def _joined(self, seconds: str, nanoseconds: str, line: int) -> str:
        """Unless each of the two is the whole stamp."""
        whole, part = (Decimal(self._plain(cell.strip(), line)) for cell in (seconds, nanoseconds))
        if not (whole.is_finite() and part.is_finite() and abs(whole) < 10**12):
            return "nan"
        return str(whole + part.scaleb(-9) if whole % 1 == 0 and 0 <= part < 10**9 else whole)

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

    def _repeats(self, cells: list[str], stamps: int) -> bool:
        """Files that were joined have the header again."""
        if cells[stamps][:1].isdigit() or not meanings(_label(cells[stamps])):
            return False
        return Columns([_label(cell) for cell in cells]).names == Columns(self.labels).names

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
