"""Maps that an earlier release wrote open in this one. Never write these files again.

Each is the `map.msgpack` of the drive below, under the default settings. That of the particles is
of its first 4.4 s. Those of `omni-lines` and `bearings` are of 30 s, since they need a longer way.
"""

from dataclasses import replace
from functools import cache
from itertools import takewhile
from pathlib import Path

import msgpack
import numpy as np
import pytest
from driving import changed, twists

from robot_runtime.errors import InputError
from robot_runtime.pipelines.factory import build_pipeline
from robot_runtime.recording.maps.map_file import MapError, pack_map, unpack_map
from robot_runtime.recording.maps.schemas import SCHEMAS, Schema
from robot_runtime.simulation.scenario import Scenario

NAMES, FOLDER = list(SCHEMAS), Path(__file__).parent / "stored_maps"
SWITCHED_ON = 1.5  # s into the drive, so that the robot does not start at the map's origin


def drive(name):
    if name in ("omni-lines", "bearings"):
        return rendered(name)
    return rendered("omni-points" if name.startswith("omni") else "stereo-klt")


@cache
def rendered(name):
    if name in ("omni-lines", "bearings"):
        scenario = Scenario(2, name, seconds=30)
        return scenario, list(takewhile(lambda each: each.time < 12, scenario.samples()))
    scenario = Scenario(2, name, twists=twists((0.3, 0, 0), (5, 0.6, 0.03)))
    return scenario, list(scenario.samples())


def opened(name):
    saved = unpack_map((FOLDER / f"{name}.msgpack").read_bytes(), name)
    configuration = drive(name)[0].configuration
    return saved, build_pipeline(changed(configuration, f"pipeline={name}"), None, saved)


@pytest.mark.parametrize("name", NAMES)
def test_it_opens_whole(name):
    saved, pipeline = opened(name)
    landmarks, again = pipeline.map(), pipeline.snapshot().tables
    # What was mapped twice is merged as the tables are written, so they may hold a few less.
    held = np.isin(saved.landmarks.ids, saved.tables.get("landmarks.id", saved.landmarks.ids))
    order, theirs = landmarks.ids.argsort(), saved.landmarks.ids[held].argsort()
    assert len(landmarks.ids) > max(30, 0.9 * len(held))
    assert np.array_equal(landmarks.ids[order], saved.landmarks.ids[held][theirs])
    assert np.allclose(
        landmarks.positions[order], saved.landmarks.positions[held][theirs], atol=1e-6
    )
    for key, table in saved.tables.items():
        assert np.allclose(again[key], table, atol=1e-9), key


@pytest.mark.parametrize("name", NAMES)
def test_the_robot_finds_itself_on_it(name):
    (scenario, samples), pipeline = drive(name), opened(name)[1]
    poses = [pose for each in samples if each.time > SWITCHED_ON for pose in pipeline.step(each)]
    assert poses[0].state == "lost" and poses[-1].state == "tracking"
    assert "relocalisation" in [event.kind for event in pipeline.take_events()]
    assert np.allclose(poses[-1].position[:2], scenario.pose_at(poses[-1].time)[:2], atol=0.15)


@pytest.mark.parametrize("name", NAMES)
def test_the_stored_columns_are_those_of_the_schema(name):
    """A column that is renamed in memory, and not in the schema, would change the file."""
    before = msgpack.unpackb((FOLDER / f"{name}.msgpack").read_bytes())
    snapshot = opened(name)[1].snapshot()
    after = msgpack.unpackb(pack_map(snapshot))
    assert set(snapshot.tables) == set(SCHEMAS[name].columns.values())
    assert set(after["tables"]) == set(SCHEMAS[name].columns)
    assert after["schema"] == (2 if name == "omni-sam" else 1)
    assert after["schema"] > 1 or set(after["tables"]) == set(before["tables"])


@pytest.mark.parametrize("key", ["edges.first", "places.points_end"])
def test_a_damaged_column_of_omni_sams_first_version_is_refused(key):
    saved = opened("omni-sam")[0]
    stored = msgpack.unpackb((FOLDER / "omni-sam.msgpack").read_bytes())["tables"]
    tables = {
        name: np.frombuffer(each["bytes"], each["dtype"]).reshape(each["shape"])
        for name, each in stored.items()
    }
    configuration = changed(drive("omni-sam")[0].configuration, "pipeline=omni-sam")
    for damaged in (tables[key][:-1], ~tables[key], tables[key][None], tables[key] + 0.5):
        migrated = SCHEMAS["omni-sam"].loaded(tables | {key: damaged}, 1)
        with pytest.raises(InputError, match="makes no sense"):
            build_pipeline(configuration, None, replace(saved, tables=migrated))


def test_a_renamed_column_and_a_migration_leave_old_maps_readable(monkeypatch):
    content = (FOLDER / "bearings.msgpack").read_bytes()
    farthest = unpack_map(content, "bearings").tables["landmarks.min_inverse_distance"]
    later = Schema(
        SCHEMAS["bearings"].columns | {"landmarks.farthest": "landmarks.range"},
        (lambda tables: tables | {"landmarks.farthest": 1 / tables["landmarks.farthest"]},),
    )
    with monkeypatch.context() as patch:
        patch.setitem(SCHEMAS, "bearings", later)
        rewritten = pack_map(unpack_map(content, "bearings"))
        assert "landmarks.farthest" in msgpack.unpackb(rewritten)["tables"]
        tables = unpack_map(rewritten, "bearings").tables
    assert np.array_equal(tables["landmarks.range"], 1 / farthest)
    with pytest.raises(MapError, match=r"version 2 of its pipeline's tables.*Upgrade"):
        unpack_map(rewritten, "bearings")
