"""`align-map`, and the fit behind it."""

from dataclasses import replace

import numpy as np
import pytest
from maps import contents, made_up
from support import assert_refused, run_command

from robot_runtime.errors import InputError
from robot_runtime.estimation.grid.resampling import resampled
from robot_runtime.geometry.site_frame import SiteFrame
from robot_runtime.messages import TILE, Grid
from robot_runtime.recording.maps.alignment import align, open_map, write_aligned
from robot_runtime.recording.maps.grid_file import GridStore, read_grid
from robot_runtime.recording.maps.map_file import pack_map

MARKS = np.array([[0.0, 0.0], [20.0, 0.0], [20.0, 10.0], [-3.0, 8.0]])
SITE = SiteFrame(-100.0, 50.0, 0.7)


def room():
    """Free floor from -3.2 m to 0 along x, and a wall of one cell at y = 0.5 m."""
    cells = np.full((1, TILE, TILE), -1, np.int8)
    cells[0, 10] = 1
    return Grid(0.0, 0.0, 0.05, 1, np.array([[-1, 0]]), cells)


def centres(grid, sign):
    tiles, rows, columns = np.nonzero(np.sign(grid.cells) == sign)
    return (grid.keys[tiles] * TILE + np.column_stack([columns, rows]) + 0.5) * grid.cell


@pytest.mark.long
def test_it_writes_a_new_map_and_grid_and_leaves_the_original(tmp_path):
    saved, source, out = made_up(5), tmp_path / "map.msgpack", tmp_path / "site.msgpack"
    source.write_bytes(pack_map(saved))
    GridStore(source).save(room())
    before = contents(tmp_path)
    x, y, _ = saved.landmarks.positions[0]  # whose id is -1
    points = "-8,0=-100,42", "12,0=-100,62", f"-1={-100 - y},{50 + x}"
    options = [word for point in points for word in ("--point", point)]
    result = run_command("align-map", source, "--out", out, *options)
    assert result.stdout.count("residual 0.000 m") == 3, result.stderr
    assert before.items() <= contents(tmp_path).items()
    aligned = open_map(out)
    assert aligned.site_from_map == pytest.approx((-100, 50, np.pi / 2, 1))
    assert aligned.landmarks.positions[0, :2] == pytest.approx((-100 - y, 50 + x))
    wall = centres(read_grid(tmp_path / "site.grid.pgm"), 1)
    assert wall.mean(axis=0) == pytest.approx((-100.525, 48.4))
    after = contents(tmp_path)
    assert_refused(run_command("align-map", source, "--out", source, *options), "never replaced")
    assert_refused(run_command("align-map", source, "--out", out, "--point", "1,2"), "3.2,-1=")
    assert contents(tmp_path) == after


@pytest.mark.parametrize(
    ("on_site", "words"),
    [
        (MARKS * [1, -1], "mirror image"),
        (MARKS / 0.3048, "3.281 times.*in metres"),
        (MARKS * 1.06, "--fit-scale"),
        (MARKS + np.outer([0, 0, 1, 0], [0, 3]), "without point 3"),
        (MARKS[:2] * 1.5, "residuals are 5.00, 5.00 m"),
        (MARKS[:1], "two known points"),
        (MARKS * 0, "no direction"),
        (MARKS * np.nan, "must be metres"),
    ],
)
def test_points_that_do_not_fit_are_refused_with_the_likely_cause(on_site, words):
    with pytest.raises(InputError, match=words):
        align(made_up(3), MARKS[: len(on_site)], SITE.points(on_site), False, None)


def test_the_scale_is_fitted_on_request_and_for_a_scale_free_map():
    saved = made_up(3)
    assert align(saved, MARKS, MARKS * 1.06, True, None).new_from_old.scale == pytest.approx(1.06)
    with pytest.raises(InputError, match="in metres"):
        align(saved, MARKS, MARKS * 3, True, None)
    free = replace(saved, tables={"scale_free": np.ones(1, np.uint8)})
    assert align(free, MARKS, MARKS * 3, False, None).new_from_old.scale == pytest.approx(3)


def test_aligning_twice_composes_and_an_edited_grid_is_told(tmp_path):
    saved, first, second = made_up(3), tmp_path / "a.msgpack", tmp_path / "b.msgpack"
    write_aligned(tmp_path / "map.msgpack", saved, SITE, first)
    (tmp_path / "a.grid.pgm").write_bytes(b"P5 edited")
    assert "has no grid" in write_aligned(first, open_map(first), SITE.inverse(), second)[-1]
    assert open_map(second).site_from_map == pytest.approx(SiteFrame())
    assert np.allclose(open_map(second).landmarks.positions, saved.landmarks.positions)


@pytest.mark.parametrize("yaw", [0.3, np.pi / 4, -2.0])
def test_a_turned_grid_keeps_its_thin_wall_whole_and_its_floor(yaw):
    frame = SiteFrame(500_000.01, -4_000_000.02, yaw)
    turned = resampled(room(), frame)
    wall, expected = centres(turned, 1) @ [1, 1j], frame.points(centres(room(), 1)) @ [1, 1j]
    distances = np.abs(wall[:, None] - expected)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 0.036
    assert len(centres(turned, -1)) == pytest.approx(TILE * (TILE - 1), rel=0.02)
