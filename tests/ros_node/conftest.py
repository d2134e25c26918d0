import contextlib

import pytest
from ros_node.network import Network
from ros_node.stand_in import StandIn


@pytest.fixture(params=[1, 2], ids=["ros1", "ros2"])
def network(request, tmp_path):
    with Network(request.param, tmp_path) as made:
        yield made


@pytest.fixture
def stand_in(tmp_path_factory):
    with contextlib.closing(StandIn(tmp_path_factory.mktemp("ipc"))) as made:
        yield made
