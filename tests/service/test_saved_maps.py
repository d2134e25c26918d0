import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
import tomli_w
from maps import contents, made_up
from mcap.reader import make_reader
from service.harness import HERE, free_address, numbers, replayed, site_package
from support import assert_refused, run_command

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.errors import InputError
from robot_runtime.recording.maps.map_file import pack_map, unpack_map
from robot_runtime.recording.source import open_recording
from robot_runtime.service.access import control_address
from robot_runtime.service.control import request
from robot_runtime.service.kept_map import kept_map


@pytest.fixture
def path(tmp_path):
    (tmp_path / "maps").mkdir()
    return tmp_path / "maps" / "floor.msgpack"


def landmarks_in(path):
    return len(unpack_map(path.read_bytes(), "bearings").landmarks.ids)


def ask(daemon, command):
    configuration = build_configuration({"telemetry": {"bind": daemon.address}})
    return request(control_address(configuration), command)


def logged(daemon, topic):
    with (daemon.runs[0] / "000000.mcap").open("rb") as file:
        return [msgpack.unpackb(each.data) for *_, each in make_reader(file).iter_messages(topic)]


def map_is(daemon, state):
    return daemon.health(lambda health: health["map"]["state"] == state)


def mapping(daemon):
    daemon.ready().health(lambda health: health["landmarks"])
    return daemon


@pytest.mark.parametrize(
    ("settings", "service", "expected"),
    [
        ([], False, None),
        ([], True, "/state/map.msgpack"),
        (["map.save="], True, None),
        (["filter.variant=paper"], True, None),
        (["map.load=/a"], True, "/a"),
        (["map.load=/a", "map.save=/b"], True, "/b"),
        (["map.load=/a", "source.recording=/drive"], True, None),
        (["map.save=/b", "source.recording=/drive"], False, "/b"),
    ],
)
def test_which_file_is_kept(settings, service, expected):
    kept = kept_map(build_configuration({}, settings), Path("/state") if service else None)
    assert kept == (expected and Path(expected))


@pytest.mark.long
def test_the_service_keeps_its_map_across_a_restart_and_a_reset_sets_it_aside(start, path):
    state = {"STATE_DIRECTORY": str(path.parent)}
    options = {"environment": state, "settings": {"log": {"directory": str(path.parents[1] / "l")}}}
    kept = path.with_name("map.msgpack")
    first = mapping(start(**options))
    assert not kept.exists()
    assert first.ctl("save-map")["map"]["saved_landmarks"] == landmarks_in(kept) > 0
    twin = run_command(
        "run", first.config, f"--set=telemetry.bind={free_address()}",
        env={**site_package(first.folder), **state},
    )  # fmt: skip
    assert_refused(twin, str(kept), "kept by another")
    by_ctl = kept.read_bytes()
    assert first.end(signal.SIGTERM) == 0
    assert list(contents(path.parent)) == [kept.name] and kept.read_bytes() != by_ctl

    at_start = kept.read_bytes()
    second = start(**options).ready()
    second.more(20, frames=True)
    assert second.health()["map"]["loaded"] == str(kept)
    assert ask(second, "reset")["health"]["map"]["loaded"] is None
    mapping(second)
    assert not kept.exists() and landmarks_in(path.with_name("map.msgpack.aside-000001"))
    assert second.end(signal.SIGTERM) == 0 and landmarks_in(kept)
    (before, damage), (after, more_damage) = map(replayed, second.runs[1:])
    assert before + after == numbers(second.poses) and not damage + more_damage
    assert open_recording(second.runs[1]).starting_map.content == at_start
    assert open_recording(second.runs[2]).starting_map is None


