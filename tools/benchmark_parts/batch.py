"""For docs/benchmarks.md: `python tools/batch.py [ROUNDS]`, on a machine that is idle.

Whole commands are timed, from their start to their end, on the five real drives of mrclam-6 and
the rendered one of office. Each round runs one worker and then two, into fresh folders.
"""

import csv
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import DATA, heading, row

COMMAND = Path(sys.executable).with_name("robot-runtime")
RECORDINGS = (DATA / "mrclam-6", DATA / "office")


def timed(out, *words):
    start = time.monotonic()
    subprocess.run([COMMAND, "batch", *words, "--out", out], check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - start


def job_seconds(out):
    with (out / "comparison.csv").open() as file:
        return sum(float(line["seconds"]) for line in csv.DictReader(file))


def trajectories(out):
    return {file.relative_to(out): file.read_bytes() for file in out.rglob("trajectory.tum")}


def main(rounds):
    with tempfile.TemporaryDirectory() as scratch:
        root, ratios = Path(scratch), []
        timed(root / "warm", RECORDINGS[1])  # so that no round compiles
        heading("Jobs", "One worker, s", "Two, s", "Ratio", "Outside the jobs, s", "Rerun, s")
        for number in range(rounds):
            one, two = root / f"one-{number}", root / f"two-{number}"
            slow = timed(one, *RECORDINGS, "--workers", "1")
            fast = timed(two, *RECORDINGS, "--workers", "2")
            if trajectories(one) != trajectories(two):
                sys.exit("one worker and two gave different poses")
            ratios.append(slow / fast)
            figures = (slow, fast, slow / fast, slow - job_seconds(one), timed(two, *RECORDINGS))
            row(len(trajectories(one)), *(f"{figure:.2f}" for figure in figures))
    print(f"\nTwo workers are {statistics.median(ratios):.2f} times as fast as one.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
