"""The `omni-lines` pipeline: vertical lines in a mirror camera."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.bearing_ekf.observations import (
    DESCRIPTOR_SIZE,
    BearingObservations,
    BearingSensor,
)
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Image
from robot_runtime.pipelines.common.pictures import FROZEN_AFTER, is_grey
from robot_runtime.pipelines.common.planar import Check
from robot_runtime.pipelines.diagnostics.mirror import MirrorDiagnostics, RingImage
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics
from robot_runtime.pipelines.mirror.ring import RingSearch
from robot_runtime.vision.lines.camera import LineCamera
from robot_runtime.vision.lines.extractor import Lines
from robot_runtime.vision.lines.parameters import PARAMETERS as LINES


class LinesFrontEnd:
    """Takes its picture size, and the ring if that is not configured, from the first frames."""

    source = "image"

    def __init__(
        self, settings: OmniSettings, mask: NDArray[np.uint8] | None, as_published: bool = False
    ) -> None:
        has_model = settings.projection != "mirror" or None not in (settings.xi, settings.focal)
        self.sensor = BearingSensor(
            settings.position[:2], math.pi, settings.max_range, sees_edges=True,
            height=settings.position[2],
            horizon_sigma=0.0 if has_model else LINES.guessed_horizon_sigma,
        )  # fmt: skip
        self._as_published = as_published
        self._camera: LineCamera | None = None
        self._angles, self._wheels = b"", (0.0, 0.0, 0.0)  # of the last new picture
        self._shown: RingImage | None = None  # the last picture of use
        self._lines: Lines | None = None  # in it
        self._search = RingSearch(settings, mask)

    def accepts(self, frame: Image | Bearings) -> bool:
        return isinstance(frame, Image) and frame.camera == "omni"

    def marks(self) -> tuple[NDArray[np.uint8], Matrix]:
        assert self._shown is not None and self._lines is not None and self._camera is not None
        ends = self._camera.extractor.layout.pixels_at(self._lines.extents, self._lines.ends)
        return self._shown.pixels, np.nan_to_num(ends).view(np.float64)

    def calibration(self) -> dict[str, float]:
        if self._camera is None or not self._camera.pictures:
            return {}
        roll, pitch = self._camera.lean_deg()
        return {"lean_deg": math.hypot(roll, pitch), "lean_roll_deg": roll, "lean_pitch_deg": pitch}

    def checker(
        self, configuration: Configuration, path: OdometryBuffer, watch: SetupDiagnostics
    ) -> Check:
        mirror = MirrorDiagnostics(configuration, path, watch)

        def check(frame: Image | Bearings, observations: BearingObservations) -> None:
            assert self._shown is not None
            mirror.observe(frame.time, self._shown)

        return check

    def sight(self, frame: Image | Bearings, wheels: Triple) -> BearingObservations | str:
        assert isinstance(frame, Image)
        if not is_grey(frame.pixels):
            return "corrupt"
        if (pixels := self._search.as_ring(frame.pixels)) is None:
            return "wrong_size"
        search = self._search
        if self._camera is None:
            if (ring := search.find(pixels)) is None:
                return "no_mirror"
            view = ring, pixels.shape, search.mask
            self._camera = LineCamera(search.settings, *view, self._as_published)
        if pixels.shape != self._camera.extractor.layout.shape:
            return "wrong_size"
        lines = self._camera.extract(pixels, wheels[2])
        if lines.quality != "clear":
            return lines.quality
        # Sensor noise never repeats, so the same angles again are the same picture again.
        angles = lines.ends.tobytes()
        if not (angles and angles == self._angles):
            self._angles, self._wheels = angles, wheels
        elif math.dist(wheels, self._wheels) > FROZEN_AFTER:
            return "frozen"
        self._lines = lines
        self._shown = RingImage(pixels, self._camera.extractor.layout.ring, search.mask)
        return self._observations(self._camera, lines)

    def _observations(self, camera: LineCamera, lines: Lines) -> BearingObservations:
        hand, outline = camera.handedness, camera.extractor.place_descriptor
        descriptors = np.empty((len(lines.angles), DESCRIPTOR_SIZE))
        # Sides are told counter-clockwise, so that a map serves a camera of either hand.
        descriptors[:, 0] = hand * lines.polarities
        descriptors[:, 1:] = lines.descriptors if hand > 0 else lines.descriptors[:, [2, 3, 0, 1]]
        now, usual = camera.attitude
        return BearingObservations(
            camera.bearings(lines),
            lines.variances,
            descriptors,
            camera.centre_jacobians(lines),
            panorama=lambda: outline()[:, ::hand],
            tilt=now,
            sway=now - usual,
        )
