"""job.json, which says that a job's folder is whole, and what it was made from."""

import json
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel

from robot_runtime.batch import inputs

NAME = "job.json"
WANTED = "wanted"  # a file beside the drafts. The jobs stop when it is gone
UNFIT = 78  # the exit code of a job that blames its worker


class Input(BaseModel):
    """A file or a folder as it was before it was read, or its absence."""

    stamp: str
    content: str

    @classmethod
    def of(cls, path: Path) -> Self:
        return cls(stamp=inputs.stamp(path), content=inputs.content(path))


class Record(BaseModel):
    version: Literal[1] = 1
    code: str
    libraries: str
    recording: str
    settings: str  # in words
    refine: bool
    inputs: dict[str, Input]  # by path; the recording is one
    outputs: dict[str, int]  # bytes, by name
    finished: str  # ISO 8601, in UTC
    seconds: float

    def is_whole(self, folder: Path) -> bool:
        try:
            return all((folder / name).stat().st_size == n for name, n in self.outputs.items())
        except OSError:
            return False


def read_record(folder: Path) -> Record | None:
    """None if it is absent or damaged, which both mean that the job is not done."""
    try:
        record = Record.model_validate(json.loads((folder / NAME).read_bytes()))
    except (OSError, ValueError):
        return None
    return record if record.recording in record.inputs else None


def write_record(folder: Path, record: Record) -> None:
    draft = folder / f".{NAME}.new"
    draft.write_text(json.dumps(record.model_dump(), indent=2) + "\n")
    draft.replace(folder / NAME)


class Present:
    """The files as they are now. Each is looked at once, and read only if its stamp has changed."""

    def __init__(self) -> None:
        self._stamps: dict[str, str] = {}
        self._contents: dict[str, str] = {}

    def matches(self, path: str, then: Input) -> bool:
        if path not in self._stamps:
            self._stamps[path] = inputs.stamp(Path(path))
        if self._stamps[path] == then.stamp:
            return True
        if path not in self._contents:
            self._contents[path] = inputs.content(Path(path))
        return self._contents[path] == then.content

    def changed(self, record: Record) -> str | None:
        """The first of its inputs that is another now."""
        return next((p for p, then in record.inputs.items() if not self.matches(p, then)), None)

    def restamped(self, record: Record) -> Record:
        """For one in which nothing has `changed`, so that a copied file is read only once."""
        fresh = {
            path: Input(stamp=self._stamps[path], content=then.content)
            for path, then in record.inputs.items()
        }
        return record.model_copy(update={"inputs": fresh})
