"""`omni-lines`: Hesch and Trawny's SLAM with the vertical lines in an omnidirectional picture.

A vertical edge in the world is a radial line in the picture, so its angle is a bearing. For each
picture this front end finds the mirror's ring, levels and unwraps it, fits the lines, and gives
their bearings and descriptors to `BearingSlam`.

The tilt is the camera's roll and pitch in one picture. Its long-run mean is the mast's lean, and
the rest is the robot's sway.
"""

import math
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.bearing_ekf.observations import (
    DESCRIPTOR_SIZE,
    BearingObservations,
    BearingSensor,
)
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Image, Scan
from robot_runtime.pipelines.bearing_slam import BearingFrontEnd, BearingSlam
from robot_runtime.pipelines.diagnostics.mirror import MirrorDiagnostics, RingImage
from robot_runtime.pipelines.diagnostics.travel import MirrorTravelMeter
from robot_runtime.pipelines.mirror.reasons import MIRROR_REASONS
from robot_runtime.pipelines.mirror.ring import RingSearch
from robot_runtime.pipelines.pictures import FrozenPictureDetector, is_grey
from robot_runtime.pipelines.system import Context
from robot_runtime.vision.lines.camera import LineCamera
from robot_runtime.vision.lines.extractor import Lines
from robot_runtime.vision.lines.parameters import PARAMETERS as LINES

_OTHER_SIDE_FIRST = [2, 3, 0, 1]  # a descriptor has two numbers for each side of its line


def build(context: Context) -> BearingSlam[Image]:
    return BearingSlam(context, LinesFrontEnd(context))


class LinesFrontEnd(BearingFrontEnd[Image]):
    """Takes its picture size, and the ring if that is not configured, from the first frames."""

    reasons: ClassVar = MIRROR_REASONS

    def __init__(self, context: Context) -> None:
        configuration, settings = context.configuration, context.configuration.omni
        has_model = settings.projection != "mirror" or None not in (settings.xi, settings.focal)
        self.sensor = BearingSensor(
            settings.position[:2],
            half_view=math.pi,
            max_range=settings.max_range,
            sees_edges=True,
            height=settings.position[2],
            horizon_sigma=0.0 if has_model else LINES.guessed_horizon_sigma,
        )
        self._paper_variant = configuration.filter.variant == "paper"
        self._search = RingSearch(settings, context.mask)
        self._frozen_pictures = FrozenPictureDetector()
        self._diagnostics = MirrorDiagnostics(configuration, context.odometry, context.diagnostics)
        self.travel_meter = self._meter = MirrorTravelMeter(self._search)
        self._camera: LineCamera | None = None
        self._odom_yaw = 0.0  # the last that the odometry measured
        self._last: tuple[RingImage, Lines] | None = None  # the last good picture

    def frames(self, sample: Image | Bearings | Scan) -> list[Image] | None:
        return [sample] if isinstance(sample, Image) and sample.camera == "omni" else None

    def process(self, frame: Image, odom: Triple | None) -> BearingObservations | str:
        if not is_grey(frame.pixels):
            return "corrupt"
        if (pixels := self._search.as_ring(frame.pixels)) is None:
            return "wrong_size"
        if (camera := self._camera_for(pixels)) is None:
            return "no_mirror"
        if pixels.shape != camera.extractor.layout.shape:
            return "wrong_size"
        if odom is not None:
            self._odom_yaw = odom[2]
        lines = camera.extract(pixels, self._odom_yaw)
        if lines.quality != "clear":
            return lines.quality
        # The lines' ends depend on the sensor's noise, and are far fewer than the pixels.
        if len(lines.ends) and self._frozen_pictures.check((lines.ends,), odom):
            return "frozen"
        self._last = RingImage(pixels, camera.extractor.layout.ring, self._search.mask), lines
        self._meter.show(self._last[0])
        return _observations(camera, lines)

    def check_setup(self, stamp: float, observations: BearingObservations) -> None:
        assert self._last is not None
        self._diagnostics.observe(stamp, self._last[0])

    def overlay(self) -> tuple[NDArray[np.uint8], Matrix]:
        assert self._last is not None and self._camera is not None
        image, lines = self._last
        ends = self._camera.extractor.layout.pixels_at(lines.extents, lines.ends)
        return image.pixels, np.nan_to_num(ends).view(np.float64)

    def calibration(self) -> dict[str, float]:
        if self._camera is None or not self._camera.pictures:
            return {}
        roll, pitch = self._camera.lean_deg()
        return {"lean_deg": math.hypot(roll, pitch), "lean_roll_deg": roll, "lean_pitch_deg": pitch}

    def _camera_for(self, pixels: NDArray[np.uint8]) -> LineCamera | None:
        search = self._search
        if self._camera is None and (ring := search.find(pixels)) is not None:
            shape, mask = pixels.shape, search.mask
            self._camera = LineCamera(search.settings, ring, shape, mask, self._paper_variant)
        return self._camera


def _observations(camera: LineCamera, lines: Lines) -> BearingObservations:
    """Sides and panoramas run counter-clockwise, so a map serves a camera of either handedness."""
    handedness, place_descriptor = camera.handedness, camera.extractor.place_descriptor
    sides = lines.descriptors if handedness > 0 else lines.descriptors[:, _OTHER_SIDE_FIRST]
    descriptors = np.empty((len(lines.angles), DESCRIPTOR_SIZE))
    descriptors[:, 0] = handedness * lines.polarities
    descriptors[:, 1:] = sides
    tilt, usual_tilt = camera.attitude
    return BearingObservations(
        camera.bearings(lines),
        lines.variances,
        descriptors,
        camera.centre_jacobians(lines),
        panorama=lambda: place_descriptor()[:, ::handedness],
        tilt=tilt,
        sway=tilt - usual_tilt,
    )
