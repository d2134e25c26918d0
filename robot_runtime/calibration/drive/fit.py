"""A mirror camera's settings from an ordinary drive, and which of them the drive leaves unknown."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robot_runtime.calibration.drive import bundle
from robot_runtime.calibration.drive.mounting import keeps_centre, rotation_for
from robot_runtime.calibration.drive.tracks import LineSurvey, Stretch
from robot_runtime.calibration.drive.view import MirrorView, find_view, recentred
from robot_runtime.compiled import Vector
from robot_runtime.configuration.estimator import LONGEST_DELAY, OmniSettings
from robot_runtime.errors import InputError
from robot_runtime.geometry.se2 import wrap
from robot_runtime.messages import Sample
from robot_runtime.vision.lines.levelling import Levelling
from robot_runtime.vision.mirror.panorama import Ring

MANOEUVRES = {
    "left_is_clockwise": "turn a quarter of a circle or more",
    "forward_deg": "drive straight for 3 m or more",
    "position": "drive straight for 3 m, turn a full circle on the spot, and drive on",
    "delay_ms": "start and stop a brisk turn several times, left and right",
    "mask": "turn a full circle",
    "turn_scale": "turn a full circle on the spot",
}
MISMATCH = (
    "the view turns, but not as the wheels say. Check that both are stamped within 1 s on one "
    "clock and that the wheels' angles are radians; then turn left and right, with stops between"
)
NO_LINES = (
    "too few upright edges could be followed. Drive slowly past doors or posts, in good light"
)
# A value is unknown if its deviation is larger.
WORST_FORWARD, WORST_POSITION, WORST_DELAY, WORST_SCALE = math.radians(0.6), 0.03, 0.02, 0.03
LEAST_DRIVEN, LEAST_TURNED = 1.0, 0.5  # m, rad
STRAIGHT = 0.15  # rad/m
FARTHEST = 100.0  # m: if the usual line seems further, the wheels ran and the robot did not
MIN_INLIER_SHARE, WORST_RMS_DEG = 0.6, 1.0
CLEARLY = 4.0  # deviations
LEAST_SHIFT = 0.5  # pixels: by less than this, the rim knows the centre better than the lines
LINEAR_SHIFT, MOST_PASSES = 1.5, 3  # after a shift of more pixels, the drive is read again
LEAST_LEAN = math.radians(0.25)  # a smaller change of the rotation is noise


@dataclass
class Findings:
    """A drive's results. Each name of MANOEUVRES is in `values` or in `unknown`.

    `position` is x and y. `forward_deg` and `left_is_clockwise` are the levelled picture's.
    """

    view: MirrorView
    values: dict[str, Any] = field(default_factory=dict)
    sigmas: dict[str, Any] = field(default_factory=dict)
    unknown: dict[str, str] = field(default_factory=lambda: dict(MANOEUVRES))
    quality: dict[str, float] = field(default_factory=dict)
    fit: bundle.DriveFit | None = None

    def record(self, name: str, value: Any, sigma: Any = None, digits: int | None = None) -> None:
        self.values[name] = value if digits is None else (np.round(value, digits) + 0.0).tolist()
        if sigma is not None and digits is not None:
            self.sigmas[name] = np.maximum(np.round(sigma, digits), 10.0**-digits).tolist()
        self.unknown.pop(name, None)

    def set_reason(self, reason: str) -> None:
        """Give one reason for all that is unknown: no manoeuvre helps until it is mended."""
        self.unknown |= {name: reason for name in self.unknown if name != "mask"}


def calibrate(
    samples: Callable[[str], Iterable[Sample]], name: str, settings: OmniSettings | None = None,
    ring: Ring | None = None,
) -> Findings:  # fmt: skip
    """`samples` starts the drive anew, and is told what for. `name` is for messages.

    Of the `settings`, only the model and the rotation are used.
    """
    settings = settings or OmniSettings()
    if (view := find_view(samples("finding the mirror"), ring)) is None:
        raise InputError(
            f"{name}: found no mirror in its pictures. Record in good light, with the mirror's "
            "rim in view. For a panorama, set omni.projection in the configuration first."
        )
    sky_in_centre = Levelling.of(settings, view.ring).axis_sign > 0
    if view.looks_up and ring is None and settings.xi is None and not sky_in_centre:
        settings = settings.model_copy(
            update={"rotation_deg": (180.0, 0.0, settings.rotation_deg[2])}
        )
    rim = view.ring
    for _ in range(MOST_PASSES):
        survey = LineSurvey(view, samples("following lines"), settings)
        findings = _fit(view, survey)
        column, row = findings.values["centre"]
        if ring is not None or math.dist((column, row), view.ring.centre) < LINEAR_SHIFT:
            break
        # The rim is not about the axis, and levelling has taken that for a lean.
        view = replace(view, ring=recentred(rim, (column, row)))
    _find_lean(findings, survey.vanishing_point, settings)
    return findings


def _find_lean(findings: Findings, vanishing_point: Vector | None, settings: OmniSettings) -> None:
    values, ring = findings.values, findings.view.ring
    if "left_is_clockwise" in values:
        values["rotation_deg"] = list(settings.rotation_deg)
    if vanishing_point is None:
        return
    if not keeps_centre(settings, values["centre"], ring.radii[1]):
        settings = settings.model_copy(update={"centre": tuple(values["centre"])})
    up = Levelling.of(settings, ring).up(vanishing_point)
    findings.record("lean_deg", math.degrees(math.acos(min(abs(up[2]), 1.0))), digits=1)
    if {"forward_deg", "left_is_clockwise"} <= values.keys():
        seen = values["forward_deg"], values["left_is_clockwise"]
        rotation = rotation_for(up, *seen, settings.rotation_deg[2])
        if (
            np.abs(wrap(np.radians(rotation) - np.radians(settings.rotation_deg))).max()
            > LEAST_LEAN
        ):
            findings.record("rotation_deg", rotation, digits=1)


def _fit(view: MirrorView, survey: LineSurvey) -> Findings:
    findings = Findings(view)
    findings.record("centre", view.ring.centre, digits=2)
    findings.record("radii", [math.ceil(view.ring.radii[0]), math.floor(view.ring.radii[1])])
    if view.mask is not None:
        del findings.unknown["mask"]
    stretches, match = survey.stretches, survey.matcher.match()
    driven, turned = sum(each.driven for each in stretches), sum(map(_turned, stretches))
    findings.quality = {
        "frames": sum(len(each.stamps) for each in stretches),
        "driven_m": round(driven, 1),
        "turned_deg": round(math.degrees(turned)),
    }
    if match and abs(match.delay) > LONGEST_DELAY:
        findings.set_reason(MISMATCH)
        return findings
    if match:
        findings.record("left_is_clockwise", match.scale > 0)
    if not stretches:
        if match or view.mask is not None:
            findings.set_reason(NO_LINES)
        return findings

    start = np.zeros(bundle.TERMS)
    handedness = -1 if match and match.scale < 0 else 1
    start[bundle.FORWARD] = bundle.first_forward(stretches)
    if match:
        start[bundle.TURN] = 1 / abs(match.scale)
        start[bundle.DELAY] = match.delay if match.sigma < 0.1 else 0.0
    fit = bundle.adjust(stretches, handedness, start)
    turn, sigma = fit.values[bundle.TURN], fit.sigmas[bundle.TURN]
    # Turns too gentle for the compass alone may still be plain from the lines.
    if not match and 0.5 < abs(turn) < 2.5 and abs(turn) > 2 * CLEARLY * sigma:
        findings.record("left_is_clockwise", bool(turn > 0))
        start[bundle.TURN] = abs(turn)
        fit = bundle.adjust(stretches, 1 if turn > 0 else -1, start)
    findings.fit = fit
    inliers = np.sort(np.abs(fit.residuals))[: int(fit.inlier_share * len(fit.residuals))]
    findings.quality |= {
        "sightings": len(fit.residuals),
        "agreeing": round(fit.inlier_share, 3),
        "rms_deg": round(math.degrees(math.sqrt((inliers**2).sum() / max(len(inliers), 1))), 3),
    }
    if "left_is_clockwise" in findings.unknown and turned > 3 * LEAST_TURNED:
        findings.set_reason(MISMATCH)
    elif fit.inlier_share < MIN_INLIER_SHARE or findings.quality["rms_deg"] > WORST_RMS_DEG:
        findings.set_reason(NO_LINES)
    else:
        _judge(findings, fit, survey, driven, turned)
    return findings


def _turned(stretch: Stretch) -> float:
    """In steps long enough that the compass's noise is no turn."""
    steps = np.abs(np.diff(stretch.turned[::4]))
    return float(steps[steps > 0.02].sum())


