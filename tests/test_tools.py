"""The scripts in tools/ keep up with the code that they measure."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

TOOLS = Path(__file__).parents[1] / "tools"
LOAD_EVERYTHING = """
import importlib, pathlib
import accuracy, benchmark, experiments
parts = [*map(accuracy.table, accuracy.TABLES), *map(benchmark.part, benchmark.PARTS)]
for name, tables in experiments.EXPERIMENTS.items():
    parts += [experiments.table(name, table) for table in tables]
for script in pathlib.Path().glob("*.py"):
    importlib.import_module(script.stem)
print(all(map(callable, parts)))
"""


def python(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=TOOLS, capture_output=True, text=True, timeout=600)


def test_every_script_and_every_listed_part_imports():
    result = python("-c", LOAD_EVERYTHING)
    assert result.stdout == "True\n", result.stderr


@pytest.mark.parametrize(
    ("command", "part"),
    [("accuracy.py", "simulation"), ("benchmark.py", "latency"), ("experiments.py", "omni-sam")],
)
def test_help_and_the_refusal_of_an_unknown_part_list_the_parts(command, part):
    assert f"\n  {part} " in python(command, "--help").stdout
    refused = python(command, "nothing")
    assert refused.returncode == 2
    assert part in refused.stderr


def test_the_tuned_parameters_of_a_pipeline_are_printed_with_their_reasons():
    printed = python("tuned_parameters.py", "omni-points", "--match", "sigma over its depth").stdout
    assert "gaussian_sum_ekf/parameters.py\n" in printed
    assert re.search(r"^  alpha = [\d.]+  # a hypothesis's sigma", printed, re.MULTILINE)
    of_lines = python("tuned_parameters.py", "omni-lines").stdout
    assert "bearing_ekf/parameters.py" in of_lines
    assert "gaussian_sum_ekf" not in of_lines
