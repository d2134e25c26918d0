"""The report's verdict: when the pose could be trusted, and when it could not."""

from itertools import groupby

from robot_runtime.recording.offline import Result
from robot_runtime.recording.report.markup import Markup, card, figure, note, row, table

MOST_STRETCHES = 100
MEANINGS = {
    "sound": "the evidence supported the pose",
    "unverified": "there was too little evidence for the pose",
    "failed": "the evidence contradicted the pose",
}
TONES = {"sound": "", "unverified": "warn", "failed": "bad"}


def verdict_figure(result: Result) -> Markup:
    verdict = result.status.verdict
    share = result.states.count("tracking") / max(len(result.states), 1)
    return figure("Integrity", verdict, f"tracking {share:.0%} of frames", TONES[verdict])


def integrity_card(result: Result, start: float) -> Markup:
    rows = []
    frames = zip((result.poses[:, 0] - start).tolist(), result.states, strict=True)
    for state, run in groupby(frames, key=lambda frame: frame[1]):
        times = [time for time, _ in run]
        if state != "tracking":
            span = f"{times[0]:.2f} to {times[-1]:.2f} s"
            name = state.replace("_", " ")
            rows.append(row(span, name, str(len(times)), data_time=f"{times[0]:.3f}"))
    shown = rows[:MOST_STRETCHES]
    return card(
        "Integrity",
        note(f"At the end, {MEANINGS[result.status.verdict]}. Causes are at the top of the page."),
        table(("Time", "State", "Frames"), shown) if rows else note("Every frame was tracked."),
        note(f"The first {len(shown)} of {len(rows)}.") if len(shown) < len(rows) else None,
    )
