import re
import tomllib
from pathlib import Path

import pytest
import tomli_w

from robot_runtime.configuration.loader import as_table, build_configuration, load_configuration
from robot_runtime.errors import InputError


def load(folder, text, *overrides):
    (folder / "robot.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_configuration(folder / "robot.toml", overrides)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[omni]\ncenter = [1, 2]", "unknown setting omni.center: change it to centre"),
        ("[zzz]\na = 1", "unknown setting zzz: use one of"),
        ("[omni]\nradii = [228, 62]", "omni: radii must be"),
        ("[omni]\ncentre = [1]", "omni.centre has too few numbers"),
        ("[omni]\nforward_deg = nan", "omni.forward_deg is nan"),
        ("[omni]\nforward_deg = true", "omni.forward_deg is True"),
        ("[bearings]\nsigma_deg = -1", "bearings.sigma_deg is -1"),
        ("omni = 3", "omni must be a table"),
        ("pipeline = 'lines'", "'omni-lines', 'bearings'"),
        ("version = 2", "version is 2"),
        ("\n\npipeline = lines", "line 3"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cure(tmp_path, text, words):
    with pytest.raises(InputError, match=f"robot.toml.*{re.escape(words)}"):
        load(tmp_path, text)


def test_overrides_are_toml_or_else_text(tmp_path):
    changes = (
        "pipeline=bearings",
        "omni.centre=[3, 4.5]",
        "source.speed=2",
        "log.directory=2026-12-18",
    )
    configuration = load(tmp_path, "[omni]\nmask = 'mast.png'", *changes)
    assert (configuration.pipeline, configuration.omni.centre) == ("bearings", (3, 4.5))
    assert configuration.source.speed == 2
    assert configuration.omni.mask == str(tmp_path / "mast.png")
    assert configuration.log.directory == str(Path.cwd() / "2026-12-18")


@pytest.mark.parametrize("override", ["speed", "=2", "a..b=1", "pipeline.name=x"])
def test_a_malformed_override(tmp_path, override):
    with pytest.raises(InputError, match="--set"):
        load(tmp_path, "pipeline = 'bearings'", override)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it(tmp_path, encoding):
    text = "[omni]\r\nforward_deg = 90 # 90°\r\n"
    assert load(tmp_path, text.encode(encoding)).omni.forward_deg == 90


def test_a_value_in_an_unknown_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="UTF-8"):
        load(tmp_path, "[log]\ndirectory = 'café'".encode("cp1252"))


def test_a_written_configuration_reads_back(tmp_path):
    configuration = load(tmp_path, "[omni]\ncentre = [1, 2]\nmask = 'mast.png'")
    assert (
        build_configuration(tomllib.loads(tomli_w.dumps(as_table(configuration)))) == configuration
    )
