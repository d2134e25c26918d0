import re
import signal

import numpy as np
import pytest
from robot_drivers.emulators.rflex import RflexEmulator
from robot_drivers.emulators.sick import SickEmulator
from service.harness import numbers, replayed
from service.test_doctor import doctor

from robot_runtime.messages import Scan
from robot_runtime.recording.source import open_recording

pytestmark = pytest.mark.long


@pytest.fixture
def robot(tmp_path):
    with RflexEmulator(tmp_path / "wheels") as wheels, SickEmulator(tmp_path / "laser") as laser:
        laser.values = lambda count: [0x1FFF] + [2000] * (count - 1)
        devices = {
            "wheels": {"driver": "rflex", "port": wheels.port},
            "laser": {"driver": "sick", "port": laser.port},
        }
        wheels.drive(0.3, 0.1)
        yield laser, {"pipeline": "wheels", "laser": {"compass": True}, "devices": devices}


def test_scans_outlast_a_power_cycle_and_replay_from_the_log(start, robot):
    laser, settings = robot
    daemon = start(settings).ready()
    daemon.device("laser", "ok")
    laser.inject(b"noise")
    daemon.health(lambda health: "scan.bad_packet" in str(health))
    laser.reboot()
    daemon.device("laser", "absent", "silent")
    daemon.device("laser", "ok")
    daemon.more(4, frames=True)
    assert daemon.end(signal.SIGTERM) == 0
    scans = [s for s in open_recording(daemon.runs[0]).samples() if isinstance(s, Scan)]
    assert len(scans) > 4 and scans[-2].time in [pose["time"] for pose in daemon.frames]
    np.testing.assert_equal(scans[-1].ranges, [np.nan] + [2.0] * 360)
    poses, damage = replayed(daemon.runs[0])
    assert not damage and set(numbers(daemon.poses)) <= set(poses)


def test_doctor_shows_the_laser_s_rate(tmp_path, robot):
    result = doctor(tmp_path, robot[1], {"HOME": str(tmp_path)})
    assert result.returncode == 0, result.stdout + result.stderr
    assert 4 < float(re.search(r"ok +laser: scan at ([\d.]+) Hz", result.stdout)[1]) < 5.6
