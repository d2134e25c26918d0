import os
import signal

import pytest
from hypothesis import settings
from support import DATA, missing

# As the command does, so that a pipeline in this process gives the daemon's poses to the last bit.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of shared recordings and pictures."""
    if not DATA.is_dir():
        missing("the test data is absent: set ROBOT_RUNTIME_DATA to its folder")
    return DATA.resolve()
