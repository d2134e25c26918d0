"""`batch` as a process, with real replays."""

import json
import os
import shutil
import signal
import socket
import subprocess

import psutil
import pytest
from batching import GUARD, started, table_of, users_cluster, wait_for
from support import COMMAND, assert_refused, run_command

PIPED = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "drive"
    assert run_command("simulate", folder, "--pipeline", "bearings", "--seconds", 8).returncode == 0
    return folder


@pytest.fixture
def guarded(tmp_path):
    """The environment of processes that must keep to loopback."""
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(GUARD)
    yield {**os.environ, "PYTHONPATH": str(site)}
    assert [note.read_text() for note in site.glob("left-loopback")] == []


def jobs_under(process):
    return psutil.Process(process.pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def untimed(folder):
    return json.loads((folder / "summary.json").read_text()) | {"step_ms": None}


@pytest.mark.long
def test_a_users_cluster_loses_a_worker_and_gives_replays_results(drive, tmp_path, guarded):
    for robot in ("a", "b"):
        shutil.copytree(drive, tmp_path / "fleet" / robot / "drive")
    (tmp_path / "fleet" / "a" / "drive" / "odometry.csv").rename(tmp_path / "wheels.csv")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    common = ("--refine", "--set", "source.odometry=wheels.csv", "--set", "wheels.noise=2")
    with users_cluster(elsewhere, guarded) as (address, workers):
        words = (COMMAND, "batch", "fleet", "--out", "out", *common, "--scheduler", address)
        with started(*words, cwd=tmp_path, env=guarded, **PIPED) as batch:
            victim = wait_for(lambda: next(filter(jobs_under, workers), None))
            orphans = jobs_under(victim)
            wait_for(lambda: any(tmp_path.glob("out/.drafts/*/*/")))
            victim.kill()
            _, warnings = batch.communicate(timeout=280)
    assert batch.returncode == 0, warnings
    assert "cut short" in warnings
    wait_for(lambda: all(map(has_ended, orphans)))

    rows = table_of(tmp_path / "out")
    assert [(r["recording"], r["status"]) for r in rows] == [
        ("a/drive", "done"),
        ("b/drive", "done"),
    ]
    alone = run_command("replay", "fleet/a/drive", "--out", "alone", *common, cwd=tmp_path)
    assert alone.returncode == 0
    expected = {file.name: file.read_bytes() for file in (tmp_path / "alone").iterdir()}
    for row in rows:
        folder = tmp_path / "out" / row["folder"]
        assert {file.name for file in folder.iterdir()} == {*expected, "job.json"}
        for name in expected.keys() - {"summary.json", "report.html"}:
            assert (folder / name).read_bytes() == expected[name], name
        summary = untimed(folder)
        assert ("odometry.csv" in summary["unused"][0]) == (row["recording"] == "b/drive")
        assert summary | {"unused": None} == untimed(tmp_path / "alone") | {"unused": None}
        assert float(row["refined_error_m"]) == untimed(folder)["refined_error_m"]
        inputs = json.loads((folder / "job.json").read_text())["inputs"]
        assert set(inputs) == {row["path"], str(tmp_path / "wheels.csv")}


@pytest.mark.long
def test_a_local_batch_outlives_failures_and_ctrl_c(drive, tmp_path, guarded):
    out, fleet = tmp_path / "out", tmp_path / "fleet"
    for place, name in enumerate(("=crashes", "[red]good\x1b[2J", "late")):
        shutil.copytree(drive, fleet / name)
        (fleet / name / "padding").write_bytes(bytes(1000 * (3 - place)))  # the largest goes first
    words = ("batch", fleet, "--out", out)
    with started(COMMAND, *words, "--workers", 1, env=guarded, **PIPED) as batch:
        wait_for(lambda: any(out.glob(".drafts/*/*/")))
        jobs_under(batch)[0].send_signal(signal.SIGSEGV)
        assert_refused(run_command(*words, env=guarded), "another batch")
        wait_for(lambda: any(out.glob("jobs/*/*/job.json")))
        running = wait_for(lambda: jobs_under(batch))
        batch.send_signal(signal.SIGINT)
        printed, warnings = batch.communicate(timeout=280)
    assert batch.returncode == 130
    assert "Traceback" not in warnings
    wait_for(lambda: all(map(has_ended, running)))
    crashed, good, late = table_of(out)
    assert [row["status"] for row in (crashed, good, late)] == ["failed", "done", "not run"]
    assert "Segmentation fault" in crashed["reason"]
    assert crashed["recording"] == "'=crashes"
    assert "[red]good\\x1b[2J" in printed
    assert "\x1b" not in printed

    first = (out / good["folder"] / "job.json").read_bytes()
    (fleet / "late" / "bearings.csv").write_text("time,angle\n0,1\n")
    again = run_command(*words, env=guarded)
    assert (again.returncode, again.stderr) == (1, "")
    assert "3 jobs, 1 done before" in again.stdout
    assert (out / good["folder"] / "job.json").read_bytes() == first
    crashed, good, late = table_of(out)
    assert [row["status"] for row in (crashed, good, late)] == ["done", "done", "failed"]
    assert late["reason"].startswith(str(fleet / "late" / "bearings.csv"))
    assert late["reason"] in again.stdout
    assert [file.read_text().split("\n")[0] for file in out.rglob("*.txt")] == [late["reason"]]
    assert not (out / ".drafts").exists()


@pytest.mark.long
def test_mistakes_are_told_before_anything_starts(drive, tmp_path, guarded):
    words = ("batch", drive, "--out", tmp_path / "out")
    typo = run_command(*words, "--sweep", "wheels.nois=1,2", env=guarded)
    assert_refused(typo, "wheels.nois", "change it to noise")
    with socket.socket() as taken:  # and not listening
        taken.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        unreachable = run_command(*words, "--scheduler", address, env=guarded)
    assert_refused(unreachable, address, "dask scheduler")
    (tmp_path / "site" / "distributed.py").write_text("raise ImportError")
    assert_refused(run_command(*words, env=guarded), "pip install '.[batch]'")
    assert not (tmp_path / "out").exists()


def test_the_other_commands_load_none_of_it():
    listed = run_command("run", "--help", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    modules = {line.rpartition("|")[2].strip() for line in listed.stderr.splitlines()}
    assert "robot_runtime.cli.options" in modules
    assert not modules & {"robot_runtime.batch", "dask", "distributed"}
