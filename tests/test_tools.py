"""The scripts in tools/ keep up with the code that they measure."""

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
