import numpy as np
import pytest

from robot_runtime.calibration.settings_file import update_settings, written_settings
from robot_runtime.configuration.loader import load_configuration
from robot_runtime.errors import InputError


def test_a_new_file_loads(tmp_path):
    path = tmp_path / "new" / "robot.toml"
    update_settings(path, {"omni.centre": np.array([3.5, 4.0]), "stereo.focal": None})
    assert load_configuration(path).omni.centre == (3.5, 4.0)
    assert "stereo" not in path.read_text()


@pytest.mark.parametrize(
    "omni",
    [
        "[omni]\nxi = 1 # kept\nfocal = 9\nmax_range = 5\n",
        "omni.xi = 1 # kept\nomni.focal = 9\nomni.max_range = 5\n",
        "omni = {xi = 1, focal = 9, max_range = 5} # kept\n",
    ],
)
def test_comments_other_settings_links_and_modes_stay(tmp_path, omni):
    real, link = tmp_path / "real.toml", tmp_path / "robot.toml"
    real.write_text(f"# mine\n{omni}[wheels]\nnoise = 2\n")
    real.chmod(0o640)
    link.symlink_to(real)
    update_settings(link, {"omni.xi": 0.9, "omni.focal": None, "omni.aspect": 1.1})
    found = load_configuration(real)
    assert (found.omni.xi, found.omni.focal, found.omni.aspect) == (0.9, None, 1.1)
    assert (found.omni.max_range, found.wheels.noise) == (5, 2)
    assert "# mine" in real.read_text() and "# kept" in real.read_text()
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("text", ["[omni]\nxi = 1\n", "not TOML", "omni = 3"])
def test_a_result_that_would_not_load_changes_nothing(tmp_path, text):
    path = tmp_path / "robot.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=r"robot\.toml"):
        update_settings(path, {"omni.xi": -1.0})
    assert path.read_text() == text and list(tmp_path.iterdir()) == [path]


def test_a_file_may_wait_for_a_second_calibration(tmp_path):
    path = tmp_path / "robot.toml"
    path.write_text('motion = "stereo"\n')
    update_settings(path, {"omni.xi": 1.0})
    assert "xi = 1.0" in path.read_text()


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "cp1252"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-be"), ("\ufeff", "utf-16-le")],
)
def test_a_file_stays_as_it_was_typed_and_saved(tmp_path, mark, encoding):
    path = tmp_path / "robot.toml"
    typed = (
        f"{mark}# Büro “3”\r\nPipeline = “omni-lines”\r\n[OMNI]\r\nLeft_Is_Clockwise = False\r\n"
        'mask = "masks\\mast.png"\r\nXI = 1.0 # 20°\r\n'
    )
    path.write_bytes(typed.encode(encoding))
    assert written_settings(path)["omni"]["xi"] == 1
    update_settings(path, {"omni.xi": 0.9, "omni.aspect": 1.1})
    assert path.read_bytes() == (typed.replace("1.0", "0.9") + "aspect = 1.1\r\n").encode(encoding)


def test_a_copy_in_another_folder_names_the_same_files(tmp_path):
    template, path = tmp_path / "robot.toml", tmp_path / "other" / "robot.toml"
    template.write_text('[omni]\nmask = "mask.png"\n')
    update_settings(path, {"omni.xi": 1.0}, template)
    assert load_configuration(path).omni.mask == str(tmp_path / "mask.png")
