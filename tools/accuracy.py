"""Prints the tables of accuracy in docs/evaluation.md, and a few more."""

from pathlib import Path

from command_line import load, parser_for, refuse_unknown

TABLES = {
    "recordings": "each pipeline on each test recording",
    "starts": "the same recordings, entered later and on the move",
    "simulation": "fifty seeds of the simulator; needs no test data",
    "alarms": "false alarms in two hours of sound driving; needs no test data",
    "formats": "the same drive in each format that is read",
    "furnished": "the median and the worst over --recordings; runs only if named",
}


def table(name):
    return load(f"accuracy_tables.{name}:table")


def main():
    parser = parser_for(__doc__, TABLES)
    parser.add_argument("tables", nargs="*", metavar="TABLE")
    parser.add_argument("--recordings", nargs="+", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    refuse_unknown(parser, options.tables, TABLES)
    if ("furnished" in options.tables) != bool(options.recordings):
        parser.error("furnished and --recordings go together")
    usual = [name for name in TABLES if name != "furnished"]
    if not load("support:DATA").is_dir():
        usual = ["simulation", "alarms"]
    for name in options.tables or usual:
        if name == "furnished":
            table(name)(options.recordings)
        else:
            table(name)()
        print()


if __name__ == "__main__":
    main()
