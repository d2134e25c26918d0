"""The files that `replay` writes."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from robot_runtime.configuration.loader import as_table
from robot_runtime.errors import InputError
from robot_runtime.recording.maps.replay_map import write_map
from robot_runtime.recording.offline import Result
from robot_runtime.recording.report.page import render_report, render_warnings
from robot_runtime.recording.scoring import coverage, read_truth
from robot_runtime.recording.source import Recording
from robot_runtime.telemetry.codec import event_body

VERSION = 1
MOST_EVENTS = 1000
REFINED_TRACK, REFINED_LANDMARKS = "refined.tum", "refined_landmarks.csv"


def prepare_folder(folder: Path) -> None:
    """Called before the work, so that a bad --out does not waste it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {folder}: {error.strerror}. Choose another.") from error


def write_results(folder: Path, name: str, recording: Recording, result: Result) -> dict[str, Any]:
    """Returns the summary."""
    status, damage = result.status, list(recording.damage)
    damage += write_map(folder, recording.configuration, result.saved, result.grid)
    summary: dict[str, Any] = {
        "version": VERSION,
        "pipeline": recording.configuration.pipeline,
        "frames": status.frames,
        "landmarks": status.landmarks,
        "loop_closures": status.loop_closures,
        "relocalisations": status.relocalisations,
        "step_ms": result.step_ms,
        "rejected": status.rejected,
        "calibration": {
            key: value and round(value, 4) for key, value in status.calibration.items()
        },
        "event_counts": Counter(event.kind for event in result.events),
        "events": [event_body(event) for event in result.events[:MOST_EVENTS]],
        "damage": damage,
        "problems": list(status.past_problems),
        "integrity": status.verdict,
        "state_counts": Counter(result.states),
        "scale_free": status.scale_free,
    }
    if result.refined is not None and result.refined.warning:
        summary["problems"].append(result.refined.warning)
    truth = None
    try:
        if recording.truth is not None:
            truth = read_truth(recording.truth)
            summary |= result.score(truth)
            recording.account.unused += coverage(result.poses[:, 0], truth)
    except InputError as error:  # the poses are good whatever the state of the truth
        truth = None
        damage.append(f"not scored: {error}")
    except np.linalg.LinAlgError:
        truth = None
        damage.append("not scored: a pose or a covariance is not sound. Please report this")

    summary |= recording.account.as_table()
    report = _report(name, summary, result, truth)
    times, upper = result.poses[:, 0], np.triu_indices(3)
    states = (
        f"{_stamp(time)},{state}\n"
        for time, state in zip(times.tolist(), result.states, strict=True)
    )
    covariances = (
        f"{_stamp(time)},{','.join(f'{value:.9e}' for value in covariance[upper])}\n"
        for time, covariance in zip(times.tolist(), result.covariances, strict=True)
    )
    files = {
        "trajectory.tum": _trajectory(result.poses),
        "covariance.csv": "time,xx,xy,xyaw,yy,yyaw,yawyaw\n" + "".join(covariances),
        "states.csv": "time,state\n" + "".join(states),
        "landmarks.csv": _landmarks(result.map.ids, result.map.positions),
        "summary.json": json.dumps(summary, indent=2) + "\n",
        "settings.toml": tomli_w.dumps(as_table(recording.configuration)),
        "report.html": report,
    }
    if (refined := result.refined) is not None:
        shown = np.isin(refined.ids, result.map.ids)
        files[REFINED_TRACK] = _trajectory(refined.poses)
        files[REFINED_LANDMARKS] = _landmarks(refined.ids[shown], refined.positions[shown])
    try:
        for file in (REFINED_TRACK, REFINED_LANDMARKS):  # or an earlier run's would stay
            (folder / file).unlink(missing_ok=True)
        for file, text in files.items():
            (folder / file).write_text(text, "utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Choose another.") from error
    return summary


def _report(
    name: str, summary: dict[str, Any], result: Result, truth: NDArray[np.float64] | None
) -> str:
    """What goes wrong with it joins the summary's `damage`."""
    spared = "The other files are whole. Please report this"
    if result.statistics and (failure := result.statistics.failure):
        summary["damage"].append(f"the report's faults and charts end early ({failure}). {spared}")
    try:
        return render_report(name, summary, result, truth)
    except Exception as error:  # nothing that is only looked at is worth the poses
        summary["damage"].append(f"the report cannot be drawn ({error!r}). {spared}")
        return render_warnings(name, summary["damage"] + summary["problems"])


def _trajectory(poses: NDArray[np.float64]) -> str:
    return "".join(
        f"{_stamp(time)} {' '.join(f'{value:.9f}' for value in pose)}\n"
        for time, *pose in poses.tolist()
    )


def _landmarks(ids: NDArray[np.int64], positions: NDArray[np.float64]) -> str:
    rows = zip(ids, positions, strict=True)
    return "id,x,y,z\n" + "".join(f"{name},{x:.4f},{y:.4f},{z:.4f}\n" for name, (x, y, z) in rows)


def _stamp(time: float) -> str:
    """Every digit that the stamp has, so that it matches the input and the telemetry."""
    return np.format_float_positional(time, min_digits=6)
