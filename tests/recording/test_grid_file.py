import dataclasses
import os

import cv2
import numpy as np
import pytest
import yaml

from robot_runtime.errors import InputError
from robot_runtime.messages import TILE, Grid
from robot_runtime.recording.maps.grid_file import GridStore, picture_beside, read_grid

CELLS = np.random.default_rng(0).integers(-2, 3, (3, TILE, TILE), np.int8)
GRID = Grid(0.0, 0.0, 0.05, 3, np.array([(1, 2), (-2, 0), (0, -1)]), CELLS)


@pytest.fixture
def store(tmp_path):
    return GridStore(tmp_path / "map.msgpack")


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_it_reads_back_by_the_rules_of_map_server(store, tmp_path):
    store.save(GRID)
    about = yaml.safe_load((tmp_path / "grid.yaml").read_text())
    shade = (255 - cv2.imread(str(tmp_path / about["image"]), cv2.IMREAD_UNCHANGED)[::-1]) / 255
    states = (shade > about["occupied_thresh"]).astype(int) - (shade < about["free_thresh"])
    assert (about["negate"], about["origin"][2], about["mode"]) == (0, 0, "trinary")
    for key, cells in zip(GRID.keys, CELLS, strict=True):
        corner = (key * TILE * GRID.cell - about["origin"][:2]) / about["resolution"]
        column, row = corner.round().astype(int)
        assert np.array_equal(states[row : row + TILE, column : column + TILE], np.sign(cells))
    assert np.count_nonzero(states) == np.count_nonzero(CELLS)
    again = read_grid(store.picture, 0.05)
    assert np.array_equal(again.keys, GRID.keys) and np.array_equal(again.cells, np.sign(CELLS))
    assert read_grid(store.picture, 0.1) is None


def test_an_edited_picture_is_set_aside_and_outlives_the_others(store, tmp_path):
    assert store.save(GRID) is None and store.save(GRID) is None
    edited = store.picture.read_bytes()[:-1] + b"\x07"
    store.picture.write_bytes(edited)
    assert read_grid(store.picture) is None and store.withdraw(keep=False) is None
    store.adopt()
    aside = store.save(GRID)
    for _ in range(8):
        GridStore(tmp_path / "map.msgpack").save(GRID)
    assert aside.read_bytes() == edited and len(files(tmp_path)) == 2 * (1 + 1 + 5)


def test_a_failed_save_leaves_the_pair_as_it_was(store, tmp_path, monkeypatch):
    store.save(GRID)
    before, answers = files(tmp_path), iter([None])

    def fails_the_second_time(_):
        if next(answers, "full"):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fails_the_second_time)
    with pytest.raises(OSError, match="No space"):
        store.save(dataclasses.replace(GRID, keys=GRID.keys + 1))
    with pytest.raises(InputError, match=r"laser\.cell"):
        store.save(dataclasses.replace(GRID, keys=GRID.keys * 1000))
    assert files(tmp_path) == before


def test_two_maps_in_one_folder_have_a_grid_each(tmp_path):
    assert picture_beside(tmp_path / "cellar.msgpack") == tmp_path / "cellar.grid.pgm"
