"""What is left to do of a batch, and the keeping of what gets done."""

import functools
import shlex
from collections.abc import Sequence

from robot_runtime.batch.dispatch import Outcome
from robot_runtime.batch.folder import BatchFolder
from robot_runtime.batch.inputs import size
from robot_runtime.batch.plan import Job
from robot_runtime.batch.record import Present, read_record


class Ledger:
    def __init__(self, folder: BatchFolder, jobs: Sequence[Job]) -> None:
        self._folder, present = folder, Present()
        self.reasons = {job: "" for job in jobs if folder.is_done(job, present)}
        """Of the jobs that have ended: why one failed, or nothing."""
        self.skipped = len(self.reasons)
        self._costs = self._estimate([job for job in jobs if job not in self.reasons])
        for job in self._costs:
            folder.retire(job)

    def waiting(self) -> list[Job]:
        """The longest first, so that the workers finish together."""
        left = [job for job in self._costs if job not in self.reasons]
        return sorted(left, key=self._costs.__getitem__, reverse=True)

    def share_done(self) -> float:
        done = sum(cost for job, cost in self._costs.items() if job in self.reasons)
        return done / sum(self._costs.values())

    def enter(self, outcome: Outcome) -> None:
        job = outcome.job
        if outcome.draft:
            self._folder.accept(job, outcome.draft)
        else:
            command = shlex.join(["robot-runtime", "replay", *job.arguments(), "--out", "result"])
            text = f"{outcome.reason}\n\nTo run it alone: {command}\n\n{outcome.details}"
            self._folder.write(self._folder.failure_of(job), text)
        self.reasons[job] = outcome.reason

    def _estimate(self, jobs: Sequence[Job]) -> dict[Job, float]:
        """The time that a job took before, or else what the size of its recording suggests."""
        measure = functools.cache(size)
        sizes = {job: measure(job.recording) + 1 for job in jobs}
        records = {job: read_record(self._folder.of(job)) for job in jobs}
        known = {job: max(record.seconds, 0.01) for job, record in records.items() if record}
        pace = sum(known.values()) / sum(sizes[job] for job in known) if known else 1.0
        return {job: known.get(job, sizes[job] * pace) for job in jobs}
