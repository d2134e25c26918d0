"""Which learnt values the drive has revealed, and whether a robot can have them."""

import math
from collections.abc import Mapping

from robot_runtime.estimation.integrity.evidence import Cause, Finding, Step
from robot_runtime.estimation.integrity.parameters import PARAMETERS

_BY_TURNING = ("turn_scale", "delay_ms", "slowing_s_per_rad", "centre_", "head_roll")
_BY_DRIVING = ("drift_deg_per_m", "crab_deg", "head_pitch")
_EYE_OFFSETS = ("disparity_offset_px", "row_offset_px")
_TILTS: dict[str, Cause] = {"head_roll_deg": "rolled", "head_pitch_deg": "pitched"}


class Excitation:
    """How far the robot has turned and driven while its sensor measured that too."""

    def __init__(self) -> None:
        self._turned = self._driven = 0.0

    @property
    def has_driven(self) -> bool:
        """Far enough for the odometry to have given a map its scale."""
        return self._driven >= PARAMETERS.revealing_distance_m

    def add(self, step: Step) -> None:
        turn = min(abs(step.turn), abs(step.odometry_turn))
        if turn > PARAMETERS.revealing_turn_rate_rad_s * step.seconds:
            self._turned += turn
        self._driven += min(abs(step.shift), abs(step.odometry_shift))

    def implausible(
        self, calibration: Mapping[str, float], configured_turn_scale: float
    ) -> tuple[Finding, ...]:
        revealed, findings = self.revealed(calibration), []
        turn_scale = revealed.get("turn_scale")
        least, most = PARAMETERS.plausible_turn_scale
        if turn_scale is not None and not least < turn_scale / configured_turn_scale < most:
            findings.append(Finding("turn_scale", round(turn_scale, 2)))
        for name, cause in _TILTS.items():
            if abs(degrees := revealed.get(name) or 0.0) > PARAMETERS.level_deg:
                findings.append(Finding(cause, math.radians(round(degrees))))
        if any(abs(revealed.get(name) or 0.0) > PARAMETERS.moved_eye_px for name in _EYE_OFFSETS):
            findings.append(Finding("eye_moved"))
        return tuple(findings)

    def revealed(self, calibration: Mapping[str, float | None]) -> dict[str, float | None]:
        """None stands for a value that is still only its prior, or noise."""
        unknown: tuple[str, ...] = ()
        if self._turned < PARAMETERS.revealing_turn_rad:
            unknown += _BY_TURNING
        if not self.has_driven:
            unknown += _BY_DRIVING
        return {
            name: None if name.startswith(unknown) else value for name, value in calibration.items()
        }
