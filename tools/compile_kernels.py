"""Fill numba's cache with every kernel, on every core.

Processes that start on a cold cache would each compile the same kernels in the same order.
"""

import argparse
import os
import time

from robot_runtime.service.compiler.pool import PACKAGE, Compilation


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", action="store_true", help="print every module's CPU time")
    each = parser.parse_args().each
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("Compiling the kernels that are not in the cache...", flush=True)
    start, compilation = time.monotonic(), Compilation(PACKAGE.rglob("*.py"))
    compilation.run()
    seconds = compilation.seconds
    for file in sorted(seconds, key=seconds.get) if each else ():
        print(f"{seconds[file]:6.1f} s  {file.relative_to(PACKAGE)}")
    print(f"{time.monotonic() - start:.0f} s, and {sum(seconds.values()):.0f} s of CPU")


if __name__ == "__main__":
    main()
