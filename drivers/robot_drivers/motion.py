"""Motion on the floor, in the forms that robots report it."""

import math
from typing import NamedTuple

PlanarPose = tuple[float, float, float]  # x, y, yaw


class Step(NamedTuple):
    """A movement, in the robot frame at its start."""

    forward: float
    left: float
    turn: float


class Speeds(NamedTuple):
    """Forward speed and turn rate at one instant."""

    forward: float
    turn: float


def wrapped(difference: int, modulus: int) -> int:
    """The shortest way between two values of a counter that wraps."""
    return (difference + modulus // 2) % modulus - modulus // 2


def arc(distance: float, turn: float) -> Step:
    """The step of a robot that drives `distance` while turning steadily."""
    half = turn / 2
    chord = distance * math.sin(half) / half if half else distance
    return Step(chord * math.cos(half), chord * math.sin(half), turn)


def between(start: PlanarPose, end: PlanarPose) -> Step:
    """The step from one pose to another."""
    east, north = end[0] - start[0], end[1] - start[1]
    cosine, sine = math.cos(start[2]), math.sin(start[2])
    turn = math.remainder(end[2] - start[2], math.tau)
    return Step(cosine * east + sine * north, cosine * north - sine * east, turn)


def moved(pose: PlanarPose, step: Step) -> PlanarPose:
    """The pose after a step."""
    x, y, yaw = pose
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return (
        x + cosine * step.forward - sine * step.left,
        y + sine * step.forward + cosine * step.left,
        math.remainder(yaw + step.turn, math.tau),
    )


def reported_step(start: PlanarPose | Speeds, end: PlanarPose | Speeds, interval: float) -> Step:
    """The step between two reports, each either a pose or speeds."""
    if not isinstance(start, Speeds) and not isinstance(end, Speeds):
        return between(start, end)
    known = [report for report in (start, end) if isinstance(report, Speeds)]
    share = interval / len(known)
    return arc(share * sum(s.forward for s in known), share * sum(s.turn for s in known))
