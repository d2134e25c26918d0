import math

import numpy as np
import pytest

from robot_runtime.estimation.grid.loop_correction import distribute, drift_of
from robot_runtime.estimation.grid.occupancy import PIECE, Occupancy
from robot_runtime.estimation.grid.parameters import PARAMETERS
from robot_runtime.estimation.grid.scan_store import ScanStore
from robot_runtime.estimation.grid.tiles import PackedScan, Tiles
from robot_runtime.geometry.se2 import compose
from robot_runtime.messages import TILE

ORIGIN = (0.0, 0.0, 0.0)
RING = PackedScan(0.0, math.tau / 360, np.full(360, 2.0))


def cells_of(grid):
    tile, rows, columns = np.nonzero(grid.cells)
    places = grid.keys[tile] * TILE + np.column_stack([columns, rows])
    return dict(zip(map(tuple, places.tolist()), grid.cells[tile, rows, columns], strict=True))


def draw_plainly(cells, cell, pose, scan):
    changes = {}
    for beam, metres in enumerate(scan.millimetres / 1000):
        way = np.exp(1j * (pose[2] + scan.first_angle + beam * scan.angle_step))
        start, major = complex(*pose[:2]) / cell, max(abs(way.real), abs(way.imag))
        clear = (min(metres, PARAMETERS.max_range_m) / cell - PARAMETERS.margin_cells) * major
        for point in start + np.arange(clear) * way / major:
            changes.setdefault((math.floor(point.real), math.floor(point.imag)), PARAMETERS.miss)
        if 0 < metres <= PARAMETERS.max_range_m:
            end = start + way * metres / cell
            changes[math.floor(end.real), math.floor(end.imag)] = PARAMETERS.hit
    for place, change in changes.items():
        total = cells.get(place, 0) + change
        cells[place] = min(max(total, PARAMETERS.min_log_odds), PARAMETERS.max_log_odds) or -1


@pytest.mark.parametrize("cell", [0.05, 0.3])
def test_the_kernel_agrees_with_a_plain_version(cell):
    random, fast, plain = np.random.default_rng(0), Tiles(cell), {}
    for _ in range(12):
        ranges = random.uniform(0, 3, 60)
        ranges[random.choice(60, 7, replace=False)] = np.nan, np.inf, -1, 0, 29.9, 31, 1e30
        pose, scan = tuple(random.normal(0, 0.2, 3)), PackedScan(-3.0, 0.1, ranges)
        fast.draw(pose, scan)
        draw_plainly(plain, cell, pose, scan)
    assert cells_of(fast.copy(0, 0)) == plain


def test_a_door_that_opens_and_shuts_is_followed():
    grid = Tiles(0.1)
    for metres, shut in ((1.05, True), (3.0, False), (1.05, True)):
        for _ in range(20):
            grid.draw((0.0, 0.05, 0.0), PackedScan(0.0, 0.0, np.array([metres])))
        assert (cells_of(grid.copy(0, 0))[10, 0] > 0) == shut


def test_tiles_follow_the_area_and_not_the_bounding_box():
    grid = Tiles(0.05)
    for x in (0.0, 64e3, -64e3):
        grid.draw((x, x, 0.0), RING)
    assert grid.count == 12 and len(grid.keys) < 40


def test_laps_and_standing_do_not_grow_the_store():
    store, random, sizes = ScanStore(), np.random.default_rng(0), []
    for lap in range(40):
        for step, angle in enumerate(np.linspace(0, math.tau, 100) + random.uniform(0, 0.06)):
            store.add(100 * lap + step, (math.cos(angle), math.sin(angle), angle), (0, 0), RING)
        sizes.append(len(store))
    assert sizes[-1] <= 1.1 * sizes[19] and sizes[-1] < 100


def test_distributing_a_jump_is_the_kalman_correction_of_a_reckoned_path():
    random, count = np.random.default_rng(1), 120
    path = [ORIGIN]
    for step in range(count - 1):
        path.append(compose(path[-1], (0.5, 0.0, math.pi / 2 * (step % 30 == 29))))
    path, noise = np.array(path), np.diag([0.01, 0.01, 0.002]) ** 2

    def jacobian(first, last):
        x, y = path[last, :2] - path[first, :2]
        return np.array([[1, 0, -y], [0, 1, x], [0, 0, 1]])

    covariances = [np.zeros((3, 3))]
    for step in range(1, count):
        covariances.append(
            jacobian(step - 1, step) @ covariances[-1] @ jacobian(step - 1, step).T + noise
        )
    jump = random.multivariate_normal(np.zeros(3), covariances[-1])
    pull = np.linalg.solve(covariances[-1], jump)
    exact = np.array([covariances[step] @ jacobian(step, -1).T @ pull for step in range(count)])
    corrected = distribute(
        path, np.array([drift_of(each) for each in covariances]), (0.0, 0.0), jump
    )
    assert np.abs(exact).max() > 0.1
    assert np.abs(corrected - path - exact).max() < 0.01


def test_distributing_a_jump_spares_what_came_before_the_loop_and_meets_a_large_turn():
    path = np.column_stack([np.arange(100.0), np.zeros((100, 2))])
    drifts = np.outer(np.arange(100.0), [1e-4, 1e-2])
    corrected = distribute(path, drifts, tuple(drifts[40]), (-3.0, 12.0, 0.5))
    assert np.allclose(corrected[:41], path[:41])
    assert np.allclose(corrected[-1], path[-1] + (-3.0, 12.0, 0.5), atol=0.02)
    assert np.allclose(distribute(path, 0 * drifts, (0.0, 0.0), (1.0, 1.0, 0.1)), path)


def corridor():
    occupancy = Occupancy(0.05, ORIGIN, None)
    for step in range(200):
        occupancy.add(step, (0.5 * step, 0.0, 0.0), (0.0, 1e-3 * step), RING)
    return occupancy


@pytest.mark.long
def test_pieces_are_bounded_and_a_late_reader_gets_every_tile():
    occupancy = corridor()
    while occupancy.next_piece(0.0, only_news=True):
        pass
    whole, seen = occupancy.whole(0.0), {}
    for _ in range(math.ceil(whole.total / PIECE)):
        seen |= cells_of(piece := occupancy.next_piece(1.0))
        assert len(piece.keys) <= PIECE < piece.total == whole.total
    assert seen == cells_of(whole)


@pytest.mark.long
def test_redrawing_takes_its_time_while_the_old_grid_is_shown():
    occupancy = corridor()
    old, edition = cells_of(occupancy.whole(0.0)), occupancy.next_piece(0.0).edition
    occupancy.correct((100.0, 0.0, 0.0), (0.0, 5.0, 0.0), (0.0, 0.2), (0.0, 0.0))
    occupancy.work(190)
    assert cells_of(occupancy.whole(0.0)) == old and occupancy.next_piece(1.0).edition == edition
    occupancy.add(200, (100.0, 5.0, 0.0), (0.0, 0.0), RING)
    occupancy.work(20)
    new = cells_of(occupancy.whole(0.0))
    assert occupancy.next_piece(2.0).edition != edition
    assert (1990, 0) in old and (1990, 0) not in new and new[1990, 100] < 0 < new[2040, 100]
