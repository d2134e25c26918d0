import contextlib
import logging
import os
import re
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from service.harness import HERE, wait_until
from support import COMMAND, assert_refused, missing, run_command

from robot_runtime.service.compiler.pool import MOST_WORKERS, PACKAGE, Compilation, CompilerError
from robot_runtime.service.installation import shipped
from robot_runtime.service.sandbox import python_paths
from robot_runtime.service.systemd import Notifier
from robot_runtime.telemetry.keys import create_key

REPOSITORY = Path(__file__).parents[2]
UNIT = "etc/systemd/system/robot-runtime.service"
NOT_NOW = "--no-compile"
NOBODY = 65534


def system_tool(name, *arguments):
    if not shutil.which(name):
        missing(f"{name} is not installed")
    result = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def contents(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if not path.is_dir()}


def children(parent):
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            if f"PPid:\t{parent}\n" in status.read_text():
                yield status.parent.name


@pytest.fixture
def wheel_layout(tmp_path):
    """The files as pip lays them out, with nothing compiled, and a command that runs them."""
    site = tmp_path / "site-packages"
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    places = {package: Path(package).name for package in wheel["packages"]} | wheel["force-include"]
    for source, target in places.items():
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(REPOSITORY / source, site / target, ignore=ignore)
    for package in [*site.glob("robot_runtime/**/"), *site.glob("robot_drivers/**/")]:
        (package / "__pycache__").touch()  # a file in its place stops even root from caching
    program = tmp_path / "robot-runtime"
    program.write_text(
        f"#!{sys.executable}\nimport sys; sys.path.insert(0, {str(site)!r})\n"
        "from robot_runtime.cli.main import main; main()\n"
    )
    program.chmod(0o755)
    return site, str(program)


@pytest.mark.long
def test_confined_and_read_only_it_compiles_before_ready_and_never_after(
    start, drive, wheel_layout, tmp_path
):
    site, program = wheel_layout
    unit, root = (shipped("systemd") / Path(UNIT).name).read_text(), tmp_path / "root"
    cache, installed = root / re.search(r"NUMBA_CACHE_DIR=/(.*)", unit)[1], contents(site)
    system_tool("systemd-analyze", "--version")
    command = [sys.executable, HERE / "confined.py", program]
    options = {"command": command, "environment": {"NUMBA_CACHE_DIR": str(cache)}}
    settings = {**drive[1], "source": {"recording": str(drive[0]), "speed": 4}}

    impatient = start(settings, **options)
    impatient.wait(lambda: list(cache.rglob("*.nbc")))
    compiling = [Path("/proc", each, "cmdline") for each in children(impatient.process.pid)]
    assert impatient.end(signal.SIGTERM) == 0
    assert 1 <= len(compiling) <= MOST_WORKERS
    wait_until(lambda: not any(each.exists() and each.read_bytes() for each in compiling), 10)
    assert "READY=1" not in impatient.notices and "STOPPING=1" in impatient.notices
    assert impatient.received["health"][0]["estimator"] == "compiling"

    daemon = start(settings, **options).ready()
    compiled = contents(cache)
    assert daemon.end() == 0 and daemon.frames
    assert contents(cache) == compiled and contents(site) == installed
    ready = daemon.notices.index("READY=1")
    kinds = [notice.split("=")[0] for notice in daemon.notices]
    assert set(kinds[:ready]) == {"EXTEND_TIMEOUT_USEC", "STATUS"}
    assert set(kinds[ready:]) == {"READY", "STATUS", "WATCHDOG", "STOPPING"}

    # Only a few kernels are taken away, since the whole pipeline takes a minute.
    removed = [*cache.rglob("mast.*"), *cache.rglob("pattern.*")]
    assert removed
    for file in removed:
        file.unlink()
    told = subprocess.check_output([program, "install-service", "atrv", "--root", root], text=True)
    assert f"compiling the kernels of omni-lines into {cache}" in told
    ahead = contents(cache)
    assert ahead.keys() == compiled.keys()
    assert start(settings, **options).ready().end(signal.SIGTERM) == 0
    assert contents(cache) == ahead


@pytest.mark.long
def test_kernels_are_compiled_as_the_owner_of_their_cache():
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to other users
        is_open = all(
            folder.stat().st_mode & stat.S_IXOTH for it in python_paths() for folder in it.parents
        )
        owner = NOBODY if os.geteuid() == 0 and is_open else os.geteuid()
        os.chown(name, owner, -1)
        compilation = Compilation([PACKAGE / "estimation/core/least_squares/pattern.py"])
        assert compilation.progress() == 0
        compilation.run(Path(name))
        assert {file.stat().st_uid for file in Path(name).rglob("*.nbc")} == {owner}
        assert compilation.progress() == 1


