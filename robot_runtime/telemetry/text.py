"""Telemetry as text, for a terminal or the journal."""

import math

from robot_runtime.telemetry.codec import Body


def printable(value: object) -> str:
    """Text from elsewhere, with nothing left in it that a terminal would obey."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(value))


def describe_event(event: Body) -> str:
    text = f"{event['kind'].replace('_', ' ')} at time {event['time']:.2f}"
    distance, turn = math.hypot(*event["jump"]), math.degrees(event["turn"])
    return (
        f"{text}: the pose moved {distance:.2f} m and {turn:.1f} degrees"
        if distance or turn
        else text
    )
