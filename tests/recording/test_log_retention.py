import os
import shutil
from types import SimpleNamespace

import pytest

from robot_runtime.configuration.service import LogSettings
from robot_runtime.recording.log.retention import MEGABYTE, RunFolder, log_directory, make_room
from robot_runtime.recording.log.writer import LogWriter


def old_run(directory, number, *others):
    run = directory / f"run-{number:06d}-abcdef"
    run.mkdir()
    (run / "000000.mcap").write_bytes(bytes(MEGABYTE))
    for name in others:
        (run / name).touch()
    return run


@pytest.fixture
def current(tmp_path):
    run = tmp_path / "run-000099-000000"
    run.mkdir()
    return run


def test_the_oldest_runs_go_first_whatever_their_dates(tmp_path, current):
    runs = [old_run(tmp_path, number) for number in (1, 2, 3, 4)]
    os.utime(runs[3], (0, 0))
    room = make_room(current, LogSettings(max_size_mb=3, min_free_mb=0), MEGABYTE)
    assert [run.exists() for run in runs] == [False, False, True, True]
    assert room.shortage is None


def test_nothing_but_segments_of_finished_runs_that_are_not_kept_is_deleted(tmp_path, current):
    kept, annotated = old_run(tmp_path, 1, "keep"), old_run(tmp_path, 2, "notes.txt")
    copy = old_run(tmp_path, 3).rename(tmp_path / "run-000003-abcdef copy")
    (tmp_path / "run-000000-aaaaaa").symlink_to(copy)
    (tmp_path / "000000.mcap").touch()
    another_daemon = RunFolder(tmp_path)
    (another_daemon.path / "000000.mcap").write_bytes(bytes(MEGABYTE))
    last = old_run(tmp_path, 200)
    before = set(tmp_path.rglob("*"))
    make_room(current, LogSettings(max_size_mb=3, min_free_mb=0), MEGABYTE)
    gone = before - set(tmp_path.rglob("*"))
    assert gone == {annotated / "000000.mcap", last, last / "000000.mcap"}
    room = make_room(current, LogSettings(max_size_mb=2, min_free_mb=0), MEGABYTE)
    assert "max_size_mb" in room.shortage and (kept / "000000.mcap").exists()
    another_daemon.release()


@pytest.mark.parametrize(("floor", "left"), [(9, 3), (11, 1), (12, 0), (13, 3)])
def test_the_floor_deletes_only_if_that_helps(tmp_path, current, monkeypatch, floor, left):
    runs = [old_run(tmp_path, number) for number in (1, 2, 3)]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10 * MEGABYTE))
    room = make_room(current, LogSettings(min_free_mb=floor), MEGABYTE)
    assert sum(run.exists() for run in runs) == left
    assert bool(room.shortage) == (floor == 13)


def test_a_long_run_stays_under_the_cap_by_losing_its_start(tmp_path):
    earlier = old_run(tmp_path, 1)
    writer = LogWriter(LogSettings(directory=str(tmp_path), max_size_mb=2, min_free_mb=0), {}, None)
    for number in range(100):
        writer.write("pose", os.urandom(50_000), number)
        writer.flush()
        assert sum(path.stat().st_size for path in tmp_path.rglob("*.mcap")) <= 2 * MEGABYTE
        assert not (writer.trimmed and earlier.exists())
    assert writer.trimmed and not (writer.run / "000000.mcap").exists()
    assert writer.run.name.startswith("run-000002-")
    writer.close()


def test_writing_goes_on_in_a_new_folder_when_someone_deletes_the_run(tmp_path):
    writer = LogWriter(LogSettings(directory=str(tmp_path / "logs"), min_free_mb=0), {}, None)
    writer.write("pose", b"", 0)
    shutil.rmtree(tmp_path / "logs")
    with pytest.raises(FileNotFoundError):
        writer.flush()
    writer.write("pose", b"", 1)
    assert list(writer.run.iterdir())
    writer.close()


def test_the_default_directory_is_the_services_or_else_the_users(monkeypatch):
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("HOME", "/home/ada")
    assert str(log_directory(LogSettings())) == "/home/ada/.local/state/robot-runtime/logs"
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/robot-runtime")
    assert str(log_directory(LogSettings())) == "/var/lib/robot-runtime/logs"
