"""Some robots add the distance that they reverse to their pose as if they had driven forward."""

import numpy as np

from robot_runtime.recording.formats.rising import Floats

REVERSING = -0.01  # m/s
LEAST = 0.5  # m counted the wrong way, before a log is taken to have this fault
RATIO = 10  # of that to all the distance that its poses do go backwards


def with_reversing(wheels: Floats, times: Floats, speeds: Floats) -> tuple[Floats, float]:
    """`wheels` are rows of time, x, y and yaw, and `speeds` the robot's own, with their sign.

    Returns the rows, mended if they have the fault, and the metres that were turned round.
    """
    if len(wheels) < 2 or not len(times):
        return wheels, 0.0
    steps, middles = np.diff(wheels[:, 1:3], axis=0), (wheels[1:, 0] + wheels[:-1, 0]) / 2
    forward = steps[:, 0] * np.cos(wheels[:-1, 3]) + steps[:, 1] * np.sin(wheels[:-1, 3])
    wrong = (np.interp(middles, times, speeds, 0.0, 0.0) < REVERSING) & (forward > 0)
    metres = float(forward[wrong].sum())
    if metres < max(LEAST, -RATIO * forward[forward < 0].sum()):
        return wheels, 0.0
    mended = wheels.copy()
    mended[1:, 1:3] -= 2 * np.cumsum(steps * wrong[:, None], axis=0)
    return mended, metres
