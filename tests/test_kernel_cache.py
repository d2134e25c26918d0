"""The cache of an install that is upgraded in place, that loses power, or that is read-only."""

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
    for name in ("__init__", "compiled", "errors", "kernel_cache", "kernel_library", "lanes"):
        shutil.copy(PACKAGE / f"{name}.py", package)
    for name, text in {"caller": CALLER, "middle": MIDDLE, "constants": "SCALE = 2"}.items():
        (package / f"{name}.py").write_text(text)
    return package


def call(package, script=CALL):
    """The kernel's value and whether it came from the cache, or else the error."""
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    variables = {name: value for name, value in os.environ.items() if name not in unset}
    variables["HOME"] = str(package.with_name("home"))
    command = [sys.executable, "-B", "-c", script]
    result = subprocess.run(command, cwd=package.parent, env=variables, capture_output=True)
    return (result.stdout or result.stderr).decode().splitlines()[-1]


def test_an_upgrade_reaches_a_kernel_whose_own_file_is_the_same(package):
    assert call(package) == "2.0 0"
    (package / "unrelated.py").touch()
    assert call(package) == "2.0 1"
    (package / "constants.py").write_text("SCALE = 3")
    assert call(package) == "3.0 0"


@pytest.mark.long
def test_whatever_a_power_cut_leaves_of_an_entry_is_a_miss_and_is_mended(package):
    """One process has a kernel for each kind of damage to each of its two files."""
    damages = {
        "emptied": lambda whole: b"",
        "cut": lambda whole: whole[: len(whole) // 2],
        "zeroed": lambda whole: bytes(len(whole)),
        "holed": lambda whole: whole[:-40] + bytes(30) + whole[-10:],
        "pierced": lambda whole: whole[:700].ljust(min(1700, len(whole)), b"\0") + whole[1700:],
    }
    names = [f"{damage}_{suffix}" for damage in damages for suffix in ("nbi", "nbc")]
    imports, function = CALLER.split("@")
    text = imports + "".join(f"@{function}".replace("caller", name) for name in names)
    (package / "many.py").write_text(text + f"ALL = {', '.join(names)}")
    script = (
        "from robot_runtime.many import ALL\n"
        "print(sum(k(1.0) for k in ALL), sum(len(k.stats.cache_hits) for k in ALL))"
    )
    assert call(package, script) == "20.0 0"
    for name in names:
        damage, suffix = name.split("_")
        (file,) = package.glob(f"__pycache__/many.{name}-*.{suffix}")
        file.write_bytes(damages[damage](file.read_bytes()))
    assert [call(package, script), call(package, script)] == ["20.0 0", "20.0 10"]


@pytest.mark.long
def test_old_code_under_a_new_index_is_a_miss(package):
    call(package)
    (file,) = package.glob("__pycache__/*.nbc")
    old = file.read_bytes()
    (package / "constants.py").write_text("SCALE = 3")
    call(package)
    file.write_bytes(old)
    assert call(package) == "3.0 0"


def test_a_kernel_runs_though_the_disk_is_too_full_to_keep_it(package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    assert call(package, full + CALL) == "2.0 0"


def test_an_internal_error_does_not_pass_for_an_interrupt(tmp_path):
    script = (
        "import pickle, robot_runtime.telemetry.keys as keys\n"
        "keys.create_key = lambda path: pickle.loads(b'')\n"
        "from robot_runtime.cli.main import main; main()"
    )
    command = [sys.executable, "-c", script, "keygen", tmp_path / "key"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1 and "EOFError" in result.stderr and "Abort" not in result.stderr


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
