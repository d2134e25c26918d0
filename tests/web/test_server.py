import contextlib
import http.client
import json
import math
import socket
import subprocess
import sys
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from service.harness import Running, free_address
from support import assert_refused, run_command
from web import stand_ins as sent

from robot_runtime.telemetry.codec import pack, unpack
from robot_runtime.telemetry.keys import create_key
from robot_runtime.web import drawn_path, server
from robot_runtime.web.link import Robot
from robot_runtime.web.telemetry_cache import TelemetryCache

SOUND = {
    "pose": sent.pose(),
    "map": sent.landmarks(2),
    "changes": sent.landmarks(2, removed=[1]),
    "health": sent.health(map={"state": "kept", "saved_ago": 1}, rejected={"a": 1}),
    "event": {"kind": "lost", "jump": [0, 0, 0], "turn": 0.0},
    "grid": sent.grid(),
    "sightings": sent.sightings(),
    "preview": sent.preview(),
}
SCALARS = st.none() | st.booleans() | st.floats() | st.integers(-(2**63), 2**64 - 1)
VALUES = st.recursive(
    SCALARS | st.text(max_size=3) | st.binary(max_size=4),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.binary(max_size=2), inner),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def port():
    with server.serving([Robot("robot", free_address())], 0, lambda _: None) as url:
        yield int(url.split(":")[2].strip("/"))


