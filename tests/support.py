"""Helpers for every test folder."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = str(Path(sys.executable).with_name("robot-runtime"))
DATA = Path(os.environ.get("ROBOT_RUNTIME_DATA", Path(__file__).parents[2] / "shared" / "data"))


def missing(reason):
    """Skip on a user's machine; fail in CI, where nothing may be absent."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def run_command(*arguments, **options):
    """Run the installed command to its end."""
    return subprocess.run(
        [COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


def assert_refused(result, *words):
    """A user's mistake: exit 2 and one message that holds all of `words`."""
    assert result.returncode == 2, result.stderr
    assert len(result.stderr.strip().splitlines()) == 1, result.stderr
    for word in words:
        assert word in result.stderr
