import signal
import zlib

import numpy as np
import pytest
from mcap.reader import make_reader
from scan_drawings import occupied
from service.harness import numbers, replayed, site_package
from support import run_command

from robot_runtime.recording.maps.grid_file import read_grid
from robot_runtime.telemetry import Client

pytestmark = pytest.mark.long


def tiles_of(messages):
    return {
        (tile["column"], tile["row"]): np.frombuffer(zlib.decompress(tile["cells"]), np.int8)
        for message in messages
        for tile in message["tiles"]
    }


def as_published(grid):
    values = np.select([grid.cells > 0, grid.cells < 0], [100, 0], -1).reshape(grid.total, -1)
    return dict(zip(map(tuple, grid.keys.tolist()), values, strict=True))


def test_the_daemon_publishes_saves_and_continues_a_grid_that_its_log_redraws(start, tmp_path):
    laser, floor = site_package(tmp_path, "scanning_driver:Scanning"), tmp_path / "floor"
    settings = {"map": {"save": str(floor / "map.msgpack")}}
    daemon = start(settings, environment=laser).ready()
    daemon.health(lambda health: health["landmarks"] > 3)
    with Client(daemon.address, "grid") as late:
        piece = late.receive(30)[1]
    assert len(piece["tiles"]) == piece["total"] and (piece["side"], piece["resolution"]) == (
        64,
        0.05,
    )
    assert daemon.end(signal.SIGTERM) == 0, daemon.output

    saved = read_grid(floor / "grid.pgm")
    assert len(occupied(saved)) > 100 and np.abs(np.abs(occupied(saved) - 2j) - 3).max() < 0.15
    np.testing.assert_equal(tiles_of(daemon.received["grid"]), as_published(saved))
    assert replayed(daemon.runs[0]) == (numbers(daemon.poses), [])
    with next(daemon.runs[0].glob("*.mcap")).open("rb") as file:
        assert "grid" not in {channel.topic for _, channel, _ in make_reader(file).iter_messages()}
    assert run_command("replay", daemon.runs[0], "--out", tmp_path / "out").returncode == 0
    for name in ("grid.pgm", "grid.yaml"):
        assert (tmp_path / "out" / name).read_bytes() == (floor / name).read_bytes()

    again = start(settings).ready()  # with no laser, so that all it shows is from the file
    again.wait(lambda: again.received["grid"])
    np.testing.assert_equal(tiles_of(again.received["grid"]), as_published(saved))
    again.ctl("save-map")
    assert not list(floor.glob("grid*aside*"))
    again.ctl("reset")
    again.health(lambda health: health["landmarks"] > 3)
    assert again.end(signal.SIGTERM) == 0, again.output
    assert not (floor / "grid.pgm").exists()
    np.testing.assert_equal(read_grid(floor / "grid.pgm.aside-000001").cells, saved.cells)
