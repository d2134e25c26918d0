"""The process of one job of `batch`: the `replay` command, and a record of what it used."""

import contextlib
import datetime
import faulthandler
import fcntl
import json
import os
import select
import shutil
import sys
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

from robot_runtime.batch.inputs import code_version, libraries
from robot_runtime.batch.record import UNFIT, WANTED, Input, Record, write_record
from robot_runtime.batch.text import plain
from robot_runtime.batch.tracing import trace_inputs
from robot_runtime.cli.main import main

WATCH_SECONDS = 0.5
COMPILED_SECONDS = 1.0  # without compiling, after which the other jobs may


def run(order: dict[str, Any]) -> None:
    started, draft, recording = time.monotonic(), Path(order["draft"]), Path(order["recording"])
    _check_worker(order, draft)
    with contextlib.suppress(OSError):  # it matters only to the paths among the `needs`
        os.chdir(order["working_folder"])
    turn = _CompilersTurn(draft.with_name(f"compiling-{os.uname().nodename}"))
    threading.Thread(target=_watch, args=(draft.with_name(WANTED), turn), daemon=True).start()

    own = {str(recording): Input.of(recording)}
    others = trace_inputs(ignored=[recording, draft.parent])
    sys.argv[1:] = ["replay", *order["arguments"], f"--out={draft}"]
    try:
        main()
    except SystemExit as ending:
        if ending.code:
            raise
    record = Record(
        code=order["code"],
        libraries=order["libraries"],
        recording=order["recording"],
        settings=order["settings"],
        refine=order["refine"],
        inputs=own | others,
        outputs={file.name: file.stat().st_size for file in sorted(draft.iterdir())},
        finished=datetime.datetime.now(datetime.UTC).isoformat(),
        seconds=round(time.monotonic() - started, 2),
    )
    write_record(draft, record)


def _check_worker(order: dict[str, Any], draft: Path) -> None:
    if code_version() != order["code"]:
        same = libraries() == order["libraries"]
        here, there = ("", "") if same else (f" ({libraries()})", f" ({order['libraries']})")
        _refuse(
            f"has robot-runtime {code_version()}{here}, not {order['code']}{there}. Run "
            "pip install -c constraints.txt '.[batch]' on each machine, at the same commit."
        )
    for name in order["needs"]:
        if not os.access(name, os.F_OK):
            _refuse(f"cannot see {plain(name)}. Mount it there under the same path.")
    if not os.access(draft.with_name(WANTED), os.F_OK):
        _refuse("cannot see the folder of --out. Mount it there under the same path.")
    try:
        shutil.rmtree(draft, ignore_errors=True)  # Dask starts a task afresh on a restarted worker
        draft.mkdir()
    except OSError as error:
        _refuse(f"cannot write to --out: {error.strerror}. Run it as the user who runs the batch.")


def _refuse(fault: str) -> NoReturn:
    print(fault, file=sys.stderr)
    sys.exit(UNFIT)


class _CompilersTurn:
    """On a cold cache, one job of a machine compiles, and the others then load its kernels."""

    def __init__(self, lock: Path) -> None:
        from numba.core import event

        self._file, self._guard = lock.open("a"), threading.Lock()
        self._depth, self._last = 0, 0.0
        event.Listener.register(type(self))
        event.register("numba:compile", self)

    def notify(self, event: Any) -> None:
        with self._guard:
            self._depth += 1 if event.is_start else -1
            self._last = time.monotonic()
        with contextlib.suppress(OSError):  # without locks, each compiles for itself
            fcntl.flock(self._file, fcntl.LOCK_EX)

    def pass_on_if_over(self) -> None:
        with self._guard, contextlib.suppress(OSError):
            if not self._depth and time.monotonic() - self._last > COMPILED_SECONDS:
                fcntl.flock(self._file, fcntl.LOCK_UN)


def _watch(wanted: Path, turn: _CompilersTurn) -> None:
    """Ends the process when its worker has died, or its batch is over."""
    while not select.select([0], [], [], WATCH_SECONDS)[0] and os.access(wanted, os.F_OK):
        turn.pass_on_if_over()
    os._exit(1)


if __name__ == "__main__":
    faulthandler.enable()
    run(json.loads(sys.argv[1]))
