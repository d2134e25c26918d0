"""Prints the tables of speed and memory in docs/evaluation.md, measured on one thread.

With no PART, those from extraction to load run, in about seven minutes. They simulate their drives
if the test data is absent.
"""

from pathlib import Path

from command_line import load, parser_for, refuse_unknown

# Each part's module in benchmark_parts, and what it measures.
USUAL = {
    "extraction": ("kernels", "finding lines, beside OpenCV"),
    "step": ("kernels", "a whole step of omni-lines"),
    "update": ("kernels", "an EKF update, beside NumPy"),
    "prediction": ("kernels", "an EKF prediction"),
    "pipelines": ("systems", "each pipeline beside its peers"),
    "smoother": ("systems", "one solution of the smoother, beside GTSAM"),
    "start": ("daemon", "the time to the daemon's first pose"),
    "load": ("daemon", "the daemon's CPU and memory at 30 Hz, beside OpenCV"),
}
PARTS = USUAL | {
    "isam2": ("systems", "bearings beside iSAM2, on each robot of mrclam-6, in minutes"),
    "soak": ("daemon", "eight simulated hours, in most of one"),
    "slow": ("slow", "drops and error on a fifth of a core"),
    "latency": ("latency", "from a driver to a client"),
    "bandwidth": ("bandwidth", "the telemetry, with 2,000 landmarks"),
    "ros": ("ros", "what the ROS node adds to a frame; needs make ros2, and ROS 1"),
    "batch": ("batch", "one worker against two"),
    "formats": ("formats", "the memory to read each format"),
    "omni-points": ("components", "its step, a place query and its memory"),
    "omni-sam": ("components", "its step, its memory and a loop's optimisation"),
    "stereo-particles": ("components", "the filter beside SIFT"),
}


def part(name):
    return load(f"benchmark_parts.{PARTS[name][0]}:{name.replace('-', '_')}")


def main():
    parser = parser_for(__doc__, {name: summary for name, (_, summary) in PARTS.items()})
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--mirror", type=Path, help="a recording to use in the place of office")
    options = parser.parse_args()
    refuse_unknown(parser, options.parts, PARTS)
    if options.mirror and not options.mirror.is_dir():
        parser.error(f"{options.mirror} is not a folder")
    with load("benchmark_parts.sources:opened_sources")(options.mirror) as sources:
        for name in options.parts or USUAL:
            part(name)(sources)
            print()


if __name__ == "__main__":
    main()
