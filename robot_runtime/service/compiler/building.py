"""Builds the pipeline, and leaves a first compile to other processes.

numba never gives back the memory that compiling takes, which is far more than running needs.
"""

import contextlib
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numba.core import event
from numpy.typing import NDArray

from robot_runtime.configuration.schema import Configuration
from robot_runtime.recording.maps.starting_map import StartingMap, check_replaceable, start_pipeline
from robot_runtime.service import memory
from robot_runtime.service.compiler.pool import Compilation, CompilerError

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline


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

    def construct() -> "Pipeline":
        # The first kernel starts LLVM, which reads 50 MB of its code that the others do not need.
        importlib.import_module("robot_runtime.geometry.se3")
        memory.release_llvm()
        if replaced:
            check_replaceable(configuration, replaced)
        pipeline = start_pipeline(configuration, mask, start)
        if scans:
            pipeline.grid.expect_scans()
        return pipeline

    pipeline = from_cache(construct, Compilation.of_pipeline(configuration, scans))
    memory.release_llvm()
    return pipeline


def from_cache(construct: Callable[[], "Pipeline"], compilation: Compilation) -> "Pipeline":
    """At the first kernel that the cache lacks, run the compilation and construct again."""
    with contextlib.suppress(_CacheMiss), event.install_listener("numba:compile", _StopAtMiss()):
        return construct()
    # If this fails, nothing is lost: this process compiles for itself, and reports any error.
    with contextlib.suppress(CompilerError):
        compilation.run()
    return construct()


class _CacheMiss(BaseException):
    """Not an Exception, which the code that it passes through might take for a fault of its own."""


class _StopAtMiss(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        raise _CacheMiss

    def on_end(self, _: Any) -> None:
        """numba requires it."""
