"""Ground truth, as rows of a TUM trajectory: time x y z qx qy qz qw."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from robot_runtime.configuration.account import Account
from robot_runtime.configuration.text import entry, read_lines
from robot_runtime.errors import InputError
from robot_runtime.recording.tables.clocks import SAMPLED, Clock, agree, date_seconds
from robot_runtime.recording.tables.columns import Columns
from robot_runtime.recording.tables.table import TITLE_LINES

Truth = Path | Callable[[], Iterator[Sequence[float]]]  # a TUM file, or another format's poses
COLUMNS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
TRUTH_USE = "the ground truth, only to score"
_DATE_THEN_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d?:)")


def truth_in(folder: Path, account: Account) -> Truth | None:
    """groundtruth.tum, or else the groundtruth.txt of TUM's own data sets."""
    if (own := entry(folder, "groundtruth.tum")).is_file():
        account.add_read(own, TRUTH_USE)
        return own
    if not (path := entry(folder, "groundtruth.txt")).is_file():
        return None
    try:
        opening = np.array(list(itertools.islice(truth_rows(path), SAMPLED))).reshape(-1, 8)
    except InputError as error:  # many a file of this name is in another format
        account.files.add(path)
        account.unused.append(str(error).removesuffix("."))
        return None
    account.add_read(path, TRUTH_USE)
    x, y, z, w = opening[np.isfinite(opening).all(axis=1), 4:].T
    down_of_y, up_of_z = -2 * (y * z + w * x), w * w - x * x - y * y + z * z
    if down_of_y.sum() <= up_of_z.sum():
        return path
    account.assumed.append(
        f"{path} gives a camera's optical frame, as its y points down. It is turned to x forward"
    )
    return lambda: map(_looking_along_x, truth_rows(path))


def _looking_along_x(row: Sequence[float]) -> Sequence[float]:
    """The quaternion is multiplied by that of a camera in its optical frame."""
    x, y, z, w = (part / 2 for part in row[4:])
    return [*row[:4], w + x + y + z, y + z - w - x, w + z - x - y, w + y - x - z]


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
            names = Columns(_cells(line.lower().lstrip("#% "))).names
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
