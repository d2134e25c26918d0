"""One self-contained page about a replay. Its text and tables need no script."""

import math
from typing import Any

import numpy as np

from robot_runtime.recording.offline import Result
from robot_runtime.recording.report.drawing import LOST_VARIANCE, MOST_EVENTS, map_data
from robot_runtime.recording.report.faults import GAP, FaultRun, is_routine
from robot_runtime.recording.report.integrity import integrity_card, verdict_figure
from robot_runtime.recording.report.markup import (
    Markup,
    card,
    figure,
    joined,
    note,
    row,
    table,
    tag,
)
from robot_runtime.recording.report.plots import NEES_LIMIT, Plots, residual_quantile
from robot_runtime.recording.scoring import Floats, evo_errors, normalised_squares, pose_errors
from robot_runtime.web.pages import build_page

LOOPS = ("loop_closure", "relocalisation")
LATE_TRUTH = 0.5  # s


def render_report(name: str, summary: dict[str, Any], result: Result, truth: Floats | None) -> str:
    return _Report(summary, result, truth).render(name)


def render_warnings(name: str, warnings: list[str]) -> str:
    """In place of a report that cannot be drawn."""
    parts = tag("title", name), tag("h1", name), *(tag("p", text) for text in warnings)
    return f'<!doctype html>\n<meta charset="utf-8">{joined(parts)}\n'


