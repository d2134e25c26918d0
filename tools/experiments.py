"""The papers' experiments: the tables of docs/reference/experiments.md."""

import runpy
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

if __name__ == "__main__":
    name = sys.argv.pop(1).replace("-", "_")
    runpy.run_module(f"experiment_tables.{name}", run_name="__main__")
