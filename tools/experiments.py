"""Prints the tables of an experiment in docs/evaluation.md#further-experiments, or those named."""

from command_line import load, parser_for, refuse_unknown

# Each name is a module of experiment_tables, and each table is a function of that module.
EXPERIMENTS = {
    "omni-lines": ("paper", "building"),
    "large-maps": ("building", "campus", "twins", "laps", "relocalisation", "mishaps"),
    "hints": ("twins",),
    "omni-points": ("offices", "outdoors", "lab"),
    "omni-sam": ("baseline", "ramp", "outdoors"),
    "stereo-klt": ("accuracy", "views", "validation"),
    "stereo-particles": ("accuracy", "matching", "counts", "endurance"),
    "compass": ("real", "floors"),
    "grid": ("loops", "laps", "speed"),
    "calibration": ("drives", "warnings", "filters"),
    "panoramas": ("projections",),
}


def table(experiment, name):
    return load(f"experiment_tables.{experiment.replace('-', '_')}:{name}")


def main():
    parser = parser_for(__doc__, {name: " ".join(tables) for name, tables in EXPERIMENTS.items()})
    parser.add_argument("name", choices=EXPERIMENTS, metavar="NAME")
    parser.add_argument("tables", nargs="*", default=[], metavar="TABLE")
    options = parser.parse_args()
    refuse_unknown(parser, options.tables, EXPERIMENTS[options.name])
    for name in options.tables or EXPERIMENTS[options.name]:
        table(options.name, name)()
        print()


if __name__ == "__main__":
    main()
