"""What may be added to a scenario with textured pictures: sensors, and trouble."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from robot_runtime.simulation.furnished import prism
from robot_runtime.simulation.scenery import PERSON_TOP, box, person
from robot_runtime.simulation.world import Floats

FOCAL, CENTRE, BASELINE = 160.0, (159.5, 119.5), 0.088
WALKER = (0.15, 0.25)  # half its depth and width
FOLLOWS, MEETS_EVERY = 2.6, 9.0  # s behind the robot, and between those who come the other way
CROSSING_EVERY, CROSSING_SPEED = 6.0, 0.8  # s, m/s


@dataclass(frozen=True)
class Extras:
    """The optional sensors and disturbances of a scenario."""

    wheels: bool = True  # there is odometry
    stereo: bool = False  # a stereo rig beside the mirror, which `motion` is set to
    raw: bool = False  # the stereo lenses distort, and are not quite parallel
    walker: Literal["crossing", "ahead", "operator"] | None = None
    blank: tuple[float, float] | None = None  # between these times, plain walls fill every view
    bare: tuple[float, float] | None = None  # between these x, no doors and no posters
    shake_deg: float = 0.0  # the deviation of pitch and of roll
    delay: float = 0.0  # s by which the frames' stamps are late
    miscentred: tuple[float, float] = (0.0, 0.0)  # the mirror's true centre less the configured
    lean_deg: tuple[float, float] = (0.0, 0.0)  # the mirror's roll and pitch, not configured
    fisheye: bool = False  # in place of the mirror: 200 degrees, looking up, with no model given
    tracks: bool = False  # turns are overstated, by a share that changes with the floor
    frame_rate: float = 7.5
    laser: bool = False  # for any pipeline; `wheels` always has one
    imu: bool = False  # for any pipeline

    def shakes(self, times: Floats) -> Floats:
        """The robot's pose on its springs at each time. It starts level."""
        size = math.radians(self.shake_deg) * times.clip(0, 1)
        roll = size * (np.sin(7.1 * times) + np.sin(16.3 * times))
        pitch = size * (np.sin(5.3 * times) + np.sin(13.7 * times))
        about_x, about_y = np.tile(np.eye(4), (2, len(times), 1, 1))
        for turn, angle, (a, b) in ((about_x, roll, (1, 2)), (about_y, pitch, (2, 0))):
            turn[:, a, a] = turn[:, b, b] = np.cos(angle)
            turn[:, b, a], turn[:, a, b] = np.sin(angle), -np.sin(angle)
        return np.asarray(about_y @ about_x)

    def obstacles(self, time: float, pose_at: Callable[[float], Floats]) -> Floats | None:
        """The walls of whatever moves. `pose_at` gives the robot's planar pose."""
        if self.blank and self.blank[0] <= time < self.blank[1]:
            return box(pose_at(time), (0.45, 0.45), 100.0, 0.0)
        if self.walker == "operator":  # who follows the robot, while others pass it
            middle = MEETS_EVERY * (time // MEETS_EVERY + 0.5)
            passer = _beside(pose_at(middle), CROSSING_SPEED * (middle - time), 0.65)
            people = [(pose_at(time - FOLLOWS)[:2], 45.0), (passer[:2], 200.0)]
            clear = [each for each in people if math.dist(each[0], pose_at(time)[:2]) > 0.6]
            walls = [person(prism(place, 0.2), grey) for place, grey in clear]
            return np.vstack(walls) if walls else None
        if self.walker == "ahead":
            return box(
                _beside(pose_at(time), 1.4 + 0.2 * math.sin(time), 0.15 * math.sin(1.7 * time)),
                WALKER,
                PERSON_TOP,
                35.0,
            )
        if self.walker == "crossing":  # 1.3 m ahead of where the robot is at the middle of its way
            middle = CROSSING_EVERY * (time // CROSSING_EVERY + 0.5)
            place = _beside(pose_at(middle), 1.3, CROSSING_SPEED * (time - middle))
            return box(place, WALKER, PERSON_TOP, 35.0)
        return None


NO_EXTRAS = Extras()
# A tracked robot that rocks, under a leaning mast, among people.
FIELD = Extras(walker="operator", shake_deg=0.8, lean_deg=(1.2, -1.6), tracks=True)


def head_settings(raw: bool, random: np.random.Generator) -> dict[str, Any]:
    """The `[stereo]` table."""
    position = [0.15, BASELINE / 2, 0.6]
    if not raw:
        return {"focal": FOCAL, "centre": CENTRE, "baseline": BASELINE, "position": position}

    def near(values: Any, deviations: Any) -> list[float]:
        return list(np.round(random.normal(values, deviations), 5).tolist())

    left, right = (
        {
            "focal": near((FOCAL + 10, FOCAL + 10), 1.5),
            "centre": near(CENTRE, 3.0),
            "distortion": near((-0.16, 0.03, 0.0, 0.0), (0.01, 0.002, 0.001, 0.001)),
        }
        for _ in range(2)
    )
    turn, shift = near(np.zeros(3), 0.012), near((-BASELINE, 0.0, 0.0), 0.001)
    lenses = {"left": left, "right": right, "rotation": turn, "translation": shift}
    return {"raw": lenses, "position": position}


def _beside(pose: Floats, ahead: float, left: float) -> Floats:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    return np.asarray(pose + np.array([cos * ahead - sin * left, sin * ahead + cos * left, 0.0]))