@pytest.mark.long
def test_a_kill_during_a_save_leaves_a_map_that_stays_as_it_is_while_frozen(start, path):
    mapper = start({"map": {"save": str(path), "save_period": 0.1}}, faulty=True).ready()
    mapper.health(lambda health: health["map"]["saves"] and health["frames"] >= 30)
    mapper.switch("slow_disk")
    map_is(mapper, "behind")
    old = path.read_bytes()
    assert mapper.end(signal.SIGKILL) == -signal.SIGKILL and path.read_bytes() == old

    before = contents(path.parent), path.stat().st_ino, path.stat().st_mtime_ns
    frozen = start({"map": {"load": str(path), "frozen": True, "save_period": 0.1}}).ready()
    frozen.more(10, frames=True)
    assert "frozen" in ask(frozen, "save-map")["error"]
    status = ask(frozen, "reset")["health"]["map"]
    assert (status["state"], status["loaded"], status["file"]) == ("frozen", str(path), None)
    frozen.more(10, frames=True)
    assert frozen.end(signal.SIGTERM) == 0
    assert (contents(path.parent), path.stat().st_ino, path.stat().st_mtime_ns) == before

    path.unlink()
    assert [open_recording(run).starting_map.content for run in frozen.runs] == [old, old]
    assert [pose for run in frozen.runs for pose in replayed(run)[0]] == numbers(frozen.poses)
    assert run_command("replay", frozen.runs[0], "--out", path.parent / "out").returncode == 0


@pytest.mark.long
def test_a_large_map_is_saved_and_sent_but_seldom_logged_and_no_small_one_replaces_it(start, path):
    telemetry = {"bind": free_address(), "max_kb_per_s": 1e6}  # which sends any map once a second
    daemon = mapping(start({"map": {"save": str(path)}, "telemetry": telemetry}, faulty=True))
    daemon.switch("large_map")
    assert ask(daemon, "save-map")["health"]["map"]["saved_landmarks"] == 20_000
    daemon.wait(lambda: sum(len(m["landmarks"]) == 20_000 for m in daemon.received["map"]) >= 2)
    daemon.switch("large_map", on=False)
    assert daemon.end(signal.SIGTERM) == 0
    assert landmarks_in(path) <= 12
    assert landmarks_in(path.with_name(f"{path.name}.aside-000001")) == 20_000
    assert sum(len(body["landmarks"]) == 20_000 for body in logged(daemon, "map")) == 1


@pytest.mark.long
def test_a_stuck_estimator_leaves_the_last_save_and_says_so(start, path):
    daemon = mapping(start({"map": {"save": str(path)}}, faulty=True))
    assert ask(daemon, "save-map")["ok"]
    old = path.read_bytes()
    daemon.switch("stuck")
    daemon.health(lambda health: health["estimator"] == "stuck")
    assert daemon.end(signal.SIGTERM) == 0 and "gave no map to save" in daemon.output
    assert path.read_bytes() == old


@pytest.mark.long
def test_a_full_or_slow_disk_is_reported_and_the_old_map_survives(start, path):
    daemon = start({"map": {"save": str(path), "save_period": 0.1}}, faulty=True).ready()
    daemon.health(lambda health: health["map"]["saves"] >= 2)
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (100, limits[1]))
    assert f"map is unsaved: cannot write {path}" in map_is(daemon, "unsaved")["problems"][-1]
    old = path.read_bytes()
    assert "cannot write" in ask(daemon, "save-map")["error"]
    assert "would be lost" in ask(daemon, "reset")["error"]
    assert landmarks_in(path) and path.read_bytes() == old
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
    assert map_is(daemon, "kept") and path.read_bytes() != old

    daemon.switch("slow_disk")
    map_is(daemon, "behind")
    old = path.read_bytes()
    daemon.more(10)
    assert daemon.end(signal.SIGTERM) == 0 and "too slow to save the map" in daemon.output
    assert landmarks_in(path) and path.read_bytes() == old


