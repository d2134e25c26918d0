"""Builds the pipeline, and leaves a first compile to a process of its own.

numba never gives back the memory that compiling takes, which is far more than running needs.
"""

import contextlib
import ctypes
import json
import mmap
import os
import resource
import subprocess
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numba.core import event
from numpy.typing import NDArray

from robot_runtime.configuration.loader import as_table, build_configuration
from robot_runtime.configuration.schema import Configuration
from robot_runtime.pipelines import factory
from robot_runtime.recording.maps.starting_map import StartingMap, check_replaceable, start_pipeline

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline

RESTART_KB = 225_000  # a compiler that has grown this large is restarted
RESTART_CODE = 75  # its exit code then
MOST_RESTARTS = 16


def build(
    configuration: Configuration,
    mask: NDArray[np.uint8] | None,
    start: StartingMap | None,
    replaced: Path | None = None,
    scans: bool = False,
) -> "Pipeline":
    """`replaced` is another map file, which this pipeline's map will be saved over.

    `scans`: a device provides them.
    """
    with event.install_listener("numba:compile", _CompileOnCacheMiss(configuration, scans)):
        if replaced:
            check_replaceable(configuration, replaced)
        pipeline = start_pipeline(configuration, mask, start)
        if scans:
            pipeline.grid.expect_scans()
    with contextlib.suppress(OSError):
        _release_llvm()
    return pipeline


def _release_llvm() -> None:
    """Give back the pages of the compiler's code, a fifth of the daemon's memory.

    Loading the kernels was its last job. If it runs again, they are read from its file again.
    """
    advise = ctypes.CDLL(None).madvise
    advise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, access, *_ = line.split()
        if access == b"r-xp" and line.endswith(b"/libllvmlite.so"):
            first, end = (int(address, 16) for address in span.split(b"-"))
            advise(first, end - first, mmap.MADV_DONTNEED)


class _CompileOnCacheMiss(event.Listener):  # type: ignore[misc]
    """Starts the compiling process as soon as one kernel is missing from the cache."""

    def __init__(self, configuration: Configuration, scans: bool) -> None:
        self._arguments = [json.dumps(as_table(configuration)), *["scans"] * scans]
        self._tried = False

    def on_start(self, started: Any) -> None:
        if self._tried:
            return
        self._tried = True
        # If this fails, nothing is lost: the daemon compiles for itself, and reports any error.
        for _ in range(MOST_RESTARTS):
            if self._run_compiler() != RESTART_CODE:
                break

    def _run_compiler(self) -> int:
        with (
            contextlib.suppress(OSError),
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *self._arguments],
                stdin=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            ) as compiler,
        ):
            return compiler.wait()
        return 1

    def on_end(self, _: Any) -> None:
        """numba requires it."""


class _RestartWhenLarge(event.Listener):  # type: ignore[misc]
    """Ends the compiling process between two kernels, when the last is safely in the cache."""

    def __init__(self) -> None:
        self._depth = self._done = 0

    def on_start(self, _: Any) -> None:
        grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > RESTART_KB
        if grown and self._done and not self._depth:
            os._exit(RESTART_CODE)
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth, self._done = self._depth - 1, self._done + 1


def _end_with_the_daemon() -> None:
    os.read(0, 1)  # returns when the daemon's end of the pipe closes
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_daemon, daemon=True).start()
    event.register("numba:compile", _RestartWhenLarge())
    # The compiling process has no saved map, so its settings must not name one.
    settings = build_configuration({**json.loads(sys.argv[1]), "map": {}})
    built = factory.build_pipeline(settings)
    if "scans" in sys.argv[2:]:
        built.grid.expect_scans()
