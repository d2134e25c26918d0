import numpy as np
import pytest

from robot_runtime.recording.formats.carmen_survey import CarmenSurvey


@pytest.mark.parametrize("faulty", [True, False])
def test_a_log_that_counts_reversing_as_forward_is_mended_and_no_other(tmp_path, faulty):
    speeds = np.repeat([0.5, 0.0, -0.5, 0.0], [40, 5, 20, 5])
    along = np.cumsum(np.abs(speeds) if faulty else speeds) / 10
    lines = (
        f"ODOM 0 {y} 1.5708 {speed} 0 0 {10 + step / 10} robot {step / 10}\n"
        for step, (y, speed) in enumerate(zip(along, speeds, strict=True))
    )
    (tmp_path / "drive.clf").write_text("".join(lines))
    log = CarmenSurvey(tmp_path / "drive.clf")
    assert np.allclose(log.wheels[:, 2], np.cumsum(speeds) / 10)
    assert len(log.damage) == faulty
