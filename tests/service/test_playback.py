import os
import shutil
import signal
import subprocess
import sys

import cv2
import msgpack
import numpy as np
import pytest
import zmq
from mcap.reader import make_reader
from service.harness import free_address, numbers, replayed, site_package
from support import assert_refused, run_command


def playing(drive, speed):
    folder, settings = drive
    return {**settings, "source": {"recording": str(folder), "speed": speed}}


def test_a_recording_plays_to_its_end_and_its_log_replays_exactly(start, drive, tmp_path):
    daemon = start(playing(drive, 4))
    assert daemon.end() == 0, daemon.output
    stamps = np.loadtxt(drive[0] / "images.csv", delimiter=",", skiprows=1, usecols=0)
    poses, health = daemon.poses, daemon.received["health"][-1]
    assert [pose["time"] for pose in daemon.frames] == stamps.tolist()
    assert len(poses) > 3 * len(stamps)
    assert [pose["seq"] for pose in poses] == list(range(len(poses)))
    assert poses[-1]["arrival"] - poses[0]["arrival"] > 0.5 * np.ptp(stamps) / 4
    assert (health["frames"], health["dropped_frames"]) == (len(stamps), 0)
    assert len(daemon.received["map"][-1]["landmarks"]) == health["landmarks"] > 0

    (run,) = daemon.runs
    assert replayed(run) == (numbers(poses), [])
    with (run / "000000.mcap").open("rb") as file:
        logged = [each.data for *_, each in make_reader(file).iter_messages("pose")]
    assert numbers(map(msgpack.unpackb, logged)) == numbers(poses)
    assert run_command("replay", run, "--out", tmp_path / "out").returncode == 0
    track = np.loadtxt(tmp_path / "out" / "trajectory.tum")
    assert np.allclose(track[:, 1:4], [pose["position"] for pose in daemon.frames], atol=1e-6)


@pytest.mark.long
def test_a_run_on_a_saved_map_finds_itself_and_replays_without_the_file(start, drive, tmp_path):
    assert run_command("replay", drive[0], "--out", tmp_path / "floor").returncode == 0
    path = tmp_path / "floor" / "map.msgpack"
    daemon = start({**playing(drive, 2), "map": {"load": str(path)}})
    assert daemon.end() == 0, daemon.output
    assert (daemon.poses[0]["state"], daemon.poses[-1]["state"]) == ("lost", "tracking")
    assert daemon.received["health"][-1]["relocalisations"] == 1
    assert "relocalisation" in [event["kind"] for event in daemon.received["event"]]
    path.unlink()
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])


@pytest.mark.long
def test_a_playback_waits_for_a_flood_of_odometry_but_not_for_a_stepped_clock(start, tmp_path):
    stamps = np.arange(4000) / 100 + np.repeat([0, 1e9], 2000)
    rows = {
        "odometry": ("time,v,omega", stamps, "0.1,0"),
        "bearings": ("time,bearing", stamps[5::50], "1"),
    }
    for name, (header, times, rest) in rows.items():
        lines = [header, *(f"{time:.2f},{rest}" for time in times), ""]
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    daemon = start({"source": {"recording": str(tmp_path), "speed": 1e4}}, faulty=True)
    daemon.switch("stuck")
    daemon.health(lambda health: health["estimator"] == "stuck")
    daemon.health(lambda health: health["devices"]["recording"]["rates"].get("odometry") == 0)
    daemon.switch("stuck", on=False)
    assert daemon.end() == 0
    health = daemon.received["health"][-1]
    assert health["frames"] + health["dropped_frames"] == 80
    assert health["dropped_frames"] < 40  # only those that waited while it was stuck


