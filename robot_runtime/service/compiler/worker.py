"""A compiling process. It takes one job a line, in JSON, and answers each with a line."""

import importlib
import json
import mmap
import os
import queue
import sys
import threading
import time
from pathlib import Path
from typing import Any


def _read_jobs(jobs: queue.SimpleQueue[str]) -> None:
    for line in sys.stdin:
        jobs.put(line)
    os._exit(0)  # the parent is done, or has died


def _do(job: dict[str, Any]) -> None:
    if "module" in job:
        importlib.import_module(job["module"])
        return
    from robot_runtime.configuration.loader import build_configuration
    from robot_runtime.pipelines.factory import build_pipeline

    pipeline = build_pipeline(build_configuration(job["settings"]))
    if job["scans"]:
        pipeline.grid.expect_scans()


def _imported_files() -> list[str]:
    own = (module for name, module in sys.modules.items() if name.startswith("robot_runtime."))
    return [module.__file__ for module in own if module.__file__]


def main() -> None:
    jobs: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_read_jobs, args=[jobs], daemon=True).start()
    while True:
        job, began, error = json.loads(jobs.get()), time.process_time(), None
        try:
            _do(job)
        except Exception as failure:  # the parent tells of it
            error = str(failure) or repr(failure)
        megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6
        answer = {
            "error": error,
            "seconds": time.process_time() - began,
            "megabytes": megabytes,
            "imported": _imported_files(),
        }
        sys.stdout.write(json.dumps(answer) + "\n")
        sys.stdout.flush()


if __name__ == "__main__":
    main()
