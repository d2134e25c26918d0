"""Every driver's settings, the shipped configurations, and the bridge's example."""

import errno
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from robot_drivers.cures import SERIAL_PORT, USB_CAMERA

from robot_runtime.configuration.loader import load_configuration, validate
from robot_runtime.errors import InputError

ROOT = Path(__file__).parents[2]
DRIVERS = {
    point.name: point.load()
    for point in entry_points(group="robot_runtime.drivers")
    if point.module.startswith("robot_drivers.")
}


def build(driver, **table):
    """Constructing a driver opens nothing, so the addresses here are never bound or reached."""
    return DRIVERS[driver](validate(DRIVERS[driver].Settings, table, "test"))


@pytest.mark.parametrize(
    "robot", ["atrv", "b21r", "packbot", "pioneer", "pioneer-ros", "pioneer-stereo"]
)
def test_each_configuration_has_wheels_and_the_cameras_of_its_pipeline(robot):
    configuration = load_configuration(ROOT / "config" / f"{robot}.toml")
    devices = [build(**table) for table in configuration.devices.values()]
    provided = sorted(name for device in devices for name in device.provides)
    assert provided == sorted(["odometry", *configuration.streams])
    assert configuration.omni.centre is None
    for device in devices:
        assert getattr(device, "listens_on", None) in (None, "127.0.0.1")
        device.close()  # safe though it was never opened


@pytest.mark.parametrize(
    ("table", "provides"),
    [
        ({"driver": "usb", "device": "a", "camera": "left"}, {"left"}),
        ({"driver": "usb", "device": "a", "right_device": "b"}, {"left", "right"}),
        ({"driver": "firewire", "format": "mono16", "stereo": "right-left"}, {"left", "right"}),
        ({"driver": "bridge", "provides": ["bearings", "odometry"]}, {"bearings", "odometry"}),
        ({"driver": "jaus"}, {"odometry"}),
    ],
)
def test_what_a_device_provides_follows_from_its_settings(table, provides):
    assert build(**table).provides == provides


@pytest.mark.parametrize(
    ("table", "host"),
    [
        ({"driver": "bridge"}, "127.0.0.1"),
        ({"driver": "bridge", "bind": "ipc://bridge"}, None),
        ({"driver": "bridge", "port": "a"}, None),
        ({"driver": "bridge", "bind": "tcp://*:5560", "insecure": True}, "0.0.0.0"),
        ({"driver": "jaus"}, "127.0.0.1"),
        ({"driver": "jaus", "bind": "192.0.2.2:3794", "insecure": True}, "192.0.2.2"),
    ],
)
def test_a_listener_names_its_host(table, host):
    assert build(**table).listens_on == host


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"driver": "bridge", "bind": "tcp://*:5560"}, "insecure = true"),
        ({"driver": "bridge", "bind": "tcp://192.0.2.2:5560"}, "insecure = true"),
        ({"driver": "bridge", "bind": "tcp://*:5560", "insecure": "yes"}, "boolean"),
        ({"driver": "bridge", "bind": "tcp://eth0:5560"}, "IPv4 address"),
        ({"driver": "bridge", "bind": "tcp://127.0.0.1:70000"}, "a port"),
        ({"driver": "bridge", "bind": "udp://127.0.0.1:5560"}, "tcp://"),
        ({"driver": "bridge", "bind": "ipc://a", "port": "b"}, "remove one"),
        ({"driver": "bridge", "port": "a", "provides": ["omni"]}, "no pictures"),
        ({"driver": "jaus", "bind": "0.0.0.0:3794"}, "insecure = true"),
        ({"driver": "jaus", "robot": "192.0.2.1:3794"}, "set bind"),
        ({"driver": "jaus", "robot": "127.0.0.1:0"}, "port 0"),
        ({"driver": "rflex"}, "port is missing"),
        ({"driver": "rflex", "port": "a", "modle": "atrv"}, "change it to model"),
        ({"driver": "rflex", "port": "a", "ticks_per_metre": 0}, "greater than 0"),
        ({"driver": "sick", "port": "a", "baud": 115200}, "38400"),
        ({"driver": "sick", "port": "a", "resolution_deg": 2}, "1, 0.5 or 0.25"),
        ({"driver": "pioneer", "port": "a", "model": "p9"}, "p3dx-sh"),
        ({"driver": "pioneer", "port": "a", "listen_only": True}, "set model"),
        ({"driver": "usb", "device": "a", "right_device": "a"}, "the other camera"),
        ({"driver": "usb", "device": "a", "right_device": "b", "camera": "omni"}, "remove camera"),
        ({"driver": "firewire", "size": [320, 240]}, "set size to [640, 480]"),
        ({"driver": "firewire", "format": "raw8"}, "set format7"),
        ({"driver": "firewire", "rate": 20}, "7.5, 15, 30"),
        ({"driver": "firewire", "stereo": "left-right"}, "two bytes"),
        ({"driver": "firewire", "format": "yuv422", "bayer": "rggb"}, "remove bayer"),
    ],
)
def test_mistakes_are_refused_with_the_cure(table, words):
    with pytest.raises(InputError) as refusal:
        build(**table)
    assert words in str(refusal.value)


def test_a_forbidden_node_names_its_group():
    assert "group dialout" in str(SERIAL_PORT.cannot_open("/dev/ttyS0", errno.EACCES))
    assert "group video" in str(USB_CAMERA.cannot_open("/dev/video0", errno.EACCES))


def test_the_manual_shows_the_example_as_it_is():
    code = (ROOT / "examples" / "bridge_odometry.py").read_text().split("\n\n", 1)[1]
    assert code in (ROOT / "docs" / "drivers.md").read_text()
