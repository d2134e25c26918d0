"""What counts as done, and what is kept."""

import dataclasses
import json
import os
import subprocess
import sys

import pytest
from batching import empty_recording, made_up_result

from robot_runtime.batch import inputs
from robot_runtime.batch.comparison import baseline_folder, compare
from robot_runtime.batch.dispatch import Outcome
from robot_runtime.batch.folder import claimed
from robot_runtime.batch.ledger import Ledger
from robot_runtime.batch.plan import plan_jobs, plan_settings
from robot_runtime.batch.record import read_record
from robot_runtime.errors import InputError


@pytest.fixture
def folder(tmp_path):
    with claimed(tmp_path / "drive" / "out") as folder:  # where people do put it
        yield folder


@pytest.fixture
def job(tmp_path):
    return plan_jobs([empty_recording(tmp_path / "drive")], plan_settings([], [], []), False)[0]


def rewrite_in_secret(file):
    """With the same size and time, as `rsync -t` may."""
    before = file.stat()
    while file.stat().st_ctime_ns == before.st_ctime_ns:
        file.write_bytes(b"x" * before.st_size)
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "the recording": lambda root, _: rewrite_in_secret(root / "drive" / "bearings.csv"),
    "a new file in it": lambda root, _: (root / "drive" / "groundtruth.tum").touch(),
    "a file that was read": lambda root, _: rewrite_in_secret(root / "map"),
    "one that has gone": lambda root, _: (root / "map").unlink(),
    "one that was looked for": lambda root, _: (root / "ROBOT.toml").touch(),
    "a result cut short": lambda _, result: (result / "trajectory.tum").write_text("0"),
    "a result deleted": lambda _, result: (result / "report.html").unlink(),
    "a damaged record": lambda _, result: (result / "job.json").write_text('{"code": 1'),
    "another record": lambda _, result: (result / "job.json").write_text("[]"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_run_again(tmp_path, job, folder, change):
    (tmp_path / "map").write_text("a map")
    made_up_result(folder.of(job), job, inputs=[tmp_path / "map", tmp_path / "robot.toml"])
    assert Ledger(folder, [job]).waiting() == []
    CHANGES[change](tmp_path, folder.of(job))
    assert Ledger(folder, [job]).waiting() == [job]


def test_other_files_and_new_times_are_no_change(tmp_path, job, folder, monkeypatch):
    made_up_result(folder.of(job), job)
    os.utime(job.recording / "bearings.csv", (1, 1))
    for file in (job.recording / "keep", job.recording / ".DS_Store", tmp_path / "other.bag"):
        file.touch()
    assert Ledger(folder, [job]).waiting() == []
    monkeypatch.setattr(inputs, "content", lambda _: pytest.fail("it is read a second time"))
    assert Ledger(folder, [job]).waiting() == []
    assert Ledger(folder, [dataclasses.replace(job, refine=True)]).skipped == 0


def test_the_readers_tell_what_a_bag_depends_on(tmp_path):
    script = """
import json, pathlib, sys
from robot_runtime.batch.tracing import trace_inputs
from robot_runtime.configuration.loader import load_configuration
from robot_runtime.configuration.text import entry
root = pathlib.Path(sys.argv[1])
found = trace_inputs([root / "inside"])
load_configuration(root / "inside" / ".." / "robot.toml")
entry(root, "groundtruth.tum"), entry(root / "inside", "ignored")
import email.parser, robot_runtime.configuration.camera_info
(root / "not by a reader").exists()
print(json.dumps(sorted(found)))
"""
    (tmp_path / "inside").mkdir()
    (tmp_path / "robot.toml").touch()
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path], timeout=200)
    assert json.loads(printed) == [str(tmp_path / "groundtruth.tum"), str(tmp_path / "robot.toml")]


def test_any_edit_to_the_code_is_another_version(tmp_path, monkeypatch):
    version = inputs.code_version.__wrapped__
    (tmp_path / "__pycache__").mkdir()
    (tmp_path / "filter.py").write_text("gate = 9")
    monkeypatch.setattr(inputs, "PACKAGE", tmp_path)
    first = version()
    (tmp_path / "__pycache__" / "filter.nbi").touch()
    assert version() == first
    (tmp_path / "filter.py").write_text("gate = 8")
    second = version()
    monkeypatch.setattr(inputs, "libraries", lambda: "numpy 9")
    assert len({first, second, version()}) == 3


def test_an_upgrade_is_run_again_and_set_against_what_was_before(job, folder):
    made_up_result(folder.of(job), job, error=0.2, code="0.0.9+old")
    ledger = Ledger(folder, [job])
    assert ledger.waiting() == [job]
    ledger.enter(Outcome(job, made_up_result(folder.drafts / "d", job, error=0.1, aside=0.3)))
    for reasons in (ledger.reasons, Ledger(folder, [job]).reasons):
        before, now = compare(folder, [job], reasons, None)
        assert (before.label, before.version, now.label) == ("before: own", "0.0.9+old", "own")
        assert (now.figures["error_change_m"], now.figures["apart_m"], now.verdict) == (
            -0.1,
            0.3,
            -1,
        )
    (job.recording / "bearings.csv").write_text("another drive")
    assert len(compare(folder, [job], {}, None)) == 1


def test_another_batch_is_a_baseline_whatever_its_settings(tmp_path, job, folder):
    tuned = dataclasses.replace(job, settings=plan_settings([], ["wheels.noise=2"], [])[0])
    with claimed(tmp_path / "old") as old:
        made_up_result(old.of(job), job)
    made_up_result(folder.of(tuned), tuned)
    before, now = compare(folder, [tuned], {tuned: ""}, baseline_folder(tmp_path / "old"))
    assert (now.reference, now.figures["apart_m"]) == (before, 0)
    with pytest.raises(InputError, match="holds no results"):
        baseline_folder(tmp_path)


def test_neither_a_failure_nor_a_new_result_takes_a_users_file(job, folder):
    (made_up_result(folder.of(job), job) / "notes.txt").write_text("mine")
    ledger = Ledger(folder, [])
    ledger.enter(Outcome(job, None, "the disk is not mounted"))
    assert read_record(folder.of(job)).is_whole(folder.of(job))
    ledger.enter(Outcome(job, made_up_result(folder.drafts / "d", job, error=1.0)))
    assert (folder.of(job) / "notes.txt").read_text() == "mine"
    assert "error_m" in (folder.of(job) / "summary.json").read_text()


def test_a_folder_in_other_use_is_refused(tmp_path):
    (tmp_path / "comparison.csv").write_text("mine")
    with pytest.raises(InputError, match="is not a batch's"), claimed(tmp_path):
        pass
    with pytest.raises(InputError, match="cannot write"), claimed(tmp_path / "comparison.csv"):
        pass


def test_the_longest_go_first(tmp_path):
    for name, size in (("small", 0), ("large", 9000), ("middling", 900)):
        (empty_recording(tmp_path / name) / "padding").write_bytes(bytes(size))
    jobs = plan_jobs([tmp_path], plan_settings([], [], []), False)[::-1]
    with claimed(tmp_path / "out") as folder:
        assert [job.name for job in Ledger(folder, jobs).waiting()] == [
            "large",
            "middling",
            "small",
        ]
