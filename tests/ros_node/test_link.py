"""The node's sockets, against the real daemon."""

import contextlib

import pytest
from robot_runtime_ros.link import Link, received, request
from robot_runtime_ros.settings import Settings, SettingsError
from service.harness import Running, free_address

from robot_runtime.telemetry.keys import create_key


@pytest.mark.long
def test_a_daemon_with_keys_is_heard_and_answers(tmp_path):
    server, client = (create_key(tmp_path / name) for name in ("server", "client"))
    settings = {
        "pipeline": "wheels",
        "devices": {"robot": {"driver": "bridge", "bind": free_address()}},
        "access": {"key": str(tmp_path / "server"), "clients": [client.public]},
        "control": {"bind": free_address()},
    }
    keys = {"key": str(tmp_path / "client"), "server_key": server.public}
    with contextlib.closing(Running(tmp_path / "daemon", settings, **keys)) as daemon:
        addresses = {"telemetry": daemon.ready().address, "control": settings["control"]["bind"]}
        with contextlib.closing(Link(Settings(**addresses, **keys))) as link:
            socket = link.telemetry()
            socket.subscribe("health")
            assert (
                daemon.wait(lambda: dict(received(socket, 0.1)))["health"]["pipeline"] == "wheels"
            )
            assert request(link, "status", {})["ok"]


def test_a_wrong_address_names_the_cure():
    with (
        contextlib.closing(Link(Settings(telemetry="port5555"))) as link,
        pytest.raises(SettingsError, match="tcp://ADDRESS:PORT"),
    ):
        link.telemetry()
