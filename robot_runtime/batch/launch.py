"""Starts a job's process on a worker, and makes sense of how it ended.

A process of its own gives a job just what `replay` has, whatever the worker has imported, however
many threads that runs, and whatever the job before it did. And a crash takes nothing else along.
"""

import json
import signal
from collections.abc import Callable
from pathlib import Path

from robot_runtime.batch.checks import needed_files
from robot_runtime.batch.inputs import code_version, libraries
from robot_runtime.batch.plan import Job
from robot_runtime.batch.record import UNFIT

Ending = tuple[int, str]  # the exit code, and the end of standard error
_STOPPED = (-signal.SIGKILL, -signal.SIGTERM)


def order_for(job: Job, draft: Path) -> str:
    """All that cli/batch_job.py is told."""
    order = {
        "code": code_version(),
        "libraries": libraries(),
        "recording": str(job.recording),
        "arguments": job.arguments(),
        "settings": job.settings.words,
        "refine": job.refine,
        "needs": needed_files(job),
        "working_folder": str(Path.cwd()),
        "draft": str(draft),
    }
    return json.dumps(order)


def launcher() -> Callable[[str], Ending]:
    """An inner function travels as its code, so the cluster can run it without this package."""

    def replay(order: str) -> tuple[int, str]:
        import os
        import subprocess
        import sys

        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": paths}
        environment.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask's, which would slow the steps
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "robot_runtime.cli.batch_job", order],
            stdin=subprocess.PIPE,  # closes if the worker dies, and the job ends with it
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the batch or the worker to act on
        ) as process:
            said = process.stderr.read()[-20_000:] if process.stderr else b""
            return process.wait(), said.decode(errors="backslashreplace")

    return replay


def was_stopped(ending: Ending) -> bool:
    """From outside, so that another try may well succeed."""
    return ending[0] in _STOPPED


def fault_of_worker(ending: Ending) -> str | None:
    """What the worker lacks, with the cure, as the rest of a sentence about it."""
    code, last = ending[0], _last_line(ending[1])
    if code == 1 and "No module named" in last:
        missing = last[last.index("No module named") :].rstrip(")")
        return (
            f"lacks this version of robot-runtime ({missing}). Run pip install '.[batch]' there, "
            "in a checkout of the same commit."
        )
    return last if code == UNFIT else None


def reason_for(ending: Ending) -> str:
    code, said = ending
    if code == 2 and "robot-runtime: " in said:
        return f"\n{said}".rpartition("\nrobot-runtime: ")[2].strip()
    if code == -signal.SIGKILL:
        return "its process was killed (SIGKILL). If memory ran out, give fewer --workers."
    if code < 0:
        return f"its process ended by signal {-code} ({signal.strsignal(-code)})."
    return f"it crashed: {_last_line(said) or f'exit code {code}'}"


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]
