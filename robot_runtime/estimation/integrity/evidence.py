"""What the monitor is given, and what it finds. Planar vectors are complex: forward + i left."""

from typing import Literal, NamedTuple

from robot_runtime.compiled import Indices, Vector


class Step(NamedTuple):
    """From one frame to the next, by the estimate and by the odometry. Each shift is in the
    robot's axes half way through its own turn."""

    seconds: float
    shift: complex
    turn: float
    odometry_shift: complex
    odometry_turn: float
    heading: float = 0.0  # of the estimate in the map, at the end
    innovation: tuple[float, float] = (0.0, 0.0)  # along the robot's forward, and its variance
    heading_is_aided: bool = False  # by a gyro or a compass, so slip does not change it


class Inliers(NamedTuple):
    """The observations of one frame that were matched with landmarks."""

    serials: Indices  # of those landmarks, which rise in the order in which they were mapped
    bearings: Vector
    observations: int  # matched or not


class Travel(NamedTuple):
    """A short stretch, over which the sensor's direction of travel has been measured."""

    direction: float  # in the sensor's axes
    odometry_shift: complex  # of the sensor, in the robot's axes
    odometry_turn: float


Cause = Literal[
    "few_inliers",  # or all in one direction
    "outliers",
    "no_map",
    "view_changed",
    "carried",
    "odometry_too_far",
    "odometry_too_short",
    "odometry_still",
    "unreported_motion",
    "rescaled",
    "opposite_turns",
    "opposite_travel",
    "misaligned",
    "knocked",
    "rolled",
    "pitched",
    "eye_moved",
    "turn_scale",
]


class Finding(NamedTuple):
    """Evidence that has failed. `value` is the fault's size: a ratio, or an angle in radians."""

    cause: Cause
    value: float = 0.0
