"""The comparison as one page, with no script and nothing to fetch."""

import html
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from robot_runtime.batch.comparison import DONE, FAILED, NOT_RUN, NOTABLE_SHARE, Row, totals
from robot_runtime.batch.folder import TABLE
from robot_runtime.batch.inputs import code_version
from robot_runtime.batch.table import COLUMNS, Column, filled, summary_cells
from robot_runtime.batch.text import plain

COLOURS = ("#2f7de1", "#e8830c", "#1fa187", "#c951b5", "#b5a000", "#8466e8", "#d9534f", "#22a7c9")
GREYS = ("#8a919c", "#b0a290", "#90a8a0")  # for the baseline
_LEFT_TO_THE_CSV = ("wheels_error_m", "warnings", "step_max_ms", "seconds")
_VERDICTS = {-1: "better", 0: "", 1: "worse"}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
STYLE = """
:root { color-scheme: light dark; --back: #f4f5f7; --card: #fff; --ink: #1c2330; --faint: #626b7a;
  --line: #e1e4ea; --link: #1560c0; --good: #12763c; --bad: #bb2124; --warn: #8f5c00 }
@media (prefers-color-scheme: dark) { :root { --back: #12161c; --card: #1b212a; --ink: #e4e8ee;
  --faint: #98a2b1; --line: #2e3642; --link: #7db4ff; --good: #56d187; --bad: #ff8585;
  --warn: #e9b552 } }
body { font: 14px/1.45 system-ui, sans-serif; background: var(--back); color: var(--ink);
  max-width: 92em; margin: 0 auto; padding: 1.5em }
h1 { font-size: 1.6em; margin: 0 } h2 { font-size: 1.1em; margin: 1.8em 0 .5em }
h1, p, .name, .reason, .recording, details { overflow-wrap: anywhere }
p { color: var(--faint); margin: .4em 0 } a { color: var(--link); text-decoration: none }
a:hover { text-decoration: underline }
.card { background: var(--card); border: 1px solid var(--line); border-radius: 8px;
  overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .4em .7em; text-align: right; vertical-align: top }
td { white-space: nowrap } tbody { border-top: 1px solid var(--line) }
thead th { color: var(--faint); font-size: .86em; font-weight: 600; vertical-align: bottom }
tr:hover > td { background: var(--back) } .rest td { padding: 0; background: none !important }
.name, .reason, .recording { text-align: left; white-space: normal }
.name { min-width: 13em; width: 24%; padding-left: 1.9em }
.recording { width: 12em; min-width: 9em; font-weight: 600 }
.reason div { max-width: max(20em, 100vw - 34em) }
.job { height: 1px } small { display: block; color: var(--faint); font-weight: 400 }
svg { display: block; width: 10em; height: 6.5em; margin: .3em 0 }
polyline { fill: none; stroke-width: 1.3; vector-effect: non-scaling-stroke; opacity: .85 }
.before polyline { stroke-width: 4; opacity: .45 }
i { float: left; margin: .4em 0 0 -1.2em; width: .7em; height: .7em; border-radius: 50% }
.bar { display: block; height: 3px; border-radius: 2px; margin-left: auto }
.better { color: var(--good) } .worse, .failed { color: var(--bad) }
.better, .worse, .best { font-weight: 650 }
details { color: var(--warn); font-size: .9em } summary { cursor: pointer }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.2em; color: var(--faint) }
dl { font-size: .9em; margin-top: 1.5em } dt { font-weight: 600 } dd { margin: 0 }
"""


def render_page(rows: Sequence[Row], folder: Path) -> str:
    """Links are relative to `folder`, so that it can be moved or served as a whole."""
    greys, bright = itertools.cycle(GREYS), itertools.cycle(COLOURS)
    colours = {t.label: next(greys if t.rows[0].baseline else bright) for t in totals(rows)}
    columns = filled(rows, [key for key in COLUMNS if key not in _LEFT_TO_THE_CSV])
    titles = "".join(f'<th title="{_text(c.meaning)}">{c.title}</th>' for c in columns)
    groups = "".join(
        _recording(list(group), columns, colours, folder)
        for _, group in itertools.groupby(rows, lambda row: row.job.recording)
    )
    meanings = "".join(f"<dt>{c.title}</dt><dd>{_text(c.meaning)}</dd>" for c in columns)
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Batch {_text(folder.name)}</title><style>{STYLE}</style>"
        f"<h1>Batch {_text(folder.name)}</h1>{_introduction(rows)}"
        f"<h2>Settings</h2>{_summary(rows, colours)}{_rule(rows)}"
        '<h2>Recordings</h2><div class="card"><table id="jobs"><thead><tr>'
        '<th class="recording">recording</th><th class="name">settings, and their report</th>'
        f"{titles or '<th></th>'}</tr></thead>{groups}</table></div><dl>{meanings}</dl></html>\n"
    )


def _text(text: str) -> str:
    return html.escape(plain(text))


