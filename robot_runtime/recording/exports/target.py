"""An export appears whole or not at all, and never in place of a user's file."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from robot_runtime.errors import InputError


def check_free(path: Path) -> None:
    try:
        taken = any(path.iterdir()) if path.is_dir() else path.exists() or path.is_symlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another.") from error
    if taken:
        raise InputError(f"{path} exists already. Remove it, or choose another --out.")


@contextlib.contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Gives a path of the same name, which does not exist yet and takes `path`'s place."""
    check_free(path)
    whole = path.resolve()
    try:
        whole.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".export-", dir=whole.parent))
        try:
            yield scratch / whole.name
            check_free(path)
            (scratch / whole.name).replace(whole)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another.") from error
