"""Clusters on loopback, and results that no pipeline had to make."""

import contextlib
import csv
import json
import os
import subprocess
import sys
import time

from robot_runtime.batch.inputs import code_version
from robot_runtime.batch.record import Input, Record, write_record

# Stops a process before it reaches, binds or looks up anything but loopback, and leaves a note.
GUARD = """
import pathlib, sys

def guard(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else "127.0.0.1"
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in ("127.0.0.1", "::1"):
        pathlib.Path(__file__).with_name("left-loopback").write_text(f"{event} {host!r}")
        raise RuntimeError(f"{event} {host!r} is not loopback")

sys.addaudithook(guard)
"""
NO_DASHBOARD = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


@contextlib.contextmanager
def started(*words, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, words)), **quiet | options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def users_cluster(folder, environment):
    """A scheduler's address and two workers, started by Dask's own commands."""
    dask, file = (sys.executable, "-m", "dask"), folder / "scheduler.json"
    # As careless as a user's may be.
    options = {"cwd": folder, "env": environment | {"OPENBLAS_NUM_THREADS": "4"}}

    def address():
        with contextlib.suppress(OSError, ValueError):
            return json.loads(file.read_text())["address"]

    with contextlib.ExitStack() as stack:
        scheduler = (*dask, "scheduler", *NO_DASHBOARD, "--port", 0, "--scheduler-file", file)
        stack.enter_context(started(*scheduler, **options))
        worker = (*dask, "worker", wait_for(address), *NO_DASHBOARD, "--no-nanny", "--nthreads", 2)
        worker += ("--local-directory", folder)
        yield address(), [stack.enter_context(started(*worker, **options)) for _ in range(2)]


def table_of(out):
    with (out / "comparison.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def made_up_result(folder, job, error=None, aside=0.0, code=None, inputs=(), warning=None):
    """A drive along x, `aside` metres to the left, as a job would leave it."""
    folder.mkdir(parents=True)
    summary = {
        "pipeline": "bearings",
        "frames": 5,
        "landmarks": 3,
        "step_ms": {"p50": 1.0, "p99": 2.0, "max": 3.0},
        "rejected": {"a": 1, "b": 2},
        "damage": [warning] if warning else [],
        "problems": [],
    }
    scores = {} if error is None else {"error_m": error, "nees": None}
    files = {
        "summary.json": json.dumps(summary | scores),
        "trajectory.tum": "".join(f"{t} {t} {aside} 0 0 0 0 1\n" for t in range(5)),
        "covariance.csv": "time,xx,xy,xyaw,yy,yyaw,yawyaw\n4,0.09,0,0,0.16,0,1\n",
        "report.html": "<title>the report</title>",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    record = Record(
        code=code or code_version(),
        libraries="",
        recording=os.fspath(job.recording),
        settings=job.settings.words,
        refine=job.refine,
        inputs={str(path): Input.of(path) for path in (job.recording, *inputs)},
        outputs={name: (folder / name).stat().st_size for name in files},
        finished="2026-01-01T00:00:00+00:00",
        seconds=1.0,
    )
    write_record(folder, record)
    return folder


def empty_recording(folder):
    folder.mkdir(parents=True)
    (folder / "robot.toml").write_text('pipeline = "bearings"\n')
    (folder / "bearings.csv").write_text("time,bearing\n0,1\n")
    return folder