def test_a_compilers_failure_is_told(tmp_path):
    (cache := tmp_path / "cache").touch()
    with pytest.raises(CompilerError, match="cannot run"):
        Compilation([PACKAGE / "geometry/se3.py"]).run(cache / "absent")


def test_a_notify_socket_may_be_a_file_and_anothers_watchdog_is_left_alone(
    tmp_path_factory, monkeypatch
):
    path = str(tmp_path_factory.mktemp("notify") / "socket")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path)
        for name, value in {"NOTIFY_SOCKET": path, "WATCHDOG_USEC": 1, "WATCHDOG_PID": 1}.items():
            monkeypatch.setenv(name, str(value))
        notifier = Notifier()
        notifier.ping(1.0)
        notifier.status("two\nREADY=1")
        assert systemd.recv(100) == rb"STATUS=two\nREADY=1"


def test_lines_for_the_journal_carry_a_priority_and_no_escape_codes(tmp_path):
    script = (
        "import logging; from robot_runtime.service.systemd import start_logging; start_logging()\n"
        f"logging.getLogger('robot_runtime').log({logging.WARNING}, 'a\\n<0>b\\x1b')"
    )
    with (tmp_path / "journal").open("w+") as journal:
        identity = os.fstat(journal.fileno())
        environment = {**os.environ, "JOURNAL_STREAM": f"{identity.st_dev}:{identity.st_ino}"}
        subprocess.run([sys.executable, "-c", script], stdout=journal, env=environment, check=True)
    assert (tmp_path / "journal").read_text() == "<4>a\\n<0>b\\x1b\n"


@pytest.mark.long
def test_the_unit_installs_from_a_wheels_layout_and_satisfies_systemd(wheel_layout, tmp_path):
    root, program = tmp_path / "root", wheel_layout[1]
    subprocess.run([program, "install-service", "atrv", "--root", root, NOT_NOW], check=True)
    unit = root / UNIT
    assert f"ExecStart={program} run /etc/robot-runtime/robot.toml\n" in unit.read_text()
    assert (unit.parent / "multi-user.target.wants" / unit.name).resolve() == unit
    configuration = (root / "etc/robot-runtime/robot.toml").read_bytes()
    assert configuration == (shipped("config") / "atrv.toml").read_bytes()
    assert "robot-runtime.service" not in system_tool("systemd-analyze", "verify", unit)
    report = system_tool("systemd-analyze", "security", "--offline=true", unit)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0
    users = system_tool("systemd-sysusers", "--dry-run", "--root", root)
    assert "Creating user 'robot-runtime'" in users


@pytest.mark.long
def test_the_files_that_a_configuration_names_go_with_it(tmp_path):
    root, config = tmp_path / "root", tmp_path / "robot.toml"
    public = create_key(tmp_path / "robot.key").public
    config.write_text(
        f"[access]\nkey = 'robot.key'\nclients = ['{public}']\n"
        "[log]\ndirectory = '/home/robot logs/100%'\n"
        "[devices.wheels]\ndriver = 'rflex'\nport = '/dev/serial/by-id/usb-rflex'\n"
    )
    dry = run_command("install-service", config, "--root", root, "--dry-run")
    assert f"would write {root / UNIT}" in dry.stdout and not root.exists()
    for arguments in ([config], [config], []):  # again, and then from the installed copy
        assert run_command("install-service", *arguments, "--root", root, NOT_NOW).returncode == 0
        unit = (root / UNIT).read_text()
        assert f"ExecStart={COMMAND} run" in unit and "ProtectHome=read-only" in unit
        assert 'ReadWritePaths="-/home/robot logs/100%%"' in unit
    assert "robot-runtime.service" not in system_tool("systemd-analyze", "verify", root / UNIT)
    assert (root / "etc/robot-runtime/robot.key").stat().st_mode & 0o777 == 0o600
    ownership = (root / "etc/tmpfiles.d/robot-runtime.conf").read_text()
    assert "d /var/cache/robot-runtime 0700 robot-runtime robot-runtime" in ownership
    assert "z /etc/robot-runtime/robot.key 0640 root robot-runtime" in ownership
    rules = (root / "etc/udev/rules.d/70-robot-runtime.rules").read_text()
    assert 'SYMLINK=="serial/by-id/usb-rflex", ENV{ID_MM_DEVICE_IGNORE}="1"' in rules

    assert_refused(run_command("install-service", "atrv", "--root", root), "differs")
    assert_refused(run_command("install-service", "roomba", "--root", root), "roomba", "atrv")
    assert_refused(run_command("install-service", "--root", config), "cannot write")
