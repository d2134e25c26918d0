"""CSV files, streamed, as programs and spreadsheets save them."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from robot_runtime.configuration.text import read_lines
from robot_runtime.errors import InputError

TITLE_LINES = 20  # that may stand above the header
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
DELIMITERS = ",;\t|"


class Table:
    """A file whose header has a `time` column. Names match in any case and order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cut_short: int | None = None  # the number of a last line that ends too early
        for number, line in enumerate(itertools.islice(read_lines(path), TITLE_LINES), 1):
            for delimiter in DELIMITERS:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                names = [cell.lstrip("#").strip().lower() for cell in cells]
                if "time" in names:
                    self.names, self._delimiter, self._header_line = names, delimiter, number
                    return
        raise InputError(f"{path} has no column called time. Name the columns in its first line.")

    def has(self, names: Sequence[str]) -> bool:
        return all(name in self.names for name in names)

    def require(self, names: Sequence[str], cure: str) -> None:
        if lacking := [name for name in names if name not in self.names]:
            raise InputError(f"{self.path} has no column called {' or '.join(lacking)}. {cure}.")

    def rows(self, names: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number, and its cells in the order of `names`."""
        if twice := [name for name in names if self.names.count(name) > 1]:
            raise InputError(f"{self.path} has two columns called {twice[0]}. Remove one.")
        columns = [self.names.index(name) for name in names]
        lines = itertools.islice(read_lines(self.path), self._header_line, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        short = None
        try:
            for cells in reader:
                line = self._header_line + reader.line_num
                if not "".join(cells).strip() or COMMENT.match(cells[0]):
                    continue
                if short is not None or any(cell.strip() for cell in cells[len(self.names) :]):
                    raise InputError(
                        f"{self.path}, line {short or line}: the row does not have the header's "
                        f"{len(self.names)} columns. Mend or remove it."
                    )
                if len(cells) <= max(columns):
                    short = line  # only the last may be: a recorder was stopped while it wrote
                else:
                    yield line, [cells[column].strip() for column in columns]
        except csv.Error as error:
            line = self._header_line + reader.line_num
            raise InputError(f"{self.path}, line {line}: {error}. Mend or remove it.") from error
        self.cut_short = short

    def number(self, text: str, line: int) -> float:
        """An empty cell is NaN, which the pipeline counts and skips."""
        try:
            if self._delimiter != ",":
                text = text.replace(",", ".") if "." not in text else text
            return float(text.replace("−", "-")) if text else math.nan
        except ValueError:
            raise InputError(
                f"{self.path}, line {line}: {text!r} is not a number. Write it like 1234.5."
            ) from None
