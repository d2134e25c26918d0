"""A map on the disk: read with care, replaced whole or not at all, and by one writer."""

import contextlib
import errno
import fcntl
import hashlib
import itertools
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from robot_runtime.errors import InputError
from robot_runtime.pipelines.outputs import SavedMap
from robot_runtime.recording.maps.map_file import (
    OPENING_BYTES,
    MapError,
    check_opening,
    map_parts,
    unpack_map,
)

MOST_SET_ASIDE = 5
# How a MapError opens. Any other is about a sound map: too large, too new or of another pipeline.
_DAMAGE, _FOREIGN = ("is empty", "is cut short or damaged"), "is not a robot-runtime map"


@contextlib.contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Turns what is wrong with a map into a message for the user."""
    try:
        yield
    except MapError as error:
        raise InputError(f"{path} {error}.") from error


def read_map(path: Path) -> bytes | None:
    """The bytes of what opens like a map, or None if there is no such file."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # a pipe or a device would never end
            raise InputError(f"{path} is not a file. Name a map, such as a replay's map.msgpack.")
        with path.open("rb") as file, naming(path):
            size = os.fstat(file.fileno()).st_size  # of what was opened: a save may replace it
            check_opening(file.read(OPENING_BYTES), size)
            file.seek(0)
            return file.read(size)
    except FileNotFoundError:
        return None
    except MemoryError as error:
        raise InputError(f"{path} does not fit into the memory that is left. Free some.") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error


def is_damaged(path: Path, may_be_foreign: bool) -> bool:
    """Whether the file is what a power cut leaves of a map, on a card that ignores a sync.

    `may_be_foreign`: a user named it, so what does not open like a map may be a file of theirs.
    """
    try:
        with naming(path):
            if (content := read_map(path)) is not None:
                unpack_map(content, None)
    except InputError as error:
        reason = str(error.__cause__)
        if reason.startswith(_FOREIGN):
            return not may_be_foreign or _opens_like_a_zeroed_map(path)
        return reason.startswith(_DAMAGE)
    return False


def _opens_like_a_zeroed_map(path: Path) -> bool:
    with contextlib.suppress(OSError, MapError), path.open("rb") as file:
        if opening := file.read(OPENING_BYTES).rstrip(b"\0"):
            check_opening(opening, len(opening))
        return True
    return False


class MapStore:
    """The one writer of a map file. It never replaces a file that it could not load.

    Methods raise InputError for what the user must mend, and OSError for the disk's own failures.
    """

    def __init__(self, path: Path, pipeline: str) -> None:
        self.path = path
        self._pipeline = pipeline
        self._target = Path(os.path.realpath(path))  # so that a symbolic link stays one
        self._draft = self._target.with_name(f".{self._target.name}.new")
        self._lock_file = self._target.with_name(f".{self._target.name}.lock")
        self._lock: int | None = None
        self._own: bytes | None = None  # the digest of the file that the present map grew from

    def claim(self) -> None:
        """Keep other writers out until `release`, or until this process ends."""
        while not self._holds_lock():
            self._drop_lock()
            self._target.parent.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self._lock_file, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._drop_lock()
                raise InputError(
                    f"{self.path} is kept by another robot-runtime. Stop that one, name another "
                    "file, or only read this one, with map.frozen."
                ) from None
            except OSError:  # some network file systems have no locks
                break
        self._draft.unlink(missing_ok=True)  # what a kill during a save has left

    def release(self) -> None:
        with contextlib.suppress(OSError):
            if self._holds_lock():
                self._lock_file.unlink()
        self._drop_lock()

    def is_claimed(self) -> bool:
        """Whether another writer has the file. Asking creates nothing."""
        try:
            with self._lock_file.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def check(self) -> SavedMap | None:
        """What the file holds now, if it exists."""
        content = read_map(self.path)
        with naming(self.path):
            return None if content is None else unpack_map(content, self._pipeline)

    def adopt(self, content: bytes | None) -> None:
        """Say which saved map the coming ones continue. Any other is set aside, not replaced."""
        self._own = None if content is None else _digest([content])

    def save(self, saved: SavedMap) -> Path | None:
        """Returns where the file's earlier map went, if that had to be set aside."""
        with naming(self.path):
            parts = map_parts(saved)
        self.claim()
        try:
            self._write_draft(parts)
            # Checked last, since a slow disk leaves time for someone to change the file.
            aside = self._copy_aside() if self._holds_another() else None
            self._draft.replace(self._target)
        finally:
            with contextlib.suppress(OSError):
                self._draft.unlink()
        self._own = _digest(parts)
        self._sync_folder()
        return aside

    def set_aside(self) -> Path | None:
        """Move the map away, so that the next start begins with none. Returns where it went."""
        self.claim()
        if self.check() is None:
            return None
        aside = self._target.rename(self._next_aside())
        self._prune()
        self._sync_folder()
        return aside

    def set_damaged_aside(self) -> Path:
        """Move a file that does not load to a name of its own, where it displaces no sound map."""
        self.claim()
        names = (Path(f"{self._target}.damaged-{number:06d}") for number in itertools.count(1))
        aside = self._target.rename(next(itertools.filterfalse(os.path.lexists, names)))
        self._sync_folder()
        return aside

    def _holds_lock(self) -> bool:
        """The last holder deletes the lock's file, and a lock on a deleted file stops nobody."""
        try:
            return self._lock is not None and os.path.samestat(
                os.fstat(self._lock), self._lock_file.stat()
            )
        except FileNotFoundError:
            return False

    def _drop_lock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _holds_another(self) -> bool:
        if self._target.is_file():
            with self._target.open("rb") as file:
                if hashlib.file_digest(file, "sha256").digest() == self._own:
                    return False
        return self.check() is not None

    def _write_draft(self, parts: list[bytes | memoryview]) -> None:
        old = self._target.stat() if self._target.exists() else None
        if old and is_read_only(self._target):  # a rename would not ask
            raise PermissionError(errno.EACCES, "the file is read-only")
        with self._draft.open("xb") as file:
            if old:
                for owner in (-1, old.st_uid):  # only root may give a file to another user
                    with contextlib.suppress(OSError):
                        os.fchown(file.fileno(), owner, old.st_gid)
                with contextlib.suppress(PermissionError):  # FAT has no modes
                    os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode) & 0o777)
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())

    def _copy_aside(self) -> Path:
        aside = self._next_aside()
        try:
            aside.hardlink_to(self._target)  # so that the map's own name is never missing
        except OSError:  # FAT has no links either
            self._target.rename(aside)
        self._prune()
        return aside

    def _asides(self) -> dict[int, Path]:
        name = re.compile(re.escape(self._target.name) + r"\.aside-([0-9]{6,})")
        matches = ((name.fullmatch(path.name), path) for path in self._target.parent.iterdir())
        return dict(sorted((int(match[1]), path) for match, path in matches if match))

    def _next_aside(self) -> Path:
        number = max(self._asides(), default=0) + 1
        return self._target.with_name(f"{self._target.name}.aside-{number:06d}")

    def _prune(self) -> None:
        for path in list(self._asides().values())[:-MOST_SET_ASIDE]:
            with contextlib.suppress(OSError):
                path.unlink()

    def _sync_folder(self) -> None:
        descriptor = os.open(self._target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _digest(parts: list[bytes | memoryview]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()


def is_read_only(path: Path) -> bool:
    """For root too, whom the kernel would let write."""
    return not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))
