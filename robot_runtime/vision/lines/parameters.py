"""The tuned numbers of the line extractor."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class LineParameters(Parameters):
    dark_grey: float = 10.0  # the ring's mean grey level
    guessed_horizon_sigma: float = 0.3  # with no model, as the tangent of an elevation


PARAMETERS = LineParameters()
