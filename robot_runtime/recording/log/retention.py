"""Keeps the log under its size cap, and the disk above its floor."""

import contextlib
import fcntl
import os
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from robot_runtime.configuration.service import LogSettings
from robot_runtime.recording.log.format import KEEP, RUN_NAME, STARTING_MAP, segments_of

MEGABYTE = 1_000_000


def service_state() -> Path | None:
    """The folder that systemd gives the service."""
    folders = os.environ.get("STATE_DIRECTORY")
    return Path(folders.split(":")[0]) if folders else None


def log_directory(settings: LogSettings) -> Path:
    if settings.directory:
        return Path(settings.directory)
    if state := service_state():
        return state / "logs"
    home = os.path.expanduser("~")  # noqa: PTH111 (pathlib raises for a user with no home)
    user_state = os.environ.get("XDG_STATE_HOME") or Path(home, ".local", "state")
    return Path(user_state, "robot-runtime", "logs").absolute()


def runs_in(directory: Path) -> list[Path]:
    """Oldest first. Runs are counted, not dated, as a robot's wall clock may be anywhere."""
    found = [
        path
        for path in directory.iterdir()
        if RUN_NAME.fullmatch(path.name) and path.is_dir() and not path.is_symlink()
    ]
    return sorted(found, key=_number)


@contextlib.contextmanager
def held(run: Path) -> Iterator[None]:
    """Shield a run from every daemon's retention while it is written or read."""
    descriptor = os.open(run, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield
    finally:
        os.close(descriptor)


class RunFolder:
    """A new run's folder, held until it is released."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        number = max(map(_number, runs_in(directory)), default=0) + 1
        self.path = directory / f"run-{number:06d}-{secrets.token_hex(3)}"
        self.path.mkdir()
        self._hold = contextlib.ExitStack()
        self._hold.enter_context(held(self.path))

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self.path.rmdir()  # succeeds only if nothing was ever written
        self._hold.close()


@dataclass(frozen=True, slots=True)
class Room:
    """What `make_room` left."""

    free: int  # bytes on the disk
    shortage: str | None  # why nothing more may be written
    trimmed: bool  # whether the current run lost segments


def make_room(current: Path, settings: LogSettings, needed: int) -> Room:
    """Free `needed` bytes for a new segment: oldest runs first, then the start of this one.

    Only segments and starting maps are deleted, and none if that could not free enough.
    """
    used = 0
    victims: list[dict[Path, int]] = []  # what goes together, with sizes
    own: list[dict[Path, int]] = []
    for run in runs_in(current.parent):
        try:
            files = [*segments_of(run), *run.glob(STARTING_MAP)]  # the map goes last
            sizes = {path: path.lstat().st_size for path in files}
            used += sum(sizes.values())
            if (run / KEEP).exists() or not sizes:
                continue
            if run == current:
                own = [{path: size} for path, size in sizes.items() if path.name != STARTING_MAP]
            elif os.access(run, os.W_OK) and not _in_use(run):
                victims.append(sizes)
        except OSError:  # another user's run, or one that another daemon has just deleted
            continue
    victims += own
    free = shutil.disk_usage(current).free
    over_cap = used + needed - settings.max_size_mb * MEGABYTE
    under_floor = settings.min_free_mb * MEGABYTE + needed - free
    deletable = sum(sum(sizes.values()) for sizes in victims)
    if under_floor > deletable:
        shortage = "the disk is full. Make room, or lower log.min_free_mb"
        return Room(free, shortage, False)
    if over_cap > deletable:
        shortage = "kept or open runs fill log.max_size_mb. Move some away, or raise it"
        return Room(free, shortage, False)
    freed, trimmed = 0, False
    for sizes in victims:
        if freed >= max(over_cap, under_floor):
            break
        for path, size in sizes.items():
            path.unlink(missing_ok=True)
            freed += size
        if path.parent == current:
            trimmed = True
        else:
            with contextlib.suppress(OSError):  # stays if the user has put something in it
                path.parent.rmdir()
    return Room(free + freed, None, trimmed)


def _number(run: Path) -> int:
    return int(run.name.split("-")[1])


def _in_use(run: Path) -> bool:
    descriptor = os.open(run, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False
