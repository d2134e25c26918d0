"""The rows of the comparison: each job's figures, set against those of another."""

import json
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from robot_runtime.batch.folder import JOBS, BatchFolder
from robot_runtime.batch.inputs import code_version
from robot_runtime.batch.plan import Job
from robot_runtime.batch.record import NAME, Present, Record, read_record
from robot_runtime.errors import InputError

DONE, FAILED, NOT_RUN = "done", "failed", "not run"
OUTLINE_POINTS = 250
NOTABLE_SHARE, NOTABLE_METRES = 0.05, 0.001  # a smaller change of the error counts as none
_COPIED = (
    "error_m", "refined_error_m", "wheels_error_m", "nees", "frames", "landmarks", "loop_closures",
    "relocalisations",
)  # fmt: skip


@dataclass(eq=False)
class Row:
    job: Job
    settings: str  # in words
    version: str
    status: str = DONE
    reason: str = ""
    folder: Path | None = None  # of a result
    failure: Path | None = None  # the file with all that a failed job said
    baseline: bool = False
    pipeline: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    outline: NDArray[np.float64] | None = None  # x and y of a few poses
    reference: "Row | None" = None

    @property
    def label(self) -> str:
        """Rows of one label, one for each recording, make a line of the summary."""
        return f"before: {self.settings}" if self.baseline else self.settings

    @property
    def verdict(self) -> int:
        """-1 if its error is notably lower than its reference's, and 1 if notably higher."""
        if self.reference is None or (change := self.figures.get("error_change_m")) is None:
            return 0
        least = max(NOTABLE_SHARE * self.reference.figures["error_m"], NOTABLE_METRES)
        return (change > least) - (change < -least)


@dataclass(frozen=True)
class Total:
    """One of the settings over all the recordings."""

    label: str
    rows: list[Row]

    def values(self, figure: str) -> list[float]:
        return [row.figures[figure] for row in self.rows if figure in row.figures]

    def median(self, figure: str) -> float | None:
        return statistics.median(values) if (values := self.values(figure)) else None

    def most(self, figure: str) -> float | None:
        return max(self.values(figure), default=None)

    @property
    def done(self) -> int:
        return sum(row.status == DONE for row in self.rows)

    def count(self, verdict: int) -> int:
        return sum(row.verdict == verdict for row in self.rows)


def totals(rows: Iterable[Row]) -> list[Total]:
    found: dict[str, Total] = {}
    for row in sorted(rows, key=lambda row: not row.baseline):
        found.setdefault(row.label, Total(row.label, [])).rows.append(row)
    return list(found.values())


def baseline_folder(path: Path) -> Path:
    """Where the jobs of another batch, or of an earlier version, are."""
    for folder in (path / JOBS, path):
        if any(folder.glob(f"*/*/{NAME}")):
            return folder.resolve()
    raise InputError(f"--baseline {path} holds no results. Give the --out of an earlier batch.")


def compare(
    folder: BatchFolder, jobs: Sequence[Job], reasons: Mapping[Job, str], baseline: Path | None
) -> list[Row]:
    """`reasons` has an entry for each job that has ended, which is empty if it is done."""
    groups: dict[Path, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.recording, []).append(job)
    earlier, rows = baseline or folder.previous_version(), []
    for group in groups.values():
        before = _earlier_rows(earlier, group, every=baseline is not None) if earlier else {}
        now = [_row(folder, job, reasons.get(job)) for job in group]
        paths = {row: _measure(row) for row in (*before.values(), *now) if row.folder}
        for row in now:
            first = next(iter(before.values()), now[0])
            reference = before.get(row.job.settings.folder, first)
            if reference is not row and row in paths and reference in paths:
                _set_against(row, reference, paths[row], paths[reference])
        rows += [*before.values(), *now]
    return rows


def _row(folder: BatchFolder, job: Job, reason: str | None) -> Row:
    row = Row(job, job.settings.name, code_version())
    if reason is None:
        row.status, row.reason = NOT_RUN, "the batch was stopped. Run it again to go on."
    elif reason:
        row.status, row.reason, row.failure = FAILED, reason, folder.failure_of(job)
    else:
        row.folder = folder.of(job)
    return row


def _earlier_rows(root: Path, jobs: Sequence[Job], every: bool) -> dict[str, Row]:
    """By their settings' folder. With `every`, also for settings that this batch has not."""
    names = {job.settings.folder: job.settings.name for job in jobs}
    job, present, rows = jobs[0], Present(), {}
    others = sorted(path.name for path in (root / job.place.parent).glob("*")) if every else []
    for name in dict.fromkeys([*names, *others]):
        folder = root / job.place.parent / name
        if (record := read_record(folder)) and _is_comparable(record, folder, present):
            words = names.get(name, record.settings)
            rows[name] = Row(job, words, record.code, folder=folder, baseline=True)
    return rows


def _is_comparable(record: Record, folder: Path, present: Present) -> bool:
    same = present.matches(record.recording, record.inputs[record.recording])
    return same and record.is_whole(folder)


def _measure(row: Row) -> NDArray[np.float64]:
    """Fills in the figures from the files that `replay` wrote. Returns rows of time, x, y, z."""
    assert row.folder
    try:
        summary = json.loads((row.folder / "summary.json").read_bytes())
        lines = (row.folder / "trajectory.tum").read_text().splitlines()
        path = np.loadtxt(lines, usecols=range(4), ndmin=2) if lines else np.empty((0, 4))
        row.pipeline, row.warnings = summary["pipeline"], summary["damage"] + summary["problems"]
        figures = {name: summary.get(name) for name in _COPIED}
        figures |= {f"step_{name}_ms": value for name, value in summary["step_ms"].items()}
        figures |= {"rejected": sum(summary["rejected"].values()), "warnings": len(row.warnings)}
        if record := read_record(row.folder):
            figures["seconds"] = record.seconds
        if len(path):
            last = (row.folder / "covariance.csv").read_text().rstrip().rpartition("\n")[2]
            _, xx, _, _, yy, *_ = map(float, last.split(","))
            figures["end_sigma_m"] = round(max(xx + yy, 0.0) ** 0.5, 4)
            row.outline = path[np.linspace(0, len(path) - 1, OUTLINE_POINTS).astype(int), 1:3]
    except (OSError, ValueError, KeyError) as error:
        row.status = FAILED
        row.reason = f"its results cannot be read ({error}). Delete {row.folder}, and run again."
        return np.empty((0, 4))
    row.figures = {k: v for k, v in figures.items() if v is not None and np.isfinite(v)}
    return path


def _set_against(
    row: Row, reference: Row, path: NDArray[np.float64], other: NDArray[np.float64]
) -> None:
    row.reference = reference
    if "error_m" in row.figures and "error_m" in reference.figures:
        change = row.figures["error_m"] - reference.figures["error_m"]
        row.figures["error_change_m"] = round(change, 4)
    if not (len(path) and len(other)):
        return
    if not np.array_equal(path[:, 0], other[:, 0]):  # such as a laser's against a camera's
        path = path[(path[:, 0] >= other[0, 0]) & (path[:, 0] <= other[-1, 0])]
        other = np.column_stack([np.interp(path[:, 0], other[:, 0], axis) for axis in other.T])
    if len(path):
        apart = float(np.sqrt(((path - other)[:, 1:] ** 2).sum(axis=1).mean()))
        row.figures["apart_m"] = float(f"{apart:.4g}")  # so that 0 means the very same poses
