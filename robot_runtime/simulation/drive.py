"""A robot's true path round a world, and what its slipping wheels make of it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robot_runtime.geometry.se2 import compose, exp, wrap
from robot_runtime.simulation.ground import Ground
from robot_runtime.simulation.world import Floats, World

PERIOD = 0.04  # s between wheel samples
CRUISE, SHARPEST = 0.65, 0.9  # m/s, rad/s
HURRY = 1.0  # m/s, outdoors
SKID_LASTS, SKID_ASIDE = 2.0, 0.6  # s, and metres sideways for each radian that is skidded
RESPONSE = 0.3  # s that the motors take to follow


@dataclass(frozen=True)
class WheelErrors:
    """How the reported motion differs from the true one."""

    distance_scale: float  # true over reported
    turn_scale: float
    drift: float  # radians per metre
    slip: tuple[float, float, float]  # forward, sideways, heading: deviation per √metre
    skid: float = 0.0  # how much the turn scale varies with the floor, as tracks' does


def make_wheels(random: np.random.Generator) -> WheelErrors:
    """From a good differential drive to a tired skid-steer."""
    forward, sideways, heading = np.array([0.012, 0.006, 0.016]) * 2 ** random.uniform(-1, 1, 3)
    return WheelErrors(
        distance_scale=random.normal(1, 0.01),
        turn_scale=random.normal(1, 0.05),
        drift=random.normal(0, 0.012),
        slip=(forward, sideways, heading),
    )


def lap_twists(world: World, seconds: float | None) -> Floats:
    """Forward and turn per period: a lap and a bit, or laps for as long as asked.

    The robot weaves a little, and stops to turn once on the spot at the second corner.
    """
    pose, speed, turn_rate = (0.0, 0.0, 0.0), 0.0, 0.0
    corner, spin_left, twists = 1, 0.0, list[tuple[float, float]]()
    while seconds is None or len(twists) * PERIOD < seconds:
        time, (x, y) = len(twists) * PERIOD, world.route[corner % len(world.route)]
        if seconds is None and corner > len(world.route) and pose[0] > x / 2:
            break
        if math.hypot(x - pose[0], y - pose[1]) < 0.5:
            spin_left = math.tau if corner == 2 else 0.0
            corner += 1
        error = wrap(math.atan2(y - pose[1], x - pose[0]) - pose[2] + 0.1 * math.sin(0.8 * time))
        wanted = CRUISE * max(math.cos(error), 0.2), min(max(1.5 * error, -SHARPEST), SHARPEST)
        if time < 0.6 or spin_left > 0:
            wanted = 0.0, SHARPEST if spin_left > 0 else 0.0
            spin_left -= turn_rate * PERIOD
        speed += (wanted[0] - speed) * PERIOD / RESPONSE
        turn_rate += (wanted[1] - turn_rate) * PERIOD / RESPONSE
        twists.append((speed * PERIOD, turn_rate * PERIOD))
        pose = compose(pose, exp((speed * PERIOD, 0.0, turn_rate * PERIOD)))
    return np.array(twists)


def route_twists(world: World, seconds: float | None) -> Floats:
    """Forward and turn per period, outdoors: along the route to a stop at its end.

    Given `seconds`, a route that ends where it began is driven again.
    """
    route, pose, speed, turn_rate = world.route[1:], (0.0, 0.0, 0.0), 0.0, 0.0
    corner, twists, rested = 0, list[tuple[float, float]](), 0.0
    corners = math.inf if seconds and not route[-1].any() else len(route)
    while rested < 1.5 if seconds is None else len(twists) * PERIOD < seconds:
        time, (x, y) = len(twists) * PERIOD, route[corner % len(route)]
        if corner < corners and math.hypot(x - pose[0], y - pose[1]) < 0.6:
            corner += 1
        error = wrap(math.atan2(y - pose[1], x - pose[0]) - pose[2] + 0.1 * math.sin(0.8 * time))
        wanted = HURRY * max(math.cos(error), 0.2), min(max(1.5 * error, -SHARPEST), SHARPEST)
        if time < 0.6 or corner >= corners:
            wanted, rested = (0.0, 0.0), rested + PERIOD * (corner >= corners)
        speed += (wanted[0] - speed) * PERIOD / RESPONSE
        turn_rate += (wanted[1] - turn_rate) * PERIOD / RESPONSE
        twists.append((speed * PERIOD, turn_rate * PERIOD))
        pose = compose(pose, exp((speed * PERIOD, 0.0, turn_rate * PERIOD)))
    return np.array(twists)


def drive(
    twists: Floats, wheels: WheelErrors, random: np.random.Generator, ground: Ground | None = None
) -> tuple[Floats, Floats]:
    """The true path from above and the reported one, as rows of time, x, y and unwrapped yaw."""
    forward, turn = twists.T
    effort = np.abs(forward)[:, None] + np.abs(turn)[:, None] * [1.0, 1.0, 3.0]
    slips = random.normal(size=effort.shape) * np.sqrt(effort) * wheels.slip
    if wheels.skid:
        smooth = gaussian_filter1d(random.normal(size=(2, len(turn))), SKID_LASTS / PERIOD)
        slips[:, 1:] += (turn * smooth / smooth.std() * [[SKID_ASIDE], [1.0]]).T * wheels.skid
    true = _path(np.column_stack([forward, slips[:, 1], turn]))
    if ground:  # wheels measure distance along the slope, and turns about their own vertical
        poses = ground.poses_on(true[:, 1:])
        steps = np.linalg.solve(poses[:-1], poses[1:])
        forward, turn = steps[:, 0, 3], np.arctan2(steps[:, 1, 0], steps[:, 0, 0])
    reported = np.column_stack(
        [
            (forward + slips[:, 0]) / wheels.distance_scale,
            np.zeros(len(turn)),
            (turn - wheels.drift * forward + slips[:, 2]) / wheels.turn_scale,
        ]
    )
    return true, _path(reported)


def _path(twists: Floats) -> Floats:
    poses = [(0.0, 0.0, 0.0)]
    for forward, sideways, turn in twists.tolist():
        poses.append(compose(poses[-1], exp((forward, sideways, turn))))
    return np.column_stack([PERIOD * np.arange(len(poses)), poses])
