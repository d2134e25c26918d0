import os
import random
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest
from maps import contents, made_up

from robot_runtime.errors import InputError
from robot_runtime.recording.maps.map_file import LARGEST_FILE, pack_map
from robot_runtime.recording.maps.map_store import MapStore

SAVING_FOR_EVER = """
import itertools, sys
from pathlib import Path
from maps import made_up
from robot_runtime.recording.maps.map_store import MapStore, read_map

store = MapStore(Path(sys.argv[1]), "bearings")
store.adopt(read_map(store.path))
maps = [made_up(500, seed, numbers=400_000) for seed in (1, 2)]
for saved in itertools.cycle(maps):
    store.save(saved)
    print(flush=True)
"""


@pytest.fixture
def store(tmp_path):
    store = MapStore(tmp_path / "map.msgpack", "bearings")
    yield store
    store.release()


@pytest.mark.long
def test_a_kill_during_a_save_leaves_the_old_map_or_the_new(store, tmp_path):
    whole = [pack_map(made_up(500, seed, numbers=400_000)) for seed in (1, 2)]
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-c", SAVING_FOR_EVER, store.path]
    draft, chance, interrupted = tmp_path / ".map.msgpack.new", random.Random(0), 0
    for _ in range(60):
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as saver:
            try:
                assert saver.stdout.readline()
                assert store.is_claimed()
                time.sleep(chance.uniform(0, 0.03))
            finally:
                saver.kill()
        assert store.path.read_bytes() in whole
        assert len(list(tmp_path.iterdir())) <= 3
        interrupted += draft.exists()
        if interrupted == 4:
            break
    assert interrupted == 4
    store.claim()
    store.release()
    assert list(contents(tmp_path)) == ["map.msgpack"]


def test_the_content_is_synced_before_the_rename_and_the_folder_after(store, monkeypatch):
    synced = []

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), store.path.exists()))

    monkeypatch.setattr(os, "fsync", note)
    store.save(made_up(1))
    assert synced == [(False, False), (True, True)]


def test_a_link_stays_a_link_and_a_mode_stays(tmp_path):
    target, link = tmp_path / "maps" / "floor", tmp_path / "current"
    link.symlink_to(target)
    store = MapStore(link, "bearings")
    store.save(made_up(1))
    target.chmod(0o604)
    store.save(made_up(2))
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o604
    with pytest.raises(InputError, match="kept by another"):
        MapStore(target, "bearings").claim()
    target.chmod(0o444)
    with pytest.raises(PermissionError):
        store.save(made_up(3))
    store.release()
    assert contents(target.parent) == {"floor": pack_map(made_up(2))}


@pytest.mark.parametrize(
    "content",
    [b"", b"notes", pack_map(made_up(3))[:-1], pack_map(made_up(3, pipeline="omni-lines"))],
    ids=["empty", "foreign", "cut", "another pipeline"],
)
def test_a_file_that_has_turned_unloadable_is_left_alone(store, tmp_path, content):
    store.save(made_up(1))
    store.path.write_bytes(content)
    for change in (lambda: store.save(made_up(2)), store.set_aside):
        with pytest.raises(InputError, match=r"map\.msgpack"):
            change()
    store.release()
    assert contents(tmp_path) == {"map.msgpack": content}


def test_a_huge_file_is_refused_unread(store):
    store.path.write_bytes(pack_map(made_up(1)))
    os.truncate(store.path, LARGEST_FILE + 1)
    with pytest.raises(InputError, match="larger than"):
        store.check()


def test_a_pipe_is_not_waited_for(store):
    os.mkfifo(store.path)
    with pytest.raises(InputError, match="not a file"):
        store.check()


def test_a_map_of_another_origin_is_set_aside_and_only_the_last_five_stay(store, tmp_path):
    for seed in range(8):
        store.adopt(None)
        store.save(made_up(1, seed))
        assert store.save(made_up(2, seed)) is None
    store.release()
    aside = {f"map.msgpack.aside-{n + 1:06d}": pack_map(made_up(2, n)) for n in range(2, 7)}
    assert contents(tmp_path) == {**aside, "map.msgpack": pack_map(made_up(2, 7))}
