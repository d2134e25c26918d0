"""Every pipeline beside its peer, measured in the same run on one thread: accuracy and speed.

    python tools/benchmark.py [PART ...] [MIRROR_RECORDING]

The parts are extraction, step, update, prediction, pipelines, smoother, start and load, which
take about seven minutes together, and soak, which takes most of an hour and runs only if named.
Without the test data, drives are simulated.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the tests' daemon harness

import cv2
from benchmark_parts import daemon, kernels, systems
from benchmark_parts.sources import Sources

USUAL = (
    kernels.extraction, kernels.step, kernels.update, kernels.prediction,
    systems.pipelines, systems.smoother, daemon.start, daemon.load,
)  # fmt: skip
PARTS = {part.__name__: part for part in (*USUAL, daemon.soak)}


def main(arguments):
    others = [each for each in arguments if each not in PARTS]
    if len(others) > 1 or (others and not Path(others[0]).is_dir()):
        sys.exit(__doc__)
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        sources = Sources(scratch, *others)
        for part in [PARTS[each] for each in arguments if each in PARTS] or USUAL:
            part(sources)
            print()


if __name__ == "__main__":
    main(sys.argv[1:])
