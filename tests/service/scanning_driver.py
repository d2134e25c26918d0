"""The scripted robot, with a laser that sees a round wall 3 m from the centre of its circle."""

import numpy as np
from scripted_driver import Scripted

from robot_runtime.messages import Bearings, Scan

ANGLES = np.radians(np.arange(-90.0, 91.0))
RANGES = 2 * np.sin(ANGLES) + np.sqrt(9 - 4 * np.cos(ANGLES) ** 2)


class Scanning(Scripted):
    provides = Scripted.provides | {"scan"}

    def read(self):
        samples = super().read()
        sets = (sample for sample in samples if isinstance(sample, Bearings))
        return samples + [Scan(each.time, ANGLES[0], np.radians(1), RANGES) for each in sets]
