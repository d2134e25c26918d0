"""Where the test data is."""

import os
from pathlib import Path

DATA = Path(os.environ.get("ROBOT_RUNTIME_DATA", Path(__file__).parents[2] / "shared" / "data"))
