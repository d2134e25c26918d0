"""One self-contained page about a replay: the map, the paths and the figures."""

from html import escape
from typing import Any

import numpy as np

from robot_runtime.recording.offline import Result
from robot_runtime.recording.scoring import Floats, alignment

MOST_POINTS = 4000
STYLE = """
body { font: 15px system-ui, sans-serif; margin: 2em auto; max-width: 60em; color: #222 }
svg { width: 100%; max-height: 70vh; background: #fafafa; border: 1px solid #ddd }
polyline, ellipse, line { fill: none; vector-effect: non-scaling-stroke; stroke-width: 1.5 }
polyline, ellipse, line { stroke: currentColor } circle { fill: currentColor }
.estimate { color: #0b62c4 } .wheels { color: #c77700 } .truth { color: #777 }
.landmarks { color: #b3202c } ellipse { stroke-width: 0.7 } .truth polyline { stroke-width: 4 }
.truth polyline { opacity: 0.35 } .refined { color: #14853b } span { margin-right: 1.5em }
th { text-align: left; padding-right: 2em; font-weight: 500 }
"""


def render_report(name: str, summary: dict[str, Any], result: Result, truth: Floats | None) -> str:
    paths = {"wheels": result.wheels[:, 1:]} if len(result.wheels) else {}
    paths["estimate"] = result.poses[:, 1:3]
    if result.refined is not None:
        paths["refined"] = result.refined.poses[:, 1:3]
    if truth is not None:
        rotation, shift = alignment(result.track, truth)
        paths = {"truth": (truth[:, 1:3] - shift) @ rotation, **paths}
    legend = "".join(f'<span class="{kind}">━ {kind}</span>' for kind in paths)
    figures = "".join(
        f"<tr><th>{escape(key)}</th><td>{escape(_text(value))}</td></tr>"
        for key, value in summary.items()
        if key not in ("version", "events")
    )
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(name)}</title>'
        f"<style>{STYLE}</style><h1>{escape(name)}</h1>{_drawing(paths, result)}"
        f'<p>{legend}<span class="landmarks">● landmarks, with 2σ</span></p>'
        f"<table>{figures}</table></html>\n"
    )


def _text(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key} {inner}" for key, inner in value.items()]
    return "; ".join(value) or "none" if isinstance(value, list) else str(value)


def _drawing(paths: dict[str, Floats], result: Result) -> str:
    points = result.map.positions[:, :2]
    everything = np.vstack([np.zeros(2), points, *paths.values()])
    low, high = everything.min(axis=0) - 1, everything.max(axis=0) + 1
    width, height = high - low
    shapes = []
    for kind, path in paths.items():
        thinned = " ".join(f"{x:.3f},{y:.3f}" for x, y in path[:: len(path) // MOST_POINTS + 1])
        shapes.append(f'<g class="{kind}"><polyline points="{thinned}"/></g>')
    for (x, y), covariance in zip(points, result.map.covariances[:, :2, :2], strict=True):
        variances, axes = np.linalg.eigh(covariance)
        short, long = 2 * np.sqrt(variances.clip(0))
        turn = np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))
        shapes.append(
            f'<g class="landmarks" transform="translate({x:.3f} {y:.3f}) rotate({turn:.1f})">'
            f'<circle r="{width / 400:.3f}"/><ellipse rx="{long:.3f}" ry="{short:.3f}"/></g>'
        )
    bar, size = 10 ** np.floor(np.log10(width / 2)), max(width, height) / 50
    left, bottom = low[0] + size, -low[1] - size / 2
    return (
        f'<svg role="img" aria-label="map" viewBox="{low[0]:.3f} {-high[1]:.3f} {width:.3f} '
        f'{height:.3f}"><g transform="scale(1 -1)">{"".join(shapes)}</g>'
        f'<line x1="{left:.3f}" x2="{left + bar:.3f}" y1="{bottom:.3f}" y2="{bottom:.3f}"/>'
        f'<text x="{left + bar + size / 2:.3f}" y="{bottom:.3f}" font-size="{size:.3f}">'
        f"{bar:g} m</text></svg>"
    )
