"""Workers that are unfit or go away, on a real scheduler."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from batching import empty_recording, made_up_result, started, wait_for
from distributed import Client, LocalCluster, get_worker

from robot_runtime.batch import dispatch, launch
from robot_runtime.batch.cluster import remote_client
from robot_runtime.batch.folder import claimed
from robot_runtime.batch.plan import plan_jobs, plan_settings
from robot_runtime.errors import InputError

pytestmark = pytest.mark.long

NO_PACKAGE = (1, "python: Error while finding module (No module named 'robot_runtime')\n")


@pytest.fixture
def cluster(tmp_path):
    with LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        processes=False,
        n_workers=2,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as cluster:
        yield cluster


@pytest.fixture
def jobs(tmp_path):
    settings = plan_settings([], [], ["wheels.noise=1,2,3"])
    return plan_jobs([empty_recording(tmp_path / "drive")], settings, False)


@pytest.fixture
def folder(tmp_path):
    with claimed(tmp_path / "out") as folder:
        yield folder


@pytest.fixture
def run(cluster, jobs, folder, monkeypatch):
    """With `replay` in the place of a job's process. Gives the outcomes and the warnings."""

    def run(replay):
        monkeypatch.setattr(launch, "launcher", lambda: replay)
        warnings = []
        with Client(cluster, set_as_default=False) as client:
            dispatcher = dispatch.Dispatcher(client, folder.drafts, None, True, warnings.append)
            return list(dispatcher.run(jobs)), warnings

    return run


def test_jobs_go_round_an_unfit_worker(run, jobs):
    def replay(order):
        if get_worker().name == 0:
            return NO_PACKAGE
        made_up_result(Path(json.loads(order)["draft"]), jobs[0])
        return 0, ""

    outcomes, warnings = run(replay)
    assert {outcome.job for outcome in outcomes if outcome.draft} == set(jobs)
    assert ["pip install '.[batch]'" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        (NO_PACKAGE, "pip install '.[batch]'"),
        ((0, ""), "file system that all the machines share"),
        ((-9, ""), "tried 3 times, and its process was killed"),
        ((1, "Traceback\nZeroDivisionError: by zero\n"), "it crashed: ZeroDivisionError"),
    ],
)
def test_a_job_that_no_worker_can_do_has_its_reason(run, ending, words):
    outcomes, _ = run(lambda _: ending)
    assert [words in outcome.reason for outcome in outcomes] == [True] * 3


def test_a_worker_with_another_file_at_the_same_path_is_found_out(run, jobs):
    def replay(order):
        draft = Path(json.loads(order)["draft"])
        (own := draft.with_suffix(".toml")).write_text("the worker's")
        made_up_result(draft, jobs[0], inputs=[own])
        own.write_text("this machine's")
        return 0, ""

    assert ["saw another" in outcome.reason for outcome in run(replay)[0]] == [True] * 3


def test_a_scheduler_with_no_workers_is_given_up(run, cluster, monkeypatch):
    monkeypatch.setattr(dispatch, "PATIENCE_SECONDS", 0)
    cluster.scale(0)
    wait_for(lambda: not cluster.scheduler.workers)
    with pytest.raises(InputError, match=r"dask worker tcp://127\.0\.0\.1"):
        run(None)


def test_a_port_that_is_open_but_silent_is_given_up(monkeypatch):
    monkeypatch.setattr("robot_runtime.batch.cluster.CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="dashboard"), remote_client(address):
            pass


def test_a_scheduler_that_goes_away_ends_the_batch(cluster, jobs, folder, monkeypatch):
    monkeypatch.setattr(launch, "launcher", lambda: lambda _: (2, "robot-runtime: no."))
    with remote_client(cluster.scheduler_address) as client:
        outcomes = dispatch.Dispatcher(client, folder.drafts, 1, True, print).run(jobs)
        assert next(outcomes).reason == "no."
        cluster.close()
        with pytest.raises(InputError, match="has stopped answering"):
            list(outcomes)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"code": "0.0.9+old"}, "not 0.0.9+old. Run pip install"),
        ({"needs": ["/absent/drive"]}, "cannot see /absent/drive. Mount it"),
        ({"draft": "/absent/out/draft"}, "cannot see the folder of --out"),
    ],
)
def test_a_jobs_process_checks_its_worker(jobs, folder, change, words):
    order = json.loads(launch.order_for(jobs[0], folder.drafts / "draft")) | change
    assert words in launch.fault_of_worker(launch.launcher()(json.dumps(order)))


def test_the_launcher_runs_where_the_package_is_not():
    import cloudpickle

    script = "import pickle, sys; sys.path.append(sys.argv[1]); f = pickle.load(sys.stdin.buffer)\n"
    script += "sys.path.pop(); sys.executable = sys.argv[2]; import json; print(json.dumps(f('')))"
    bare = Path(sys.base_prefix, "bin", f"python{sys.version_info[0]}.{sys.version_info[1]}")
    words = [bare, "-I", "-S", "-c", script, Path(cloudpickle.__file__).parents[1], bare]
    if (
        subprocess.run([bare, "-I", "-c", "import robot_runtime"], capture_output=True).returncode
        == 0
    ):
        pytest.skip("the package is installed outside a virtual environment")
    packed = cloudpickle.dumps(launch.launcher())
    ending = json.loads(subprocess.check_output(words, input=packed, timeout=200))
    assert "lacks this version of robot-runtime" in launch.fault_of_worker(ending)


def test_one_job_compiles_at_a_time(tmp_path):
    script = """
import pathlib, sys, time
from numba.core import event
from robot_runtime.cli import batch_job
batch_job.COMPILED_SECONDS = 0
folder, name = pathlib.Path(sys.argv[1]), sys.argv[2]
turn = batch_job._CompilersTurn(folder / "lock")
(folder / f"{name} is ready").touch()
with event.trigger_event("numba:compile"):
    turn.pass_on_if_over()
    (folder / f"{name} compiles").touch()
    sys.stdin.readline()
turn.pass_on_if_over()
sys.stdin.readline()
"""
    words = (sys.executable, "-c", script, tmp_path)
    with started(*words, "first", stdin=subprocess.PIPE) as first:
        wait_for((tmp_path / "first compiles").exists)
        with started(*words, "second", stdin=subprocess.PIPE):
            wait_for((tmp_path / "second is ready").exists)
            time.sleep(0.3)
            assert not (tmp_path / "second compiles").exists()
            first.stdin.write(b"\n")
            first.stdin.flush()
            wait_for((tmp_path / "second compiles").exists)
            assert first.poll() is None