@pytest.mark.long
def test_a_stock_client_that_joins_late_gets_the_map_at_once(start):
    daemon = start(faulty=True).ready()
    daemon.wait(lambda: any(each["landmarks"] for each in daemon.received["map"]))
    daemon.switch("stuck")  # from now on, a map can only be the latched one
    daemon.health(lambda health: health["estimator"] == "stuck")
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = 60_000
        socket.subscribe("map")
        socket.connect(daemon.address)
        topic, packed = socket.recv_multipart()
    body = msgpack.unpackb(packed)
    assert (topic, body["version"]) == (b"map", 1) and {"seq", "time"} <= set(body)
    landmark = body["landmarks"][0]
    assert (len(landmark["position"]), len(landmark["covariance"])) == (3, 9) and "id" in landmark


@pytest.mark.long
def test_daemons_run_side_by_side_and_none_takes_anothers_address(start, tmp_path_factory):
    socket = tmp_path_factory.mktemp("ipc") / "s"
    first, second = start(), start({"telemetry": {"bind": f"ipc://{socket}"}})
    for daemon in (first.ready(), second.ready()):
        twin = run_command("run", daemon.config, env=site_package(daemon.folder))
        assert_refused(twin, "telemetry.bind", "in use")
        assert daemon.ctl("status")["recording"]["run"] == str(daemon.runs[0])
        daemon.more(5)
    assert second.end(signal.SIGINT) == 0 and not socket.exists()


def run_with(folder, text, *overrides):
    config = folder / "robot.toml"
    config.write_text(text)
    settings = [f"telemetry.bind={free_address()}", f"log.directory={folder}/logs", *overrides]
    return run_command("run", config, *(f"--set={each}" for each in settings), cwd=folder)


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "override", "words"),
    [
        ("", "source.recording=absent", ["absent"]),
        ("", "telemetry.bind=5555", ["telemetry.bind", "tcp://HOST:PORT"]),
        ("", "telemetry.bind=ipc://robot.toml", ["telemetry.bind", "in use"]),
        ("", "log.directory=robot.toml/logs", ["log.directory", "is a file"]),
        ("", "devices.wheels.driver=reflex", ["devices.wheels.driver", "rflex"]),
        ("[devices.a]\ndriver='rflex'", "devices.a.prot=x", ["devices.a.prot", "port"]),
        (
            "[devices]\na={driver='rflex',port='x'}\nb={driver='rflex'}",
            "devices.b.port=y",
            ["devices.a", "devices.b", "odometry"],
        ),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_log(tmp_path, text, override, words):
    assert_refused(run_with(tmp_path, text, override), *words)
    assert [path.name for path in tmp_path.iterdir()] == ["robot.toml"]


@pytest.mark.long
def test_an_image_of_the_wrong_size_ends_the_playback_with_one_line(drive, tmp_path):
    folder = shutil.copytree(drive[0], tmp_path / "drive")
    name = (folder / "images.csv").read_text().splitlines()[5].split(",")[1]
    cv2.imwrite(str(folder / name), np.zeros((20, 30), np.uint8))
    result = run_with(tmp_path, (folder / "robot.toml").read_text(), f"source.recording={folder}")
    assert_refused(result, name)


@pytest.mark.long
def test_with_no_devices_it_runs_and_says_what_it_lacks(start):
    health = start({"devices": {}}).ready().health(lambda each: each["state"] == "degraded")
    assert "no device provides bearings" in health["problems"][0]


@pytest.mark.long
def test_the_demo_beats_dead_reckoning_and_leaves_nothing(tmp_path):
    places = dict.fromkeys(("TMPDIR", "HOME", "XDG_STATE_HOME"), str(tmp_path))
    result = run_command("demo", cwd=tmp_path, env={**os.environ, **places})
    assert result.returncode == 0, result.stderr
    slam, wheels = (float(line.split()[-2]) for line in result.stdout.splitlines()[-2:])
    assert slam < 0.2 and slam < wheels / 3
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_the_daemon_answers_before_it_imports_what_is_slow_or_large():
    script = "import sys, robot_runtime.cli.run, robot_runtime.service.daemon; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numba", "scipy", "rich"} & set(loaded)
