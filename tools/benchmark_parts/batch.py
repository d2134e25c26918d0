"""The whole `batch` command with one worker and with two. The machine must be idle."""

import csv
import sys
import time

from harness import heading, row, run_command
from support import DATA

RECORDINGS = (DATA / "mrclam-6", DATA / "office")


def timed(out, *words):
    start = time.monotonic()
    run_command("batch", *words, "--out", out)
    return time.monotonic() - start


def job_seconds(out):
    with (out / "comparison.csv").open() as file:
        return sum(float(line["seconds"]) for line in csv.DictReader(file))


def trajectories(out):
    return {file.relative_to(out): file.read_bytes() for file in out.rglob("trajectory.tum")}


def batch(sources):
    one, two = sources.scratch / "one-worker", sources.scratch / "two-workers"
    timed(sources.scratch / "warm", DATA / "office")  # so that no timed run compiles
    slow = timed(one, *RECORDINGS, "--workers", "1")
    fast = timed(two, *RECORDINGS, "--workers", "2")
    if trajectories(one) != trajectories(two):
        sys.exit("one worker and two gave different poses")
    figures = (slow, fast, slow / fast, slow - job_seconds(one), timed(two, *RECORDINGS))
    heading("Jobs", "One worker, s", "Two, s", "Ratio", "Outside the jobs, s", "Rerun, s")
    row(len(trajectories(one)), *(f"{figure:.2f}" for figure in figures))
