import os

import pytest
from maps import made_up

from robot_runtime.configuration.loader import build_configuration
from robot_runtime.configuration.service import LogSettings
from robot_runtime.errors import InputError
from robot_runtime.recording.log.retention import MEGABYTE
from robot_runtime.recording.log.writer import LogWriter
from robot_runtime.recording.maps.map_file import pack_map
from robot_runtime.recording.source import open_recording

LOGGED, OTHER = pack_map(made_up(3, numbers=100_000)), pack_map(made_up(4))


def write_run(folder, content, messages=1):
    settings = {"pipeline": "bearings", "map": {"load": str(folder / "map.msgpack")}}
    limits = LogSettings(directory=str(folder / "logs"), max_size_mb=2, min_free_mb=0)
    writer = LogWriter(limits, settings, None, content)
    for number in range(messages):
        writer.write("pose", os.urandom(50_000), number)
        writer.flush()
        assert sum(path.stat().st_size for path in folder.glob("logs/*/*")) <= 2 * MEGABYTE
    run = writer.run
    writer.close()
    return run


def test_the_map_outlasts_the_start_of_its_run_and_goes_with_the_rest(tmp_path):
    run = write_run(tmp_path, LOGGED, 60)
    assert not (run / "000000.mcap").exists()
    assert open_recording(run).starting_map.content == LOGGED
    write_run(tmp_path, LOGGED, 2)
    assert not run.exists()


def test_a_log_starts_from_its_own_map_unless_told_otherwise(tmp_path):
    run, after_reset = write_run(tmp_path, LOGGED), write_run(tmp_path, None)
    for name in ("map.msgpack", "other"):
        (tmp_path / name).write_bytes(OTHER)
    plain = build_configuration({"pipeline": "bearings"})
    assert open_recording(run).starting_map.content == LOGGED
    assert open_recording(run, (), plain, tmp_path / "other").starting_map.content == LOGGED
    assert open_recording(run, [f"map.load={tmp_path}/other"]).starting_map.content == OTHER
    assert open_recording(run, ["map.load="]).starting_map is None
    assert open_recording(after_reset).starting_map is None


def test_a_log_that_has_lost_its_map_says_so(tmp_path):
    run = write_run(tmp_path, LOGGED)
    (run / "starting-map.msgpack").write_bytes(OTHER)
    with pytest.raises(InputError, match="started from, is damaged"):
        open_recording(run)
    (run / "starting-map.msgpack").unlink()
    with pytest.raises(InputError, match="started from, is missing"):
        open_recording(run)
