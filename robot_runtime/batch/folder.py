"""A batch's folder. Only the batch that holds its lock changes it; jobs write to drafts."""

import contextlib
import fcntl
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from robot_runtime.batch import record as records
from robot_runtime.batch.inputs import MARK, code_version
from robot_runtime.batch.plan import Job
from robot_runtime.batch.record import Present, Record, read_record, write_record
from robot_runtime.errors import InputError

JOBS, EARLIER, DRAFTS = "jobs", "earlier", ".drafts"
TABLE, PAGE = "comparison.csv", "comparison.html"


class BatchFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.drafts = path / DRAFTS / secrets.token_hex(8)

    def of(self, job: Job) -> Path:
        return self.path / JOBS / job.place

    def failure_of(self, job: Job) -> Path:
        """Beside the job's folder, which keeps the last good result while the job fails."""
        return self.of(job).with_name(f"{job.place.name}.failed.txt")

    def is_done(self, job: Job, present: Present) -> bool:
        folder = self.of(job)
        record = read_record(folder)
        if record is None or record.code != code_version() or record.refine != job.refine:
            return False
        if not record.is_whole(folder) or present.changed(record):
            return False
        if (fresh := present.restamped(record)) != record:
            write_record(folder, fresh)
        self.failure_of(job).unlink(missing_ok=True)
        return True

    def retire(self, job: Job) -> None:
        """Keep another version's result, which cannot be made again after an upgrade."""
        record = read_record(self.of(job))
        if record and record.code != code_version() and record.is_whole(self.of(job)):
            self._replace(self.path / EARLIER / Path(record.code).name / job.place, self.of(job))

    def previous_version(self) -> Path | None:
        """The folder of the other version that ran last."""
        found = [
            (record.finished, file.parents[2])
            for file in self.path.glob(f"{EARLIER}/*/*/*/{records.NAME}")
            if (record := read_record(file.parent)) and record.code != code_version()
        ]
        return max(found)[1] if found else None

    def accept(self, job: Job, draft: Path) -> None:
        self._replace(self.of(job), draft)
        self.failure_of(job).unlink(missing_ok=True)

    def write(self, file: Path, text: str) -> None:
        """Whole or not at all."""
        draft = self.drafts / "text"
        draft.write_text(text, "utf-8", errors="backslashreplace", newline="")
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.replace(file)

    def stop_jobs(self) -> None:
        """Wherever they run, which Dask cannot do for a task that has begun."""
        (self.drafts / records.WANTED).unlink(missing_ok=True)

    def _replace(self, folder: Path, new: Path) -> None:
        folder.parent.mkdir(parents=True, exist_ok=True)
        old = self.drafts / f"old-{secrets.token_hex(8)}"
        if folder.exists():
            if record := read_record(folder):
                _carry_over(folder, record, new)
            folder.rename(old)
        new.rename(folder)
        shutil.rmtree(old, ignore_errors=True)


def _carry_over(folder: Path, record: Record, new: Path) -> None:
    """What the user has put beside the results."""
    for file in list(folder.iterdir()):
        if file.name not in record.outputs and not (new / file.name).exists():
            file.rename(new / file.name)


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[BatchFolder]:
    folder = BatchFolder(Path(os.path.realpath(path)))
    try:
        _refuse_another_use(path)
        path.mkdir(parents=True, exist_ok=True)
        with (path / MARK).open("a") as mark:
            _lock(mark.fileno(), path)
            shutil.rmtree(path / DRAFTS, ignore_errors=True)  # what a kill has left
            folder.drafts.mkdir(parents=True)
            (folder.drafts / records.WANTED).touch()
            try:
                yield folder
            finally:
                shutil.rmtree(path / DRAFTS, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"cannot write to {path}: {error.strerror}. Mend that, or choose another --out."
        ) from error


def _refuse_another_use(path: Path) -> None:
    if (path / MARK).exists() or any(path.glob(f"{JOBS}/*/*/{records.NAME}")):
        return
    for name in (JOBS, EARLIER, DRAFTS, TABLE, PAGE):
        if (path / name).exists():
            raise InputError(f"{path / name} is not a batch's. Move it, or choose another --out.")


def _lock(descriptor: int, path: Path) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"another batch is writing to {path}. Wait for it, or choose another --out."
        ) from None
    except OSError:  # some network file systems have no locks; each job still appears whole
        return
