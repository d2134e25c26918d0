"""Gives memory that the daemon no longer needs back to the system."""

import contextlib
import ctypes
import mmap
from pathlib import Path

_LIBC = ctypes.CDLL(None)


def release_llvm() -> None:
    """Give back the pages of the compiler's code, a fifth of the daemon's memory.

    Only loading a kernel needs it. If it runs again, they are read from its file again.
    """
    _LIBC.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/maps").read_bytes().splitlines():
            span, access, *_ = line.split()
            if access == b"r-xp" and line.endswith(b"/libllvmlite.so"):
                first, end = (int(address, 16) for address in span.split(b"-"))
                _LIBC.madvise(first, end - first, mmap.MADV_DONTNEED)


def release_free_heap() -> None:
    """glibc shrinks a heap only from its top, so one small block that outlives a backlog of
    pictures would keep the memory of them all."""
    if trim := getattr(_LIBC, "malloc_trim", None):  # musl has none, and needs none
        trim(ctypes.c_size_t(0))
