"""Ground truth, as rows of a TUM trajectory: time x y z qx qy qz qw."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from robot_runtime.configuration.text import read_lines
from robot_runtime.errors import InputError
from robot_runtime.recording.tables.clocks import Clock, agree, date_seconds
from robot_runtime.recording.tables.table import TITLE_LINES

Truth = Path | Callable[[], Iterator[Sequence[float]]]  # a TUM file, or another format's poses
COLUMNS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
_ALIASES = {"timestamp": "time", "stamp": "time", "t": "time", "tx": "x", "ty": "y", "tz": "z"}
_DATE_THEN_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d?:)")


def truth_rows(truth: Truth) -> Iterator[Sequence[float]]:
    if not isinstance(truth, Path):
        yield from truth()
        return
    clock = Clock(lambda: (float(cells[0]) for cells in _rows(truth)))
    agree([clock])
    for stamp, *cells in _rows(truth):
        yield [clock.seconds(stamp), *map(float, cells)]


def _rows(path: Path) -> Iterator[list[str]]:
    order, begun = list(range(8)), False
    for number, line in enumerate(read_lines(path), 1):
        if not begun:
            names = [_ALIASES.get(name, name) for name in _cells(line.lower().lstrip("#% "))]
            if set(COLUMNS) <= set(names) and not line.lstrip().startswith("#"):
                order = [names.index(name) for name in COLUMNS]
                continue
        if not (cells := _cells(line.partition("#")[0])):
            continue
        try:
            if len(cells) != 8:
                raise ValueError
            cells = [cells[place] for place in order]
            cells[0] = (":" in cells[0] and date_seconds(cells[0])) or cells[0]
            for cell in cells:
                float(cell)
        except ValueError:
            if not begun and number <= TITLE_LINES and re.search(r"[^\W\d_]{3}", line):
                continue  # a title
            cure = "Write time x y z qx qy qz qw"
            raise InputError(f"{path}, line {number}: not a pose. {cure}.") from None
        begun = True
        yield cells


def _cells(line: str) -> list[str]:
    line = _DATE_THEN_TIME.sub(r"\1T\2", line).replace("−", "-")
    cells = re.findall(r'[^\s;|"]+', line)
    if len(cells) == 8 and not any(cell[0] == "," or cell[-1] == "," for cell in cells):
        return [cell.replace(",", ".") for cell in cells]
    return re.findall(r'[^\s;|",]+', line)
