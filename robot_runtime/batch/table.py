"""The comparison as CSV, and for a terminal."""

import csv
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rich import box
from rich.table import Table
from rich.text import Text

from robot_runtime.batch.comparison import DONE, Row, Total, totals
from robot_runtime.batch.text import no_formula, plain


@dataclass(frozen=True)
class Column:
    key: str  # its name in the CSV file
    title: str
    form: str
    meaning: str

    def show(self, value: float | None) -> str:
        if value is None:
            return ""
        if self.key == "apart_m" and value < 0.0005:
            return "<0.001" if value else "same"
        return "0" if value == 0 and self.form[0] == "+" else format(value, self.form)


COLUMNS = {
    column.key: column
    for column in (
        Column("error_m", "error m", ".3f", "Position RMSE against ground truth, after alignment"),
        Column("error_change_m", "change m", "+.3f", "The error less that of the reference"),
        Column("refined_error_m", "refined m", ".3f", "The error of the smoothed path"),
        Column("wheels_error_m", "wheels m", ".3f", "The error of the wheels alone"),
        Column("nees", "NEES", ".2f", "1 is an honest covariance, and more is over-confident"),
        Column("apart_m", "apart m", ".3f", "RMS distance from the reference's path, unaligned"),
        Column("end_sigma_m", "end σ m", ".3f", "The uncertainty that the last position claims"),
        Column("frames", "frames", ",.0f", "Poses in the trajectory"),
        Column("landmarks", "landmarks", ",.0f", "Confirmed landmarks at the end"),
        Column("loop_closures", "loops", ",.0f", "Loop closures"),
        Column("relocalisations", "found again", ",.0f", "Relocalisations"),
        Column("rejected", "rejected", ",.0f", "Inputs that were skipped or weighed down"),
        Column("warnings", "warnings", ",.0f", "Damage to the recording, and a doubtful set-up"),
        Column("step_p50_ms", "step ms", ".2f", "The median step, with other jobs running"),
        Column("step_p99_ms", "p99 ms", ".2f", "99 % of the steps were quicker"),
        Column("step_max_ms", "longest ms", ".1f", "The longest step"),
        Column("seconds", "job s", ".1f", "The whole job, with its start"),
    )
}
_SCORED = ("error_m", "error_change_m", "refined_error_m", "nees", "apart_m")
_UNSCORED = ("apart_m", "end_sigma_m", "loop_closures", "rejected")
_STYLES = {-1: "green", 0: "", 1: "red"}


def as_csv(rows: Sequence[Row], folder: Path) -> str:
    """Every column is always there, and empty where a job has no such figure."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    before = ("recording", "settings", "status", "reason", "pipeline")
    writer.writerow([*before, *COLUMNS, "reference", "version", "path", "folder"])
    for row in rows:
        result = os.path.relpath(row.folder, folder) if row.folder else ""
        reference = row.reference.label if row.reference else ""
        head = (row.job.name, row.label, row.status, row.reason, row.pipeline)
        tail = (reference, row.version, str(row.job.recording), result)
        figures = (row.figures.get(key) for key in COLUMNS)
        writer.writerow([*map(no_formula, head), *figures, *map(no_formula, tail)])
    return text.getvalue()


def filled(rows: Sequence[Row], keys: Sequence[str]) -> list[Column]:
    """Those of the columns that any row has a figure for."""
    return [COLUMNS[key] for key in keys if any(key in row.figures for row in rows)]


def summary_cells(rows: Sequence[Row]) -> tuple[list[str], list[tuple[Total, list[str]]]]:
    """Titles, and a line for each of the settings. Columns that are empty are left out."""
    lines = [(total, _summary(total)) for total in totals(rows)]
    titles = [title for title in lines[0][1] if any(cells[title] for _, cells in lines)]
    return titles, [(total, [cells[title] for title in titles]) for total, cells in lines]


def _summary(total: Total) -> dict[str, str]:
    error, compared = COLUMNS["error_m"], bool(total.values("error_change_m"))
    return {
        "done": f"{total.done} of {len(total.rows)}",
        "median error m": error.show(total.median("error_m")),
        "worst error m": error.show(total.most("error_m")),
        "better": str(total.count(-1)) if compared else "",
        "worse": str(total.count(1)) if compared else "",
        "most apart m": COLUMNS["apart_m"].show(total.most("apart_m")),
        "median step ms": COLUMNS["step_p50_ms"].show(total.median("step_p50_ms")),
    }


def for_terminal(rows: Sequence[Row]) -> list[Table]:
    """The jobs and, where it says more than they do, the summary."""
    scored = any("error_m" in row.figures for row in rows)
    columns = filled(rows, [*(_SCORED if scored else _UNSCORED), "landmarks", "step_p50_ms"])
    titles, lines = summary_cells(rows)
    figures = [column.title for column in columns] or ["status"]
    jobs = _table(["recording", "settings"], figures)
    for row in rows:
        cells = [Text(column.show(row.figures.get(column.key))) for column in columns]
        for column, cell in zip(columns, cells, strict=True):
            cell.style = _STYLES[row.verdict] if column.key == "error_change_m" else ""
        if row.status != DONE:
            cells = [Text(row.status, "red")]
        jobs.add_row(Text(plain(row.job.name)), Text(plain(row.label)), *cells)
    if len(lines) == len(rows):
        return [jobs]
    summary = _table(["settings"], titles)
    for total, texts in lines:
        summary.add_row(Text(plain(total.label)), *map(Text, texts))
    return [jobs, summary]


def _table(names: Sequence[str], figures: Sequence[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in names:
        table.add_column(name, overflow="fold")
    for title in figures:  # a narrow terminal folds the names, and never cuts a number
        table.add_column("\n".join(title.rsplit(" ", 1)), justify="right", no_wrap=True)
    return table