def ask(port, path="/", method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as link:
        link.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
        with link.getresponse() as response:
            return response.status, response.headers


@pytest.mark.parametrize("path", ["/", "/events"])
def test_only_its_own_page_may_ask(port, path):
    assert ask(port, path, Origin=f"http://127.0.0.1:{port}")[0] == 200
    assert ask(port, path, Host="localhost:9000")[0] == 200  # through a tunnel
    for host in ("example.com", f"127.0.0.1.example.com:{port}", "localhost@example.com", ""):
        assert ask(port, path, Host=host)[0] == 403
    for origin in ("http://example.com", "null", "http://127.0.0.1:1", f"https://127.0.0.1:{port}"):
        assert ask(port, path, Origin=origin)[0] == 403
    assert ask(port, path, Sec_Fetch_Site="cross-site")[0] == 403


def test_it_serves_no_file_and_lets_nothing_foreign_run(port):
    for path in ("/../pages.py", "/%2e%2e/pages.py", "/static/dom.js", "//etc/passwd", "/events/"):
        assert ask(port, path)[0] == 404
    assert ask(port, method="POST")[0] == 501
    policy = ask(port)[1]["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    with socket.socket() as probe:
        probe.bind(("127.0.0.2", port))  # which a server on every address would hold


def test_a_busy_port_is_refused_if_it_was_asked_for_and_passed_over_if_not(port, monkeypatch):
    assert_refused(run_command("monitor", free_address(), "--web", "--port", port), "--port")
    monkeypatch.setattr(server, "USUAL_PORT", port)
    with server.serving([Robot("robot", free_address())], None, lambda _: None) as url:
        assert ask(int(url.split(":")[2].strip("/")))[0] == 200 and f":{port}/" not in url


@pytest.mark.long
def test_mistakes_on_the_command_line_name_their_cure():
    two = free_address(), free_address()
    assert_refused(run_command("monitor", *two), "add --web")
    assert_refused(run_command("monitor", two[0], "5555", "--web"), "tcp://HOST:PORT")
    assert_refused(run_command("monitor", *two, "--web", *["--server-key=x"] * 3), "once for each")


@pytest.mark.long
def test_a_daemon_that_refuses_the_key_says_which_to_add(monitor, tmp_path):
    ours, theirs = create_key(tmp_path / "operator.key"), create_key(tmp_path / "robot.key")
    access = {"key": str(tmp_path / "robot.key"), "clients": [theirs.public]}
    settings = {"pipeline": "wheels", "devices": {"robot": {"driver": "scripted"}}}
    with contextlib.closing(Running(tmp_path / "robot", {**settings, "access": access})) as daemon:
        watching = monitor(
            f"listed={daemon.address}", f"unlisted={daemon.address}", f"wrong={daemon.address}",
            *(f"--key={tmp_path / name}.key" for name in ("robot", "operator", "robot")),
            *(f"--server-key={key.public}" for key in (theirs, theirs, ours)),
        )  # fmt: skip
        watching.says("listed: receiving")
        watching.says("unlisted:", ours.public, "access.clients")
        watching.says("wrong:", "--server-key")


@pytest.mark.long
def test_the_daemon_imports_neither_the_monitor_nor_the_report():
    script = (
        "import sys, robot_runtime.cli.main as main, robot_runtime.service.daemon, importlib\n"
        "import robot_runtime.service.compiler.building\n"
        "for command in main.COMMANDS:\n"
        "    importlib.import_module('robot_runtime.cli.' + command.replace('-', '_'))\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    unwanted = "robot_runtime.web", "robot_runtime.recording.report", "http.server", "webbrowser"
    assert "robot_runtime.service.debug_publisher" in loaded
    assert not [name for name in loaded if name.startswith(unwanted)]


def held(cache):
    """What a new page would be sent."""

    def refuse(constant):
        raise AssertionError(constant)

    return {
        channel: [json.loads(item, parse_constant=refuse) for item in items]
        for channel, _, items in cache.news({})
    }


@settings(max_examples=250)
@given(st.sampled_from(sorted(SOUND)), st.data())
def test_any_value_anywhere_in_a_message_is_shown_or_counted(topic, data):
    cache, body = TelemetryCache(), unpack(pack(SOUND[topic]))
    cache.take(topic, body)
    assert not cache.unreadable
    inner = body
    while True:
        key = data.draw(st.sampled_from(list(inner if type(inner) is dict else range(len(inner)))))
        if not (inner[key] and isinstance(inner[key], dict | list) and data.draw(st.booleans())):
            break
        inner = inner[key]
    inner[key] = data.draw(VALUES)
    cache.take(topic, body)
    cache.take("pose", sent.pose(2.5))
    assert held(cache)["pose"][0]["position"] == [2.5, 0, 0]
    json.dumps(cache.status(), allow_nan=False)


def test_a_small_file_that_claims_a_vast_picture_never_reaches_the_browser():
    cache, at = TelemetryCache(), sent.JPEG.index(b"\xff\xc0") + 5
    cache.take(
        "preview", {**sent.preview(), "jpeg": sent.JPEG[:at] + b"\xf0" * 4 + sent.JPEG[at + 4 :]}
    )
    assert (cache.unreadable, held(cache)["preview"]) == (1, [])


def test_a_redrawn_grid_replaces_the_old_one_once_it_is_whole():
    cache = TelemetryCache()
    for column, edition, shown in ((0, 1, {0}), (1, 1, {0, 1}), (2, 2, {0, 1, 2}), (1, 2, {1, 2})):
        cache.take("grid", sent.grid(column, edition, total=2))
        assert {tile["column"] for tile in held(cache)["grid"]} == shown
    assert held(cache)["grid"][0]["runs"] == [3 * 512 + 2, 3 * 3584 + 1]


def test_a_new_origin_begins_a_new_path():
    cache = TelemetryCache()
    cache.take("pose", sent.pose())
    cache.take("event", {"time": 2.0, "kind": "origin_set", "jump": [500, 0, 0], "turn": 0})
    cache.take("pose", sent.pose(x=504.0, time=2.0))
    assert [point[0] for point in held(cache)["path"]] == [504]


def test_dead_reckoning_is_laid_onto_the_found_pose_and_a_long_path_is_thinned(monkeypatch):
    monkeypatch.setattr(drawn_path, "MOST_POINTS", 200)
    cache, north = TelemetryCache(), [0, 0, math.sqrt(0.5), math.sqrt(0.5)]
    cache.take("pose", sent.pose(0, time=-1, state="lost"))
    for step in range(400):
        odom = [7 + 0.11 * step, 0, 0]
        cache.take(
            "pose", sent.pose(5, step / 10, time=step, orientation=north, odom_position=odom)
        )
    path = held(cache)["path"]
    assert 80 < len(path) <= 200 and path[0][1] == 0 and path[-1][1] > 39
    assert max(after[1] - before[1] for before, after in pairwise(path)) < 0.5
    assert path[-1][3:5] == pytest.approx([5, 1.1 * path[-1][1]], abs=0.01)
