"""Fill numba's cache on every core, compiling each kernel once.

Processes that start on a cold cache would each compile the same kernels in the same order.
"""

import argparse
import importlib
import os
import re
import time
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from pathlib import Path

from robot_runtime import kernel_cache

PACKAGE = Path(kernel_cache.__file__).parent
KERNEL = re.compile(r"^@\w*kernel\b", re.MULTILINE)
MOST_WORKERS = 4  # each grows to most of a gigabyte


def load(file):
    """Import a module, which compiles its kernels. Returns the CPU seconds."""
    start = time.process_time()
    importlib.import_module(".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts))
    return time.process_time() - start


def compile_all(files):
    """A module starts when those that it imports are in the cache, the most awaited first."""
    needs = {file: kernel_cache.sources(file) & files - {file} for file in files}
    waiting = sorted(files, key=lambda file: (-sum(file in each for each in needs.values()), file))
    workers = min(MOST_WORKERS, os.cpu_count() or 1)
    seconds, running = {}, {}
    with ProcessPoolExecutor(workers) as pool:
        while waiting or running:
            ready = [file for file in waiting if needs[file] <= seconds.keys()]
            for file in ready[: workers - len(running)]:
                waiting.remove(file)
                running[pool.submit(load, file)] = file
            for job in wait(running, return_when=FIRST_COMPLETED).done:
                seconds[running.pop(job)] = job.result()
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", action="store_true", help="print every module's CPU time")
    each = parser.parse_args().each
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("Compiling the kernels that are not in the cache...", flush=True)
    start = time.monotonic()
    seconds = compile_all({f for f in PACKAGE.rglob("*.py") if KERNEL.search(f.read_text())})
    for file in sorted(seconds, key=seconds.get) if each else ():
        print(f"{seconds[file]:6.1f} s  {file.relative_to(PACKAGE)}")
    print(f"{time.monotonic() - start:.0f} s, and {sum(seconds.values()):.0f} s of CPU")


if __name__ == "__main__":
    main()
