"""Hands jobs to a cluster's workers, one for each free thread, in the order given.

Left to itself, Dask would queue long jobs behind one another, and a worker that cannot run any
would fail them all, since it is always the first to be free.
"""

import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robot_runtime.batch import launch
from robot_runtime.batch.plan import Job
from robot_runtime.batch.record import Present, read_record
from robot_runtime.errors import InputError

POLL_SECONDS = 0.02
CENSUS_SECONDS = 0.5  # between looks at which workers there are
ANSWER_SECONDS = 30.0  # that the scheduler or a worker may take
PATIENCE_SECONDS = 60.0  # with a scheduler that has no workers
MOST_TRIES = 3  # of a job whose worker or process is killed under it


@dataclass(frozen=True)
class Outcome:
    job: Job
    draft: Path | None  # the whole result, or else:
    reason: str = ""
    details: str = ""


@dataclass(frozen=True)
class _Attempt:
    job: Job
    worker: str
    draft: Path
    future: Any


class Dispatcher:
    def __init__(
        self, client: Any, drafts: Path, most: int | None, remote: bool, warn: Callable[[str], None]
    ) -> None:
        """`most` jobs run at once, if the cluster has room for them."""
        self._client, self._drafts, self._most = client, drafts, most
        self._remote, self._warn = remote, warn
        self._address = client.scheduler.address
        self._waiting: list[Job] = []
        self._running: list[_Attempt] = []
        self._threads: dict[str, int] = {}  # of each worker
        self._next_census = 0.0
        self._deserted_since: float | None = None
        self._tries: Counter[Job] = Counter()
        self._refusals: defaultdict[Job, dict[str, str]] = defaultdict(dict)  # by worker
        self._told: set[str] = set()
        self.stopped = False
        """Set it to end `run`."""

    def run(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        """Each job's outcome as it comes."""
        self._waiting = list(jobs)
        while (self._waiting or self._running) and not self.stopped:
            changed = time.monotonic() >= self._next_census
            if changed:
                self._count_workers()
            for attempt in list(self._running):
                if attempt.future.done() or attempt.worker not in self._threads:
                    outcome, changed = self._settle(attempt), True
                    self._running.remove(attempt)
                    if outcome:
                        yield outcome
            if changed and time.monotonic() < self._next_census:
                yield from self._hand_out()
            else:
                time.sleep(POLL_SECONDS)

    def just_finished(self) -> Iterator[Outcome]:
        """After a stop: the jobs that were done before their workers could say so."""
        for attempt in self._running:
            if read_record(attempt.draft) and (outcome := self._checked(attempt)):
                yield outcome

    def _count_workers(self) -> None:
        client = self._client
        if client.status != "running":
            raise self._lost_scheduler()
        try:
            self._threads = client.sync(client.scheduler.ncores, callback_timeout=ANSWER_SECONDS)
        except Exception as error:  # it depends on how far the client has got with closing
            raise self._lost_scheduler() from error
        now = time.monotonic()
        self._next_census = now + CENSUS_SECONDS
        cure = f"Start one with `dask worker {self._address}`"
        if self._threads:
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = now
            self._warn(f"the scheduler has no workers; waiting {PATIENCE_SECONDS:.0f} s. {cure}.")
        elif now - self._deserted_since > PATIENCE_SECONDS:
            raise InputError(f"the scheduler has no workers. {cure}, and run this again.")

    def _lost_scheduler(self) -> InputError:
        return InputError(
            f"the scheduler at {self._address} has stopped answering. Start it again and rerun "
            "this command, which skips what is done."
        )

    def _hand_out(self) -> Iterator[Outcome]:
        free = Counter(self._threads) - Counter(attempt.worker for attempt in self._running)
        for job in list(self._waiting):
            if not free or len(self._running) == self._most:
                return
            refusals = self._refusals.get(job, {})
            if refusals.keys() >= self._threads.keys():
                self._waiting.remove(job)
                yield Outcome(job, None, next(iter(refusals.values())))
            elif worker := next((w for w, _ in free.most_common() if w not in refusals), None):
                self._waiting.remove(job)
                self._submit(job, worker)
                free -= Counter([worker])

    def _submit(self, job: Job, worker: str) -> None:
        draft = self._drafts / secrets.token_hex(8)
        order, key = launch.order_for(job, draft), f"replay-{draft.name}"
        try:
            future = self._client.submit(launch.launcher(), order, key=key, workers=[worker])
        except Exception as error:
            raise self._lost_scheduler() from error
        self._running.append(_Attempt(job, worker, draft, future))

    def _settle(self, attempt: _Attempt) -> Outcome | None:
        """None if the job is to be tried again."""
        job, future = attempt.job, attempt.future
        if read_record(attempt.draft):  # the last thing that it writes, so its worker may be gone
            ending = (0, "")
        elif future.status == "error":
            error = future.exception()
            return self._refused(attempt, f"cannot start a job ({error!r}). Check its Python.")
        else:
            try:
                ending = future.result(ANSWER_SECONDS if future.status == "finished" else 0.001)
            except Exception:  # cancelled, or lost with its worker
                future.release()
                return self._interrupted(attempt, "its worker died. Check that worker's memory.")
        if launch.was_stopped(ending):
            return self._interrupted(attempt, launch.reason_for(ending))
        if fault := launch.fault_of_worker(ending):
            return self._refused(attempt, fault)
        if ending[0]:
            return Outcome(job, None, launch.reason_for(ending), ending[1])
        return self._checked(attempt)

    def _checked(self, attempt: _Attempt) -> Outcome | None:
        if (record := read_record(attempt.draft)) is None:
            cure = "Put --out on a file system that all the machines share"
            return self._refused(attempt, f"wrote results that cannot be read here. {cure}.")
        if self._remote and (path := Present().changed(record)):
            return self._refused(
                attempt,
                f"saw another {path} than is here now. Share that file with it, and do not change "
                "it during the batch.",
            )
        return Outcome(attempt.job, attempt.draft)

    def _interrupted(self, attempt: _Attempt, reason: str) -> Outcome | None:
        if self._client.status != "running":
            raise self._lost_scheduler()
        self._next_census = 0.0
        self._tries[attempt.job] += 1
        if self._tries[attempt.job] == MOST_TRIES:
            return Outcome(attempt.job, None, f"tried {MOST_TRIES} times, and {reason}")
        self._warn(f"{attempt.job.name} was cut short on {attempt.worker}, and starts again.")
        self._waiting.insert(0, attempt.job)
        return None

    def _refused(self, attempt: _Attempt, fault: str) -> Outcome | None:
        """Another worker may be able to. The job fails when none is left."""
        reason = f"the worker {attempt.worker} {fault}"
        if not self._remote:
            return Outcome(attempt.job, None, reason)
        if attempt.worker not in self._told:
            self._told.add(attempt.worker)
            self._warn(reason)
        self._refusals[attempt.job][attempt.worker] = reason
        self._waiting.insert(0, attempt.job)
        return None
