"""Notes each file that a replay reads or looks for, outside the recording itself.

Which those are is up to the readers: a calibration, a mask, a map and its grid, the files beside a
bag, pictures in another folder. A list of them here would go stale, and a result with it.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import FrameType
from typing import Any

from robot_runtime.batch.inputs import PACKAGE
from robot_runtime.batch.record import Input

_GO_BETWEENS = ("pathlib", "genericpath", "posixpath")


def trace_inputs(ignored: Sequence[Path]) -> dict[str, Input]:
    """From now on, for the life of the process. The result fills as the files are first met."""
    inputs: dict[str, Input] = {}
    beneath, plain_stat = tuple(f"{path}/" for path in (*ignored, PACKAGE)), os.stat

    def note(name: object) -> None:
        if not isinstance(name, str | Path) or not _is_a_reader(sys._getframe(2)):
            return
        path = Path(name).absolute()
        if ".." in path.parts:
            path = Path(os.path.realpath(path.parent), path.name)
        known = str(path) in inputs or f"{path}/".startswith(beneath)
        if not known and not os.path.isdir(path):  # noqa: PTH112 (pathlib's can raise)
            inputs[str(path)] = Input.of(path)

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            note(arguments[0])

    def noted_stat(path: Any, **options: Any) -> os.stat_result:
        note(path)
        return plain_stat(path, **options)

    sys.addaudithook(audit)
    os.stat = noted_stat  # Python has no audit event for asking whether a file exists
    return inputs


def _is_a_reader(frame: FrameType | None) -> bool:
    """Libraries open files of their own, and so does the taking of a fingerprint."""
    modules = []
    while frame:
        if not (name := str(frame.f_globals.get("__name__"))).startswith(_GO_BETWEENS):
            modules.append(name)
        frame = frame.f_back
    ours = bool(modules) and modules[0].startswith("robot_runtime.")
    return ours and __name__ not in modules and "importlib._bootstrap" not in modules
