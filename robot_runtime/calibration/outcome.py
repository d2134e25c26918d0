"""What a calibration from boards returns, and its picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from robot_runtime.calibration.boards.board import Grey
from robot_runtime.calibration.boards.views import Views
from robot_runtime.configuration.cameras.fitting import Converted
from robot_runtime.configuration.cameras.models import Floats
from robot_runtime.errors import InputError
from robot_runtime.recording.pictures import read_picture

POOR_RMS = 1.0  # pixels
HOPELESS = 0.008  # of the picture's longer side
MAGNIFIED = 20  # a residual is drawn at this multiple of its length
PANEL, TILE, TILES_ACROSS, MOST_TILES = 960, 240, 4, 24
GREEN, RED, YELLOW, WHITE = (80, 255, 80), (60, 60, 255), (0, 200, 255), (255, 255, 255)
SHIFT = 4  # OpenCV draws at sub-pixel places in fixed point


@dataclass(frozen=True, slots=True, eq=False)
class BoardCalibration:
    """The settings that a calibration found, with its residuals."""

    section: str
    settings: dict[str, Any]  # None removes a setting
    views: Views
    residuals: Floats  # cameras by views by corners by 2: the model's pixel less the measured one
    sigmas: dict[str, Any]  # one standard deviation, by setting
    notes: list[str]

    @property
    def view_rms(self) -> Floats:
        return np.asarray(np.sqrt((self.residuals**2).sum(axis=3).mean(axis=(0, 2))))

    @property
    def rms(self) -> float:
        return float(np.sqrt((self.view_rms**2).mean()))

    def require_sound(self) -> None:
        """A calibration that is far off must not replace a user's settings."""
        if not self.rms < HOPELESS * max(self.views.size[0]):
            raise InputError(
                f"no model fits: the best is {self.rms:.0f} pixels off. See that the pictures are "
                "from the cameras that they are given as, and that the board is flat."
            )

    @property
    def warnings(self) -> list[str]:
        poor = "The fit is poor. Use a stiff, flat board, hold it still, and focus."
        return [poor] * (self.rms > POOR_RMS) + self.notes


def draw_boards(outcome: BoardCalibration) -> Grey:
    """For each camera, all corners with their residuals in one picture; below, view after view."""
    views, columns = outcome.views, []
    for camera, residuals in enumerate(outcome.residuals):
        corners, paths = views.of(camera), [shot[camera] for shot in views.shots]
        dim = read_picture(paths[0]) // 2
        panel, scale = _canvas(dim, PANEL, round(PANEL * dim.shape[0] / dim.shape[1]))
        places = (corners.reshape(-1, 2) + 0.5) * scale - 0.5
        for place, residual in zip(places, residuals.reshape(-1, 2), strict=True):
            tip = _fixed(place + MAGNIFIED * scale * residual)
            cv2.line(panel, _fixed(place), tip, RED, 1, cv2.LINE_AA, SHIFT)
            _dot(panel, place, GREEN)
        if outcome.section == "omni" and "xi" in outcome.settings:
            centre = _fixed((np.array(outcome.settings["centre"]) + 0.5) * scale - 0.5)
            for radius in (2, *outcome.settings.get("radii", ())):
                size = round(radius * scale * 2**SHIFT)
                cv2.circle(panel, centre, size, YELLOW, 1, cv2.LINE_AA, SHIFT)
        _label(panel, f"{outcome.rms:.3f} px RMS; red: each corner's miss, times {MAGNIFIED}")
        worst = np.argsort(-outcome.view_rms, kind="stable")[:MOST_TILES]
        tiles = [_tile(paths[view], corners[view], residuals[view]) for view in worst]
        tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % TILES_ACROSS)
        rows = [np.hstack(tiles[i : i + TILES_ACROSS]) for i in range(0, len(tiles), TILES_ACROSS)]
        columns.append(np.vstack([panel, *rows]))
    return _side_by_side(columns)


def _tile(path: Path, corners: Floats, residuals: Floats) -> Grey:
    """The board alone, with the model's corners on it."""
    margin = 0.15 * np.ptp(corners, axis=0).max()
    low = np.maximum(corners.min(axis=0) - margin, 0).astype(int)
    high = (corners.max(axis=0) + margin).astype(int) + 1
    tile, scale = _canvas(read_picture(path)[low[1] : high[1], low[0] : high[0]], TILE, TILE)
    for place in (corners + residuals - low + 0.5) * scale - 0.5:
        _dot(tile, place, GREEN)
    _label(tile, f"{math.sqrt((residuals**2).sum(axis=1).mean()):.2f} {path.name}")
    return tile


def draw_conversions(cameras: Sequence[Converted]) -> Grey:
    """Each camera's frame with its angles from the axis, and where the settings err in its rays."""
    panels = []
    for converted in cameras:
        camera, (width, height) = converted.camera, converted.camera.size
        scale = PANEL / max(width, height)
        panel = np.full((round(height * scale), round(width * scale), 3), 40, np.uint8)
        angles = np.degrees(camera.angles[:, 0])
        for degrees in range(15, int(angles[-1]), 15):
            ring = scale * camera.pixels[np.abs(angles - degrees).argmin()]
            cv2.polylines(panel, [ring.astype(np.int32)], True, YELLOW, 1, cv2.LINE_AA)
            _label(panel, str(degrees), (int(ring[0, 0]) + 3, int(ring[0, 1])))
        for pixel, residual in zip(converted.pixels, converted.misses_deg, strict=True):
            _dot(panel, scale * pixel, GREEN if residual <= 0.05 else RED)
        worst = f"at most {converted.worst_deg:.3f} off; red: over 0.05"
        _label(panel, f"Degrees from the axis. The settings are {worst}")
        panels.append(panel)
    return _side_by_side(panels)


def _canvas(grey: Grey, width: int, height: int) -> tuple[Grey, float]:
    scale = min(width / grey.shape[1], height / grey.shape[0])
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    fitted = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=method)[:height, :width]
    canvas = np.zeros((height, width, 3), np.uint8)
    canvas[: fitted.shape[0], : fitted.shape[1]] = fitted[..., None]
    return canvas, scale


def _side_by_side(panels: Sequence[Grey]) -> Grey:
    height = max(map(len, panels))
    return np.hstack([np.pad(each, ((0, height - len(each)), (0, 0), (0, 0))) for each in panels])


def _fixed(place: Floats) -> tuple[int, int]:
    column, row = np.rint(place.clip(-1e5, 1e5) * 2**SHIFT).astype(int).tolist()
    return column, row


def _dot(canvas: Grey, place: Floats, colour: tuple[int, int, int]) -> None:
    cv2.circle(canvas, _fixed(place), 24, colour, -1, cv2.LINE_AA, SHIFT)


def _label(canvas: Grey, text: str, place: tuple[int, int] = (6, 18)) -> None:
    text = text.encode("ascii", "replace").decode()
    (width, height), below = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 1)
    cv2.rectangle(
        canvas, (place[0], place[1] - height), (place[0] + width, place[1] + below), 0, -1
    )
    cv2.putText(canvas, text, place, cv2.FONT_HERSHEY_SIMPLEX, 0.5, WHITE, 1, cv2.LINE_AA)