@pytest.mark.long
def test_an_empty_map_replaces_nothing_and_an_event_reaches_everyone(start, path):
    path.write_bytes(old := pack_map(made_up(3, numbers=0)))
    settings = {"devices": {"robot": {"driver": "scripted", "blind": True}}}
    daemon = start({**settings, "map": {"load": "", "save": str(path)}}, faulty=True).ready()
    assert "no landmarks" in ask(daemon, "save-map")["error"]
    daemon.more(1)
    daemon.switch("slip")
    (event,) = daemon.wait(lambda: daemon.received["event"])
    assert daemon.end(signal.SIGTERM) == 0 and contents(path.parent) == {path.name: old}
    sent = {"version": 1, "seq": 0, "time": 1, "kind": "wheel_slip", "jump": [3, 4, 0], "turn": 0.5}
    assert event.items() > sent.items()
    assert "wheel slip at time 1.00: the pose moved 5.00 m and 28.6 degrees" in daemon.output
    assert logged(daemon, "event") == [sent]


def command_with(name, path, *arguments, **settings):
    table = {
        "pipeline": "bearings",
        "devices": {"robot": {"driver": "scripted"}},
        "telemetry": {"bind": free_address()},
        "log": {"directory": "logs", "min_free_mb": 0},
        "map": settings,
    }
    config = path.parents[1] / "robot.toml"
    config.write_text(tomli_w.dumps(table))
    command = [sys.executable, HERE / "faulty_daemon.py", name, *(arguments or [config])]
    environment = {**os.environ, **site_package(config.parent)}
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)


@pytest.mark.long
def test_the_daemon_and_the_doctor_refuse_a_damaged_map_in_either_role(path):
    path.write_bytes(damaged := pack_map(made_up(3))[:-1])
    for name in ("run", "doctor"):
        for settings in ({"save": str(path)}, {"load": "", "save": str(path)}):
            assert_refused(command_with(name, path, **settings), str(path), "damaged")
    assert contents(path.parent) == {path.name: damaged}


@pytest.mark.long
def test_tables_that_the_pipeline_cannot_use_are_refused_as_damage_is(path, tmp_path):
    path = path.with_name("map.msgpack")
    path.write_bytes(old := pack_map(made_up(3)))
    (tmp_path / "useless_tables").touch()
    words = str(path), "places are of no use"
    for name in ("run", "doctor"):
        for settings in ({"load": str(path)}, {"load": "", "save": str(path)}):
            assert_refused(command_with(name, path, **settings), *words)
    drive = tmp_path / "drive"
    run_command("simulate", drive, "--pipeline", "bearings", "--seconds", 1)
    for options in (("--out", path.parent), ("--out", drive, f"--set=map.load={path}")):
        assert_refused(command_with("replay", path, drive, *options), *words)
    assert contents(path.parent) == {path.name: old}
    assert not list(tmp_path.glob("logs/*"))


@pytest.mark.long
def test_the_doctor_finds_a_map_that_cannot_be_saved(path):
    path.write_bytes(pack_map(made_up(3, numbers=0)))
    path.chmod(0o444)
    result = command_with("doctor", path, load="", save=str(path))
    assert result.returncode == 1 and f"problem  map: {path} is read-only" in result.stdout


def test_the_paper_variant_is_refused_before_it_saves_what_it_could_not_load():
    with pytest.raises(InputError, match="paper"):
        kept_map(build_configuration({}, ["filter.variant=paper", "map.save=/a"]), None)


@pytest.mark.long
def test_the_sandbox_opens_for_a_map_that_is_written_and_only_for_that(tmp_path):
    config = tmp_path / "robot.toml"
    for frozen in ("true", "false"):
        config.write_text(f"[map]\nload = '/srv/maps/floor'\nfrozen = {frozen}")
        installed = run_command(
            "install-service", config, "--root", tmp_path / frozen, "--no-compile"
        )
        assert installed.returncode == 0
        unit = (tmp_path / frozen / "etc/systemd/system/robot-runtime.service").read_text()
        assert ("ReadWritePaths=-/srv/maps\n" in unit) == (frozen == "false")
    config.write_text("[map]\nsave = 'floor'")
    assert_refused(run_command("install-service", config, "--root", tmp_path), "map.save", "full")
