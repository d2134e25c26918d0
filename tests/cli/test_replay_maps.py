import json
import shutil
from pathlib import Path

import msgpack
import pytest
from maps import contents, made_up
from support import assert_refused, run_command

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.messages import Event
from robot_runtime.recording.maps.map_file import pack_map
from robot_runtime.recording.maps.map_store import MapStore
from robot_runtime.recording.maps.replay_map import write_map
from robot_runtime.recording.maps.starting_map import start_pipeline
from robot_runtime.recording.offline import run_offline
from robot_runtime.recording.results import write_results
from robot_runtime.recording.source import open_recording

SOUND = pack_map(made_up(3))


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """A recording, and the results of replaying it."""
    folder = tmp_path_factory.mktemp("mapped")
    run_command("simulate", folder / "drive", "--pipeline", "bearings", "--seconds", 10)
    assert run_command("replay", folder / "drive", "--out", folder / "out").returncode == 0
    return folder / "drive", folder / "out"


def replay(drive, out, *settings):
    return run_command("replay", drive, "--out", out, *(f"--set={each}" for each in settings))


@pytest.mark.long
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SOUND[:-40], "cut short"),
        (SOUND.replace(b"version\x02", b"version\x63"), "Upgrade"),
        (pack_map(made_up(3, pipeline="omni-lines")), "omni-lines"),
    ],
    ids=["cut", "newer", "another pipeline"],
)
def test_a_refused_map_is_neither_loaded_nor_overwritten(mapped, tmp_path, content, words):
    path = tmp_path / "map.msgpack"
    path.write_bytes(content)
    assert_refused(replay(mapped[0], tmp_path / "out", f"map.load={path}"), str(path), words)
    assert_refused(replay(mapped[0], tmp_path), "--out", str(path), words)
    assert contents(tmp_path) == {path.name: content}


@pytest.mark.long
def test_contradictions_and_a_missing_map_are_refused(mapped, tmp_path):
    drive, load = mapped[0], f"map.load={mapped[1]}/map.msgpack"
    assert_refused(replay(drive, tmp_path, "map.frozen=true"), "map.frozen", "map.load")
    assert_refused(replay(drive, tmp_path, load, "filter.variant=paper"), "paper", "map.msgpack")
    assert_refused(replay(drive, tmp_path, f"{load}x"), "map.msgpackx", "does not exist")


@pytest.mark.long
def test_the_loaded_file_is_written_only_as_the_replays_own_and_not_frozen(mapped, tmp_path):
    out = shutil.copytree(mapped[1], tmp_path / "out")
    path, names = out / "map.msgpack", set(contents(out))
    load, before = f"map.load={path}", (path.stat().st_ino, path.stat().st_mtime_ns)
    assert replay(mapped[0], tmp_path / "other", load, f"map.save={path}").returncode == 0
    assert replay(mapped[0], out, load, "map.frozen=true").returncode == 0
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == before
    assert replay(mapped[0], out, load).returncode == 0
    assert path.stat().st_ino != before[0] and set(contents(out)) == names
    assert msgpack.unpackb(path.read_bytes())["landmarks"]


@pytest.mark.long
def test_results_with_no_tables_can_be_replayed_over(mapped, tmp_path):
    first_version = Path(__file__).parents[1] / "recording" / "map_version_1.msgpack"
    path = Path(shutil.copy(first_version, tmp_path / "map.msgpack"))
    assert replay(mapped[0], tmp_path).returncode == 0
    assert msgpack.unpackb(path.read_bytes())["version"] == 2


@pytest.mark.long
def test_a_map_that_a_daemon_keeps_is_not_replaced(mapped, tmp_path):
    daemon = MapStore(tmp_path / "map.msgpack", "bearings")
    daemon.claim()
    assert_refused(replay(mapped[0], tmp_path), "kept by another")
    daemon.release()


def test_an_empty_map_does_not_replace_a_good_one(tmp_path):
    (tmp_path / "map.msgpack").write_bytes(SOUND)
    (warning,) = write_map(tmp_path, build_configuration({"pipeline": "bearings"}), made_up(0))
    assert "earlier map" in warning and contents(tmp_path) == {"map.msgpack": SOUND}


@pytest.mark.long
def test_the_summary_lists_the_first_events_and_counts_them_all(mapped, tmp_path):
    recording = open_recording(mapped[0])
    result = run_offline(start_pipeline(recording.configuration, None, None), recording.samples())
    result.events[:] = [Event(float(time), "wheel_slip", (1, 2, 0), 0.5) for time in range(1500)]
    write_results(tmp_path, "drive", recording, result)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (len(summary["events"]), summary["event_counts"]) == (1000, {"wheel_slip": 1500})
    assert summary["events"][3] == {"time": 3, "kind": "wheel_slip", "jump": [1, 2, 0], "turn": 0.5}