def _link(file: Path, folder: Path, text: str) -> str:
    address = quote(os.fsencode(os.path.relpath(file, folder)))
    return f'<a href="{address}">{_text(text)}</a>'


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _introduction(rows: Sequence[Row]) -> str:
    now = [row for row in rows if not row.baseline]
    recordings = _counted(len({row.job.recording for row in now}), "recording")
    parts = [f"{_counted(len(now), 'job')} on {recordings}"]
    for status in (FAILED, NOT_RUN):
        if count := sum(row.status == status for row in now):
            parts.append(f'<b class="failed">{count} {status}</b>')
    parts.append(f"robot-runtime {_text(code_version())}")
    if before := sorted({row.version for row in rows if row.baseline}):
        parts.append(f"before: {_text(', '.join(before))}")
    parts.append(f'<a href="{TABLE}">{TABLE}</a>')
    settings = [row.job.settings for row in now]
    shared = [each for each in settings[0].overrides if all(each in s.overrides for s in settings)]
    if (config := settings[0].config) and all(each.config == config for each in settings):
        shared.insert(0, str(config))
    common = f"<p>Every job has {_text(', '.join(shared))}</p>" if shared else ""
    return f"<p>{' · '.join(parts)}</p>{common}"


def _rule(rows: Sequence[Row]) -> str:
    if not any(row.reference for row in rows):
        return ""
    reference = "its recording with the first settings"
    if any(row.baseline for row in rows):
        reference = "the same job before, or else its recording's first row"
    notable = f" Better and worse count errors that differ from it by over {NOTABLE_SHARE:.0%}."
    scored = any("error_change_m" in row.figures for row in rows)
    return f"<p>A job's reference is {reference}.{notable * scored}</p>"


def _dot(colour: str) -> str:
    return f'<i style="background:{colour}"></i>'


def _summary(rows: Sequence[Row], colours: dict[str, str]) -> str:
    titles, lines = summary_cells(rows)
    body = ""
    for total, cells in lines:
        body += f'<tr><td class="name">{_dot(colours[total.label])}{_text(total.label)}</td>'
        for title, cell in zip(titles, cells, strict=True):
            kind = title if title in ("better", "worse") and cell != "0" else ""
            kind = "failed" if title == "done" and total.done < len(total.rows) else kind
            body += f'<td class="{kind}">{_text(cell)}</td>'
        body += "</tr>"
    head = "".join(f"<th>{title}</th>" for title in titles)
    return (
        '<div class="card"><table id="settings"><thead><tr><th class="name">settings</th>'
        f"{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _recording(
    rows: list[Row], columns: list[Column], colours: dict[str, str], folder: Path
) -> str:
    job, width = rows[0].job, max(len(columns), 1)
    pipelines = ", ".join(dict.fromkeys(row.pipeline for row in rows if row.pipeline))
    opening = (
        f'<th class="recording" rowspan="{len(rows) + 1}" title="{_text(str(job.recording))}">'
        f"{_text(job.name)}<small>{_text(pipelines)}</small>{_paths(rows, colours)}</th>"
    )
    errors = [row.figures["error_m"] for row in rows if "error_m" in row.figures]
    lines: list[str] = []
    for row in rows:
        colour = colours[row.label]
        if row.status == DONE and row.folder:
            name = _link(row.folder / "report.html", folder, row.label) + _warnings(row)
            cells = "".join(_cell(row, column, errors, colour) for column in columns)
        else:
            name = _text(row.label)
            status = _link(row.failure, folder, row.status) if row.failure else row.status
            said = f"<div><b>{status}</b>: {_text(row.reason)}</div>"
            cells = f'<td class="reason failed" colspan="{width}">{said}</td>'
        name = f'<td class="name">{_dot(colour)}{name}</td>'
        lines.append(f'<tr class="job">{"" if lines else opening}{name}{cells}</tr>')
    # The last row takes up the height that the drawing has beyond the jobs.
    return f'<tbody>{"".join(lines)}<tr class="rest"><td colspan="{width + 1}"></td></tr></tbody>'


def _warnings(row: Row) -> str:
    if not row.warnings:
        return ""
    lines = "".join(f"<div>{_text(line)}</div>" for line in row.warnings)
    return f"<details><summary>{_counted(len(row.warnings), 'warning')}</summary>{lines}</details>"


def _cell(row: Row, column: Column, errors: list[float], colour: str) -> str:
    value, kind, bar = row.figures.get(column.key), "", ""
    if column.key == "error_change_m":
        kind = _VERDICTS[row.verdict]
    elif column.key == "error_m" and value is not None and len(set(errors)) > 1:
        kind = "best" if value == min(errors) else ""
        width = f"width:{100 * value / max(errors):.0f}%"
        bar = f'<span class="bar" style="{width};background:{colour}"></span>'
    return f'<td class="{kind}">{_text(column.show(value))}{bar}</td>'


def _paths(rows: list[Row], colours: dict[str, str]) -> str:
    """From above, in the map frame. With no ground truth, this is where a bad run shows."""
    drawn = [
        (row, row.outline * [1, -1])
        for row in rows
        if row.outline is not None and np.isfinite(row.outline).all()
    ]
    if not drawn:
        return ""
    points = np.vstack([outline for _, outline in drawn])
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    scale, shapes = 400 / max(extent.max(), 0.1), ""
    for row, outline in drawn:
        spots = " ".join(f"{x:.0f},{y:.0f}" for x, y in (outline - low) * scale)
        line = f'<polyline stroke="{colours[row.label]}" points="{spots}"/>'
        shapes += f'<g class="before">{line}</g>' if row.baseline else line
    width, height = extent * scale + 20
    return (
        '<svg role="img" preserveAspectRatio="xMinYMid" '
        f'viewBox="-10 -10 {width:.0f} {height:.0f}">'
        f"<title>The paths, over {extent[0]:.1f} by {extent[1]:.1f} m</title>{shapes}</svg>"
    )
