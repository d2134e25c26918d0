import math

import numpy as np
import pytest

from robot_runtime.geometry.se2 import angle_difference, wrap


def test_an_angle_difference_is_wrapped():
    for one, other in np.random.default_rng(0).uniform(-5 * math.tau, 5 * math.tau, (200, 2)):
        assert angle_difference(one, other) == pytest.approx(wrap(one - other))
