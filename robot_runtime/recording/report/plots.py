"""The report's charts, as static/chart.js takes them."""

import math
from typing import Any

import numpy as np

from robot_runtime.recording.report import replay_statistics as columns
from robot_runtime.recording.report.lifetimes import Lifetimes
from robot_runtime.recording.report.replay_statistics import RESIDUAL_STEP_DEG, ReplayStatistics
from robot_runtime.recording.scoring import Floats
from robot_runtime.web.shapes import LARGEST, rounded

MOST_POINTS = 900
BARS = 40
NEES_LIMIT = 7.815 / 3  # 95 % of an honest estimator's values lie below, with three degrees

Plot = dict[str, Any]


class Plots:
    """The charts by name. Times are counted from `start`."""

    def __init__(self, start: float, end: float) -> None:
        self.by_name: dict[str, Plot] = {}
        self._start, self._span = start, max(end - start, 1e-3)

    def add_errors(self, times: Floats, errors: Floats, sigmas: Floats, nees: Floats) -> None:
        for axis, (name, unit) in enumerate((("x", " m"), ("y", " m"), ("heading", "°"))):
            factor = math.degrees(1) if name == "heading" else 1.0
            error, bound = factor * errors[:, axis], 3 * factor * sigmas[:, axis]
            shown = _peaks(np.abs(error))
            usual = bound[bound < 30 * np.median(bound)]  # a lost robot's would flatten the rest
            reach = max(_top(np.abs(error), 0.98), _top(usual, 0.98))
            band = self._series("band", "ellipse", "3σ", times[shown], bound[shown])
            line = self._series("line", "estimate", "error", times[shown], error[shown])
            self._timed(name, (-reach, reach), unit, band, line)
        shown = _peaks(nees)
        line = self._series("line", "estimate", "", times[shown], nees[shown])
        self._timed("nees", (0, max(_top(nees[shown], 0.98), 1.2 * NEES_LIMIT)), "", line)
        self.by_name["nees"]["levels"] = [1, NEES_LIMIT]

    def add_statistics(self, statistics: ReplayStatistics) -> None:
        bins = statistics.bins.T
        times = bins[columns.TIME] / bins[columns.FRAMES]
        mean, longest = bins[columns.STEP] / bins[columns.FRAMES], bins[columns.LONGEST_STEP]
        steps = [self._series("area", "estimate", "mean", times, mean)]
        if bins[columns.FRAMES].max() > 1:
            steps.insert(0, self._series("line", "faint", "longest", times, longest, thin=True))
        self._timed("steps", (0, _top(longest, 0.99)), " ms", *steps)
        if bins[columns.SEEN].any():
            counts = _ratio(bins[columns.MATCHES : columns.REJECTS + 1], bins[columns.SEEN])
            lines = (
                self._series("line", name, name, times, count)
                for name, count in zip(("matched", "new", "rejected"), counts, strict=True)
            )
            self._timed("sightings", (0, _top(counts.ravel(), 1.0)), "", *lines)
        if statistics.residuals.any():
            rms = np.sqrt(_ratio(bins[columns.SQUARES], bins[columns.RESIDUALS]))
            line = self._series("area", "estimate", "", times, rms)
            self._timed("residuals", (0, _top(rms, 0.99)), "°", line)
            sizes = (np.arange(len(statistics.residuals)) + 0.5) * RESIDUAL_STEP_DEG
            whole_bins = math.ceil(residual_quantile(statistics, 0.99) / RESIDUAL_STEP_DEG / BARS)
            top = whole_bins * BARS * RESIDUAL_STEP_DEG
            self._histogram("residual_sizes", sizes, top, "°", statistics.residuals)
        if len(statistics.lifetimes.ids):
            self._add_lifetimes(statistics.lifetimes)

    def _add_lifetimes(self, lifetimes: Lifetimes) -> None:
        first, last, _ = lifetimes.stretches.T
        _, births, owners = np.unique(lifetimes.ids, return_index=True, return_inverse=True)
        ranks = np.argsort(np.argsort(first[births], kind="stable"))
        rows = ranks[owners] + 0.5
        spans = np.column_stack([first - self._start, rows, last - self._start]).round(2)
        is_first = first == first[births][owners]
        series = (
            {"kind": "spans", "colour": colour, "label": label, "points": spans[chosen].tolist()}
            for colour, label, chosen in (
                ("estimate", "first", is_first),
                ("loop", "again", ~is_first),
            )
        )
        self._timed("lifetimes", (0, len(ranks)), "", *series)
        self.by_name["lifetimes"]["bare"] = lifetimes.one_in > 1  # the count is only a sample's
        lengths = last - first
        self._histogram("lifetime_lengths", lengths, _top(lengths, 0.99), " s")

    def _series(
        self, kind: str, colour: str, label: str, times: Floats, values: Floats, thin: bool = False
    ) -> Plot:
        sound = np.abs(values) < LARGEST
        stamps, numbers = (
            (times - self._start).round(2).tolist(),
            rounded(np.where(sound, values, 0), 3),
        )
        pauses = np.diff(times, prepend=times[0])
        is_gap = pauses > max(8 * float(np.median(pauses)), self._span / 100, 1.0)
        points: list[tuple[float, float | None]] = []
        for stamp, number, is_sound, gap in zip(stamps, numbers, sound, is_gap, strict=True):
            points += [(stamp, None)] * int(gap) + [(stamp, number if is_sound else None)]
        return {"kind": kind, "colour": colour, "label": label, "points": points, "thin": thin}

    def _timed(self, name: str, limits: tuple[float, float], unit: str, *series: Plot) -> None:
        axes = {"x": (0, self._span), "y": limits, "unit": (" s", unit)}
        self.by_name[name] = {**axes, "timed": True, "series": series}

    def _histogram(
        self, name: str, values: Any, top: float, unit: str, weights: Any = None
    ) -> None:
        counts, edges = np.histogram(values, BARS, (0, top), weights=weights)
        shares = 100 * counts / (len(values) if weights is None else weights.sum())
        points = rounded(np.column_stack([(edges[1:] + edges[:-1]) / 2, shares]))
        bars = {"kind": "bars", "colour": "estimate", "points": points, "size": top / BARS}
        axes = {"x": (0, top), "y": (0, _top(shares, 1.0)), "unit": (unit, " %")}
        self.by_name[name] = {**axes, "series": [bars]}


def residual_quantile(statistics: ReplayStatistics, share: float) -> float:
    """In degrees."""
    total = np.cumsum(statistics.residuals)
    return float(np.searchsorted(total, share * total[-1]) + 0.5) * RESIDUAL_STEP_DEG


def _peaks(sizes: Floats) -> Any:
    """The index of the largest in each stretch, so that thinning hides no spike."""
    stride = math.ceil(len(sizes) / MOST_POINTS)
    padded = np.append(np.nan_to_num(sizes), np.full(-len(sizes) % stride, -1.0))
    return padded.reshape(-1, stride).argmax(axis=1) + np.arange(0, len(sizes), stride)


def _ratio(sums: Floats, counts: Floats) -> Floats:
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _top(values: Floats, share: float) -> float:
    """Of an axis: all values fit, unless a few would flatten that share of them."""
    values = values[np.abs(values) < LARGEST]
    if not len(values):
        return 1.0
    return max(1.08 * min(float(values.max()), 2 * float(np.quantile(values, share))), 1e-3)
