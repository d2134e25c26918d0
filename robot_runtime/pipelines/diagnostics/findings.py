"""The integrity monitor's findings in words: the likely cause, and its cure."""

import math

from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.integrity.evidence import Finding
from robot_runtime.pipelines.diagnostics.setup import CALIBRATE


def describe(finding: Finding, configuration: Configuration) -> str:
    cause, value = finding
    sensor = "detector" if configuration.sensor == "bearings" else "camera"
    view = f"Check that the {sensor} has a clear view of fixed things, and its calibration"
    size = "stereo.baseline and the" if configuration.sensor == "stereo" else "the"
    unless = ""
    if configuration.sensor == "omni":
        unless = ". Or they are right now, and were wrong when they gave the map its scale"
    words = {
        "few_inliers": f"too few landmarks are matched to hold the pose. {view}",
        "outliers": f"most observations do not fit the map. {view}",
        "no_map": f"no map forms, although the robot drives. {view}",
        "view_changed": "the whole view changed at once, as if the robot had been carried, and "
        "the map has too few landmarks to find it again. Restart the runtime, among more landmarks",
        "carried": "the view is not the one that the wheels lead to: the robot may have been "
        "carried. Drive it to mapped ground, in the direction in which that was mapped",
        "odometry_too_far": f"the wheels report more distance than the {sensor} sees: they slip "
        f"or spin. If it lasts on firm ground, check {size} wheel size in the robot's odometry"
        f"{unless}",
        "odometry_too_short": f"the wheels report less distance than the {sensor} sees: the robot "
        f"slides or is pushed. If it lasts, check the encoders, and {size} wheel size{unless}",
        "unreported_motion": "the few landmarks in view are not where the wheels lead to: they "
        "slip, or the robot was pushed or carried. Drive it back among the landmarks from before",
        "rescaled": f"the map's scale was {value:.2f} times the wheels' for metres on end, so it "
        "has been taken from them again. They slipped before or they slip now, and a part of the "
        "map has the wrong size: map that part again, on firm ground",
        "odometry_still": f"the wheels report no motion, but the {sensor} moves: the odometry is "
        "stuck. Check the encoders and their driver, unless the robot is being carried",
        "opposite_turns": opposite_turns(configuration),
        "opposite_travel": f"the {sensor} travels backward when the wheels report forward. Mend "
        f"the sign of the odometry's distance; or, if the {sensor} faces backward: "
        f"{_yaw_cure(configuration, value)}",
        "misaligned": f"the {sensor}'s forward is about {_side(value)} of the direction of travel. "
        f"{_yaw_cure(configuration, value)}",
        "knocked": f"the {sensor} has been knocked: it has twisted {_side(value)} on its mount, "
        f"which has been learnt for this run. Fasten it. If it stays so: "
        f"{_yaw_cure(configuration, value)}",
        "rolled": f"the head is not level: add {math.degrees(value):.0f} to the roll, the "
        "first number of stereo.rotation_deg",
        "pitched": f"the head looks {'down' if value > 0 else 'up'} more than configured: add "
        f"{math.degrees(value):.0f} to the pitch, the second number of stereo.rotation_deg",
        "eye_moved": "one eye has moved against the other since their calibration. Their offset "
        "has been learnt, but not the rest: fasten them, and run `robot-runtime calibrate stereo`",
        "turn_scale": "the wheels' turns are far from the robot's, or were learnt wrongly. If it "
        f"lasts, set wheels.turn_scale = {value:.2f}",
    }
    return words[cause]


def opposite_turns(configuration: Configuration) -> str:
    if configuration.sensor == "omni":
        other = str(not configuration.omni.left_is_clockwise).lower()
        what, cure = "image is", f"Set omni.left_is_clockwise = {other}, or {CALIBRATE}"
    elif configuration.sensor == "stereo":
        what, cure = "image is", "Check that the head is upright, and that no driver flips it"
    else:
        what, cure = "detector's view is", "Give its bearings counter-clockwise"
    return (
        f"the {what} mirrored: it turns the other way from the wheels. {cure}. If that is right "
        "already, the odometry's yaw has the wrong sign"
    )


def _side(yaw: float) -> str:
    return f"{abs(math.degrees(yaw)):.0f}° to the {'left' if yaw > 0 else 'right'}"


def _yaw_cure(configuration: Configuration, yaw: float) -> str:
    """For a sensor that faces `yaw` to the left of where it is configured to."""
    degrees = math.degrees(yaw)
    if configuration.sensor == "bearings":
        return f"Add {degrees:.0f}° to its bearings"
    settings = configuration.stereo if configuration.sensor == "stereo" else configuration.omni
    roll, pitch, configured = settings.rotation_deg
    if configuration.sensor == "stereo" or math.hypot(roll, pitch) > 45:
        angles = f"[{roll:g}, {pitch:g}, {math.remainder(configured + degrees, 360):z.0f}]"
        return f"Set {configuration.sensor}.rotation_deg = {angles}"
    omni = configuration.omni
    forward = omni.forward_deg + (-degrees if omni.left_is_clockwise else degrees)
    return f"Set omni.forward_deg = {math.remainder(forward, 360):z.0f}, or {CALIBRATE}"
