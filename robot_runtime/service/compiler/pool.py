"""Fills the kernel cache on several cores, and compiles each kernel once.

A job is the import of one module. It starts when the modules that it imports are in the cache.
"""

import contextlib
import json
import os
import re
import select
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from robot_runtime import kernel_cache
from robot_runtime.configuration.loader import as_table
from robot_runtime.configuration.schema import Configuration

PACKAGE = Path(kernel_cache.__file__).parent
MOST_WORKERS = 4  # more would wait for one another's modules
WORKER_MB = 400  # the memory that must be free for each worker
# A worker is replaced once it has grown to half its share of the free memory, within these limits.
# Its successor has to compile numba's own functions again.
RESTART_MB = 225, 600
_KERNEL = re.compile(rb"^@\w*kernel\b", re.MULTILINE)

Job = dict[str, Any]


class CompilerError(Exception):
    """A worker could not start, was killed, or failed at its job."""


class Compilation:
    """The kernels of `files`, and all those that the job `pipeline` needs."""

    def __init__(self, files: Iterable[Path], pipeline: Job | None = None) -> None:
        self.seconds: dict[Path, float] = {}  # of CPU, for each module that is done
        self._files, self._pipeline = files, pipeline
        self._sizes: dict[Path, int] = {}
        self._needs: dict[Path, set[Path]] = {}

    @classmethod
    def of_pipeline(cls, configuration: Configuration, scans: bool = False) -> Self:
        """`scans`: a device provides them."""
        # The worker has no saved map, so its settings must not name one.
        job = {"settings": {**as_table(configuration), "map": {}}, "scans": scans}
        return cls([PACKAGE / "pipelines" / "pipeline.py"], job)

    def progress(self) -> float:
        """From 0 to 1, by the size of the sources. Any thread may ask."""
        done = sum(self._sizes[file] for file in list(self.seconds))
        return done / max(sum(self._sizes.values()), 1)

    def run(self, cache: Path | None = None) -> None:
        """Fill numba's usual cache, or else the folder `cache`."""
        self._add(self._files)
        count, limit = _workers_and_limit()
        workers = [_Worker(cache, limit) for _ in range(count)]
        survey = _Worker(cache, limit, jit=False)
        try:
            if self._pipeline:  # which modules it imports depends on its settings
                survey.begin(self._pipeline)
            self._compile_modules(list(workers), [survey] if self._pipeline else [])
        except OSError as error:
            raise CompilerError(f"a compiler cannot run: {error.strerror}") from error
        finally:
            for worker in (*workers, survey):
                worker.close()

    def _add(self, files: Iterable[Path]) -> None:
        """These files and what they import, as far as they have kernels."""
        texts = {it: it.read_bytes() for it in set().union(*map(kernel_cache.sources, files))}
        self._sizes = self._sizes | {
            file: len(text) for file, text in texts.items() if _KERNEL.search(text)
        }
        known = self._sizes.keys()
        self._needs = {file: kernel_cache.sources(file) & known - {file} for file in known}

    def _compile_modules(self, idle: list["_Worker"], surveys: list["_Worker"]) -> None:
        running: dict[_Worker, Path] = {}
        while surveys or len(self.seconds) < len(self._sizes):
            begun = {*self.seconds, *running.values()}
            ready = [it for it, needs in self._needs.items() if needs <= self.seconds.keys()]
            for file in sorted(set(ready) - begun, key=self._priority, reverse=True)[: len(idle)]:
                running[worker := idle.pop()] = file
                name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
                worker.begin({"module": name})
            for worker in select.select([*running, *surveys], [], [])[0]:
                answer = worker.finish()
                if worker in surveys:  # it may fail, as not every kernel runs as plain Python
                    surveys.remove(worker)
                    worker.close()
                    self._add(map(Path, answer["imported"]))
                elif answer["error"]:
                    raise CompilerError(answer["error"])
                else:
                    self.seconds[running.pop(worker)] = answer["seconds"]
                    idle.append(worker)

    def _priority(self, file: Path) -> tuple[int, Path]:
        """The work that waits for this module, and its own."""
        behind = [other for other, needs in self._needs.items() if file in needs]
        return sum(self._sizes[each] for each in (file, *behind)), file


def _workers_and_limit() -> tuple[int, float]:
    """As many workers as there are cores and memory for, and the megabytes that each may hold."""
    free, (least, most) = _free_megabytes(), RESTART_MB
    count = max(min(len(os.sched_getaffinity(0)), int(free // WORKER_MB), MOST_WORKERS), 1)
    return count, min(max(free / count / 2, least), most)


def _free_megabytes() -> float:
    """On the machine, and within the limit of this process's control group."""
    limits = []
    with contextlib.suppress(OSError, IndexError):
        available = Path("/proc/meminfo").read_text().partition("MemAvailable:")[2]
        limits.append(int(available.split()[0]) / 1e3)
    with contextlib.suppress(OSError, ValueError):  # without a limit, the file is absent or "max"
        group = Path("/proc/self/cgroup").read_text().partition("0::/")[2].strip()
        limits.append(int(Path("/sys/fs/cgroup", group, "memory.max").read_text()) / 1e6)
    return min(limits, default=0.0)


class _Worker:
    """One compiling process, which starts with its first job."""

    def __init__(self, cache: Path | None, limit_mb: float, jit: bool = True) -> None:
        """Without `jit`, it imports modules and compiles nothing."""
        self._cache, self._limit_mb, self._jit = cache, limit_mb, jit
        self._process: subprocess.Popen[bytes] | None = None

    def begin(self, job: Job) -> None:
        self._process = self._process or self._start()
        assert self._process.stdin
        self._process.stdin.write(json.dumps(job).encode() + b"\n")
        self._process.stdin.flush()

    def fileno(self) -> int:
        """Readable when the job is done."""
        assert self._process and self._process.stdout
        return self._process.stdout.fileno()

    def finish(self) -> dict[str, Any]:
        """Wait for the job's answer."""
        assert self._process and self._process.stdout
        try:
            answer = json.loads(self._process.stdout.readline())
        except ValueError as error:
            raise CompilerError("a compiler ended early, as it does without memory") from error
        if answer["megabytes"] > self._limit_mb:
            self.close()
        return dict(answer)

    def close(self) -> None:
        if self._process:
            with contextlib.suppress(BrokenPipeError), self._process:
                self._process.kill()
            self._process = None

    def _start(self) -> subprocess.Popen[bytes]:
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        if not self._jit:
            environment["NUMBA_DISABLE_JIT"] = "1"
        identity: dict[str, Any] = {}
        if self._cache:
            environment["NUMBA_CACHE_DIR"] = str(self._cache)
            owner = self._cache.stat()
            # A cache holds code, so root must not load one that another user can write.
            if owner.st_uid != os.geteuid():
                identity = {"user": owner.st_uid, "group": owner.st_gid, "extra_groups": []}
        return subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            **identity,
        )
