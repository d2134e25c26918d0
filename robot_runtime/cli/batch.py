"""`robot-runtime batch`."""

import contextlib
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from robot_runtime.cli.options import Overrides
from robot_runtime.cli.progress import progress
from robot_runtime.errors import InputError

if TYPE_CHECKING:
    from robot_runtime.batch.comparison import Row
    from robot_runtime.batch.dispatch import Dispatcher
    from robot_runtime.batch.ledger import Ledger

INTERRUPTED = 130


def batch(
    recordings: Annotated[
        list[Path], typer.Argument(help="Anything that replay takes, or folders of such.")
    ],
    out: Annotated[Path, typer.Option(help="The folder for the comparison and each job's files.")],
    config: Annotated[
        list[Path] | None,
        typer.Option(help="Settings to try; give it once for each. `own` is the recording's own."),
    ] = None,
    overrides: Overrides = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,...", help="Try each value, such as wheels.noise=0.5,1,2."),
    ] = None,
    refine: Annotated[bool, typer.Option("--refine", help="Also smooth each run.")] = False,
    baseline: Annotated[
        Path | None, typer.Option(help="The --out of an earlier batch, to compare with.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="How many jobs run at once. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster to run on.")
    ] = None,
) -> None:
    """Replay many recordings against many settings, and compare them."""
    from robot_runtime.batch import cluster

    cluster.require_dask()
    from robot_runtime.batch.checks import hopeless_jobs
    from robot_runtime.batch.comparison import baseline_folder, compare
    from robot_runtime.batch.dispatch import Dispatcher, Outcome
    from robot_runtime.batch.folder import JOBS, PAGE, TABLE, claimed
    from robot_runtime.batch.ledger import Ledger
    from robot_runtime.batch.page import render_page
    from robot_runtime.batch.plan import plan_jobs, plan_settings
    from robot_runtime.batch.table import as_csv
    from robot_runtime.batch.text import plain

    stopped: BaseException | None = None
    try:
        if workers is not None and workers < 1:
            raise InputError(f"--workers {workers}: choose 1 or more.")
        address = None if scheduler is None else cluster.scheduler_address(scheduler)
        earlier = baseline_folder(baseline) if baseline else None
        if earlier == (out / JOBS).resolve():
            raise InputError("--baseline is --out itself. Leave it out, or choose another --out.")
        settings = plan_settings(config or [], overrides or [], sweep or [])
        jobs = plan_jobs(recordings, settings, refine)
        hopeless = hopeless_jobs(jobs)
        if out.resolve() in {job.recording for job in jobs}:
            raise InputError(f"--out {out} is one of the recordings. Choose a folder of its own.")

        with contextlib.ExitStack() as stack:
            client = stack.enter_context(cluster.remote_client(address)) if address else None
            folder = stack.enter_context(claimed(out))
            with progress("looking for changes"):
                ledger = Ledger(folder, jobs)
            _say(f"{len(jobs)} job{'s' * (len(jobs) > 1)}, {ledger.skipped} done before")
            for job, reason in hopeless.items():
                if job.recording == jobs[0].recording:
                    _warn(f"no recording can run with {job.settings.name}: {reason}")
                ledger.enter(Outcome(job, None, reason))
            try:
                if ledger.waiting():
                    client = client or stack.enter_context(cluster.local_client(workers))
                    _run(Dispatcher(client, folder.drafts, workers, bool(address), _warn), ledger)
            except (KeyboardInterrupt, InputError) as error:
                stopped = error
            folder.stop_jobs()
            rows = compare(folder, jobs, ledger.reasons, earlier)
            folder.write(folder.path / TABLE, as_csv(rows, folder.path))
            folder.write(folder.path / PAGE, render_page(rows, folder.path))
        if baseline and not any(row.baseline for row in rows):
            _warn(f"{baseline} holds no results of these recordings, at these paths and unchanged.")
        _print(rows)
        _say(f"see {out / PAGE} and {out / TABLE}")
        if isinstance(stopped, InputError):
            raise stopped
    except InputError as error:
        raise InputError(plain(str(error))) from error
    if stopped:
        _warn("stopped. The same command goes on from here.")
        raise typer.Exit(INTERRUPTED)
    raise typer.Exit(any(row.reason and not row.baseline for row in rows))


def _run(dispatcher: "Dispatcher", ledger: "Ledger") -> None:
    waiting = ledger.waiting()

    def stop(*_: object) -> None:
        """Between two steps, so that no result is caught half moved; the second time, at once."""
        if dispatcher.stopped:
            raise KeyboardInterrupt
        dispatcher.stopped = True

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, stop)
    try:
        with progress("replaying", ledger.share_done):
            for count, outcome in enumerate(dispatcher.run(waiting), 1):
                ledger.enter(outcome)
                job, status = outcome.job, "failed" if outcome.reason else "done"
                _say(f"{count}/{len(waiting)} {status}: {job.name}, {job.settings.name}")
    finally:
        for outcome in dispatcher.just_finished():
            ledger.enter(outcome)
    if dispatcher.stopped:
        raise KeyboardInterrupt


def _print(rows: "list[Row]") -> None:
    from rich.console import Console

    from robot_runtime.batch.comparison import FAILED
    from robot_runtime.batch.table import for_terminal

    console = Console(width=None if sys.stdout.isatty() else 1000)
    for table in for_terminal(rows):
        console.print("", table)
    console.print()
    for row in rows:
        if row.status == FAILED:
            _say(f"failed: {row.job.name}, {row.label}: {row.reason}")
    if count := sum(bool(row.warnings) and not row.baseline for row in rows):
        _say(f"the page has warnings about {count} of the jobs")


def _say(line: str, file: TextIO | None = None) -> None:
    from robot_runtime.batch.text import plain

    with contextlib.suppress(OSError):  # the jobs matter more than who watches them
        if sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)  # the progress line
        print(plain(line), file=file, flush=True)


def _warn(line: str) -> None:
    _say(f"warning: {line}", sys.stderr)
