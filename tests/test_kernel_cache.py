"""The cache of an install that is upgraded in place, or that its user may not write."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from robot_runtime import kernel_cache

PACKAGE = Path(kernel_cache.__file__).parent
CALLER = """
from robot_runtime.compiled import kernel
from robot_runtime.middle import scaled

@kernel
def caller(x: float) -> float:
    return scaled(x)
"""
MIDDLE = """
from robot_runtime import (
    constants,
)
from robot_runtime.compiled import inlined

@inlined
def scaled(x):
    return constants.SCALE * x
"""
CALL = "from robot_runtime.caller import caller as c; print(c(1.0), len(c.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "robot_runtime"
    package.mkdir()
    for name in ("__init__", "compiled", "errors", "kernel_cache", "lanes"):
        shutil.copy(PACKAGE / f"{name}.py", package)
    for name, text in {"caller": CALLER, "middle": MIDDLE, "constants": "SCALE = 2"}.items():
        (package / f"{name}.py").write_text(text)
    return package


def call(package):
    """The kernel's value and whether it came from the cache, or else the error."""
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    variables = {name: value for name, value in os.environ.items() if name not in unset}
    variables["HOME"] = str(package.with_name("home"))
    command = [sys.executable, "-B", "-c", CALL]
    result = subprocess.run(command, cwd=package.parent, env=variables, capture_output=True)
    return (result.stdout or result.stderr).decode().splitlines()[-1]


def test_an_upgrade_reaches_a_kernel_whose_own_file_is_the_same(package):
    assert call(package) == "2.0 0"
    (package / "unrelated.py").touch()
    assert call(package) == "2.0 1"
    (package / "constants.py").write_text("SCALE = 3")
    assert call(package) == "3.0 0"


@pytest.mark.long
def test_a_read_only_install_caches_at_home_or_else_names_the_cure(package):
    (package / "__pycache__").touch()  # a file in a folder's place stops even root
    package.with_name("home").touch()
    assert "InputError" in (told := call(package)) and "NUMBA_CACHE_DIR" in told
    package.with_name("home").unlink()
    assert [call(package), call(package)] == ["2.0 0", "2.0 1"]


def test_every_import_that_a_kernel_could_use_is_followed():
    kernels = [file for file in PACKAGE.rglob("*.py") if b"kernel\ndef " in file.read_bytes()]
    assert len(kernels) > 20
    for file in set().union(*map(kernel_cache.sources, kernels)):
        followed = kernel_cache.sources(file)
        for node in ast.parse(file.read_bytes()).body:
            if isinstance(node, ast.Import):
                assert not any(each.name.startswith("robot_runtime") for each in node.names), file
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, file
                if node.module.startswith("robot_runtime"):
                    place = PACKAGE.parent / node.module.replace(".", "/")
                    assert {place.with_suffix(".py"), place / "__init__.py"} & followed, file
