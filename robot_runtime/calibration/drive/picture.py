"""A picture by which to check the calibration of a drive."""

import cmath
import math

import cv2
import numpy as np
from numpy.typing import NDArray

from robot_runtime.calibration.drive.fit import Findings
from robot_runtime.compiled import Matrix

Canvas = NDArray[np.uint8]
Colour = tuple[int, int, int]  # blue, green, red

HEIGHT, PANEL, PLOTS, LINE = 720, 620, 3, 22
RING, FORWARD, LEFT, MASK = (0, 200, 255), (80, 255, 80), (255, 200, 60), (60, 60, 255)
TEXT, FAINT, CAMERA, WHEELS = (235, 235, 235), (90, 90, 90), (80, 255, 80), (255, 80, 255)


def draw_findings(findings: Findings, lines: list[str]) -> Canvas:
    """A frame with ring, mask and directions, beside the sharpest turns and `lines` of text."""
    panel = np.full((HEIGHT, PANEL, 3), 24, np.uint8)
    for number, line in enumerate(lines, 1):
        _write(panel, line, complex(12, LINE * number), TEXT)
    top = LINE * (len(lines) + 2)
    if findings.fit is not None:
        _write(panel, "turn rate by the camera", complex(12, top), CAMERA)
        _write(panel, "and by the wheels, delayed and scaled", complex(215, top), WHEELS)
        sharpest = sorted(findings.fit.turns, key=lambda rates: -np.ptp(rates[:, 1]))[:PLOTS]
        for rates, part in zip(sharpest, np.array_split(panel[top + 8 :], PLOTS), strict=False):
            _plot(part, rates)
    return np.hstack([_frame(findings), panel])


def _frame(findings: Findings) -> Canvas:
    view, values = findings.view, findings.values
    picture = np.asarray(cv2.cvtColor(view.picture, cv2.COLOR_GRAY2BGR), np.uint8)
    if view.mask is not None:
        picture[view.mask == 0] = picture[view.mask == 0] // 2 + np.array(MASK, np.uint8) // 2
    scale = HEIGHT / len(picture)
    picture = np.asarray(cv2.resize(picture, (round(picture.shape[1] * scale), HEIGHT)), np.uint8)
    centre = (complex(*values["centre"]) + 0.5 + 0.5j) * scale - 0.5 - 0.5j
    inner, outer = (scale * radius for radius in values["radii"])
    for radius in (2, inner, outer):
        cv2.circle(picture, _point(centre), round(radius), RING, 1, cv2.LINE_AA)
    arrows = []
    if "forward_deg" in values:
        arrows.append(("forward", cmath.rect(1, math.radians(values["forward_deg"])), FORWARD))
        if "left_is_clockwise" in values:
            arrows.append(
                ("left", arrows[0][1] * (1j if values["left_is_clockwise"] else -1j), LEFT)
            )
    for name, way, colour in arrows:
        ends = _point(centre), _point(centre + 0.75 * outer * way)
        cv2.arrowedLine(picture, *ends, colour, 2, cv2.LINE_AA, tipLength=0.06)
        _write(picture, name, centre + 0.87 * outer * way - 4 * len(name) + 5j, colour)
    return picture


def _plot(canvas: Canvas, rates: Matrix) -> None:
    height, seconds = len(canvas), rates[:, 0] - rates[0, 0]
    most = max(float(np.abs(rates[:, 1]).max()), 0.1)
    cv2.line(canvas, (12, height // 2), (PANEL - 12, height // 2), FAINT)
    for column, colour, thickness in ((2, WHEELS, 2), (1, CAMERA, 1)):
        x = 12 + (PANEL - 24) * seconds / seconds[-1]
        y = height * (0.5 - 0.4 * (rates[:, column] / most).clip(-2, 2))
        points = np.rint(16 * np.column_stack([x, y])[np.isfinite(y)]).astype(np.int32)
        cv2.polylines(canvas, [points], False, colour, thickness, cv2.LINE_AA, 4)
    caption = f"{seconds[-1]:.0f} s, up to {math.degrees(most):.0f} deg/s"
    _write(canvas, caption, complex(12, height - 4), TEXT)


def _write(canvas: Canvas, text: str, at: complex, colour: Colour) -> None:
    cv2.putText(canvas, text, _point(at), cv2.FONT_HERSHEY_SIMPLEX, 0.48, colour, 1, cv2.LINE_AA)


def _point(at: complex) -> tuple[int, int]:
    return round(at.real), round(at.imag)