def _judge(
    findings: Findings, fit: bundle.DriveFit, survey: LineSurvey, driven: float, turned: float
) -> None:
    """Noise alone makes a deviation small in the end, so each value needs its manoeuvre too."""
    values, sigmas, stretches = fit.values, fit.sigmas, survey.stretches
    drove = driven > LEAST_DRIVEN and fit.inverse_depth > 1 / FARTHEST
    turns = turned > LEAST_TURNED and "left_is_clockwise" in findings.values
    straight = sum(each.driven for each in stretches if _turned(each) < STRAIGHT * each.driven)

    centre, mount = [bundle.COLUMN, bundle.ROW], [bundle.AHEAD, bundle.LEFT]
    shift = math.hypot(*values[centre])
    placed = drove and turns and sigmas[mount].max() < WORST_POSITION
    if placed:
        findings.record("position", values[mount], sigmas[mount], 3)
    # In a spin alone, a wrong centre looks like a camera off the axle.
    if placed and shift > max(LEAST_SHIFT, survey.centre_ambiguity, CLEARLY * sigmas[centre].max()):
        findings.record("centre", findings.view.ring.centre + values[centre], sigmas[centre], 2)
    if drove and (placed or straight > LEAST_DRIVEN) and sigmas[bundle.FORWARD] < WORST_FORWARD:
        forward = (math.degrees(values[bundle.FORWARD]) + 180) % 360 - 180
        findings.record("forward_deg", forward, math.degrees(sigmas[bundle.FORWARD]), 2)
    delay, sigma = values[bundle.DELAY], sigmas[bundle.DELAY]
    if (drove or turns) and sigma < WORST_DELAY and abs(delay) <= LONGEST_DELAY:
        findings.record("delay_ms", 1e3 * delay, 1e3 * sigma, 1)
    if turns and sigmas[bundle.TURN] < WORST_SCALE * values[bundle.TURN]:
        scale = 1 / values[bundle.TURN]
        findings.record("turn_scale", scale, sigmas[bundle.TURN] * scale**2, 3)