class _Report:
    """Builds the page's cards."""

    def __init__(self, summary: dict[str, Any], result: Result, truth: Floats | None) -> None:
        self._summary, self._result, self._truth = summary, result, truth
        times = result.poses[:, 0] if len(result.poses) else np.zeros(1)
        self._start, self._end = float(times[0]), float(times[-1])
        self._plots, self._statistics = Plots(self._start, self._end), result.statistics
        self._runs = self._statistics.faults.runs() if self._statistics else []
        if self._statistics and len(self._statistics.bins):
            self._plots.add_statistics(self._statistics)

    def render(self, name: str) -> str:
        drawn = map_data(self._result, self._truth, self._start)
        shown, total = len(drawn["landmarks"]), len(self._result.map.ids)
        sections = [
            tag("header", tag("h1", name), *self._overview()),
            tag("section", class_="map"),
            note(f"{shown} of the {total} landmarks are drawn.") if shown < total else None,
            *(self._errors(self._truth) if self._truth is not None else ()),
            integrity_card(self._result, self._start),
            self._faults(),
            self._events(),
            self._residuals(),
            self._lifetimes(),
            self._timing(),
            card("Summary", tag("table", tag("tbody", *self._summary_rows()))),
        ]
        marks = [
            (round(event.time - self._start, 2), "loop" if event.kind in LOOPS else "warn")
            for event in self._result.events[:MOST_EVENTS]
        ]
        data = {**drawn, "plots": self._plots.by_name, "marks": marks if len(marks) < 60 else []}
        return build_page("report", name, joined(sections), data).html

    def _overview(self) -> list[Markup]:
        summary, steps = self._summary, self._summary["step_ms"]
        known = self._result.poses[self._result.covariances[:, 0, 0] < LOST_VARIANCE, 1:4]
        driven = np.linalg.norm(
            np.diff(known[:: 5 if len(known) > 50 else 1], axis=0), axis=1
        ).sum()
        unit = "units" if summary["scale_free"] else "m"
        facts = f"{summary['frames']} frames, {self._end - self._start:.0f} s, {driven:.0f} {unit}"
        figures = [verdict_figure(self._result)]
        if "error_m" in summary:
            wheels = summary.get("wheels_error_m")
            beside = "" if wheels is None else f"wheels {wheels:.3f} m"
            figures.append(figure("Error, RMS", f"{summary['error_m']:.3f} m", beside))
        if "refined_error_m" in summary:
            figures.append(figure("Refined error", f"{summary['refined_error_m']:.3f} m"))
        if (nees := summary.get("nees")) is not None:
            tone = "warn" if nees > NEES_LIMIT else ""
            figures.append(figure("NEES", f"{nees:.2f}", "1 is honest", tone))
        faults = sum(count for kind, count in summary["rejected"].items() if not is_routine(kind))
        gaps = sum(run.count for run in self._runs if run.kind.endswith(f".{GAP}"))
        figures += [
            figure("Landmarks", str(summary["landmarks"])),
            figure("Loop closures", str(summary["loop_closures"])),
            figure("Step, median", f"{steps['p50']:.2f} ms", f"p99 {steps['p99']:.2f} ms"),
            figure("Input faults", str(faults + gaps), "", "warn" if faults + gaps else ""),
        ]
        raised = self._statistics.problems if self._statistics else {}
        warnings = summary["damage"] + [
            f"At {self._since(raised[text]):.1f} s: {text}" if text in raised else text
            for text in summary["problems"]
        ]
        return [
            note(f"{summary['pipeline']}: {facts}"),
            *(tag("p", text, class_="notice warn") for text in warnings),
            tag("div", *figures, class_="figures"),
        ]

    def _errors(self, truth: Floats) -> list[Markup]:
        track, covariances = self._result.in_metres(truth)
        covered, errors = pose_errors(track, truth)
        sigmas = np.sqrt(covariances[covered].diagonal(axis1=1, axis2=2).clip(0))
        nees = normalised_squares(errors, covariances[covered])
        self._plots.add_errors(track[covered, 0], errors, sigmas, nees)
        inside = (np.abs(errors) <= 3 * sigmas).mean(axis=0)
        titles = zip(("x", "y", "heading"), ("x, m", "y, m", "Heading, °"), inside, strict=True)
        charts = [
            self._chart(name, f"{title}: {share:.1%} within 3σ") for name, title, share in titles
        ]
        charts.append(
            self._chart("nees", f"NEES: {(nees <= NEES_LIMIT).mean():.1%} under the limit")
        )
        fitted = "only the scale" if self._summary["scale_free"] else "nothing"
        method = note(
            f"These are in the frame of the first true pose, with {fitted} fitted. NEES is per "
            f"degree of freedom: if honest, its mean is 1, with 95 % under {NEES_LIMIT:.1f}."
        )
        pair, caveats = tag("div", *charts, class_="pair"), self._caveats(truth, int(covered.sum()))
        return [card("Errors", *caveats, pair, method, *self._as_evo(truth))]

    def _caveats(self, truth: Floats, covered: int) -> list[Markup]:
        caveats, frames = [], len(self._result.poses)
        if covered < 0.9 * frames:
            caveats.append(f"The ground truth covers only {covered} of the {frames} frames.")
        if (late := truth[0, 0] - self._start) > LATE_TRUTH:
            caveats.append(
                f"The ground truth begins {late:.1f} s into the run. If the robot had moved by "
                "then, these charts and NEES mean nothing: trust only the aligned errors, or give "
                "a truth that begins with the run."
            )
        return [tag("p", text, class_="notice warn") for text in caveats]

    def _as_evo(self, truth: Floats) -> list[Markup]:
        result, rows = self._result, []
        tracks = {"trajectory.tum": result.poses}
        if result.refined is not None:
            tracks["refined.tum"] = result.refined.poses
        for name, poses in tracks.items():
            if len(errors := evo_errors(poses, truth, result.status.scale_free)):
                rms = np.sqrt(np.mean(errors**2))
                values = rms, errors.mean(), np.median(errors), errors.std(), errors.max()
                rows.append(row(name, *(f"{value:.4f}" for value in values), str(len(errors))))
        command = "evo_ape tum TRUTH FILE --align" + " --correct_scale" * result.status.scale_free
        method = note(
            "As ", tag("code", command), " gives them, from stamps that pair within 10 ms. The "
            "error at the top takes every frame, with the truth interpolated.",
        )  # fmt: skip
        headings = "File", "RMSE", "Mean", "Median", "Std", "Max", "Pairs"
        return [
            tag("h3", "Position error after alignment, m"),
            table(headings, rows),
            method,
        ] * bool(rows)

    def _faults(self) -> Markup:
        faults = [run for run in self._runs if not is_routine(run.kind)]
        routine = [run for run in self._runs if is_routine(run.kind)]
        label = f"{sum(run.count for run in routine)} outliers and other routine rejections"
        return card(
            "Input faults",
            self._run_table(faults)
            if faults
            else note("None." if self._statistics else "Not noted."),
            tag("details", tag("summary", label), self._run_table(routine)) if routine else None,
        )

    def _run_table(self, runs: list[FaultRun]) -> Markup:
        rows = []
        for run in runs:
            first, last = self._since(run.first), self._since(run.last)
            span = f"{first:.2f} to {last:.2f} s" if last - first >= 0.005 else f"{first:.2f} s"
            stamp = f"{run.first:.3f}" if math.isfinite(run.first) else "at the start"
            rows.append(row(span, stamp, run.kind, str(run.count), data_time=f"{first:.3f}"))
        return table(("Time", "Stamp", "Kind", "Count"), rows)

    def _events(self) -> Markup:
        events, unit = self._result.events, "units" if self._summary["scale_free"] else "m"
        rows = [
            row(
                f"{self._since(event.time):.2f} s",
                f"{event.time:.3f}",
                event.kind.replace("_", " "),
                f"{math.hypot(*event.jump):.3f} {unit}, {math.degrees(event.turn):.2f}°",
                data_time=f"{self._since(event.time):.3f}",
            )
            for event in events[:MOST_EVENTS]
        ]
        return card(
            "Loops and other events",
            table(("Time", "Stamp", "Kind", "The pose moved"), rows) if rows else note("None."),
            note(f"The first {len(rows)} of {len(events)}.") if len(rows) < len(events) else None,
        )

    def _residuals(self) -> Markup:
        if not self._statistics or "residuals" not in self._plots.by_name:
            return card("Residuals", note("No observation was matched to a landmark."))
        median, most = (residual_quantile(self._statistics, share) for share in (0.5, 0.95))
        charts = (
            self._chart("residuals", "RMS by frame, °"),
            self._chart(
                "residual_sizes", f"Sizes, %: median {median:.3f}°, 95 % under {most:.3f}°"
            ),
        )
        method = note("A residual is the angle between a matched observation and its prediction.")
        pair = tag("div", *charts, class_="pair")
        return card("Residuals", pair, self._chart("sightings", "Observations a frame"), method)

    def _lifetimes(self) -> Markup:
        if not self._statistics or "lifetimes" not in self._plots.by_name:
            return card("Landmark lifetimes", note("No landmark was followed."))
        lifetimes = self._statistics.lifetimes
        first, last, frames = lifetimes.stretches.T
        usual = f"median {np.median(last - first):.1f} s, {np.median(frames):.0f} frames"
        charts = (
            self._chart("lifetimes", "When each was matched", "chart tall"),
            self._chart("lifetime_lengths", f"Lengths, %: {usual}", "chart tall"),
        )
        sampled = f" One landmark in {lifetimes.one_in} is shown." * (lifetimes.one_in > 1)
        method = f"A row is a landmark. A lifetime ends after {lifetimes.pause:g} s unmatched."
        return card("Landmark lifetimes", tag("div", *charts, class_="pair"), note(method, sampled))

    def _timing(self) -> Markup:
        title = "Step, ms: median {p50:.2f}, p99 {p99:.2f}, longest {max:.2f}"
        chart = self._chart("steps", title.format(**self._summary["step_ms"]))
        return card("Timing", chart, note("From decoded input to pose, where it was replayed."))

    def _chart(self, name: str, title: str, classes: str = "chart") -> Markup:
        canvas = tag("div", class_=classes, data_plot=name) if name in self._plots.by_name else None
        return tag("div", tag("h3", title), canvas)

    def _summary_rows(self) -> list[Markup]:
        return [
            tag("tr", tag("th", key), tag("td", _text(value)))
            for key, value in self._summary.items()
            if key not in ("version", "events")
        ]

    def _since(self, stamp: float) -> float:
        return stamp - self._start if math.isfinite(stamp) else 0.0


def _text(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key} {'unknown' if inner is None else inner}" for key, inner in value.items()]
    return "; ".join(value) or "none" if isinstance(value, list) else str(value)
