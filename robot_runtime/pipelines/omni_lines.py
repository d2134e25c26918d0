"""The `omni-lines` pipeline: vertical lines in a mirror camera."""

import math

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.bearings.sightings import APPEARANCE, Sensor, Sightings
from robot_runtime.estimation.wheel_path import WheelPath
from robot_runtime.geometry.planar import Triple
from robot_runtime.messages import Bearings, Image
from robot_runtime.pipelines.common.pictures import FROZEN_AFTER, is_grey
from robot_runtime.pipelines.common.planar import Check
from robot_runtime.pipelines.mirror.ring import RingSearch
from robot_runtime.pipelines.watches.mirror import MirrorWatch, Shown
from robot_runtime.pipelines.watches.setup import SetupWatch
from robot_runtime.vision.lines.extractor import LineExtractor, Lines


class LinesFrontEnd:
    """Takes its picture size, and the ring if that is not configured, from the first frames."""

    source = "image"

    def __init__(self, settings: OmniSettings, mask: NDArray[np.uint8] | None) -> None:
        self.sensor = Sensor(settings.position[:2], math.pi, settings.max_range, sees_edges=True)
        self._settings = settings
        self._extractor: LineExtractor | None = None
        self._angles, self._wheels = b"", (0.0, 0.0, 0.0)  # of the last new picture
        self._shown: Shown | None = None  # the last picture of use
        self._lines: Lines | None = None  # in it
        self._search = RingSearch(settings, mask)

    def accepts(self, frame: Image | Bearings) -> bool:
        return isinstance(frame, Image) and frame.camera == "omni"

    def marks(self) -> tuple[NDArray[np.uint8], Matrix]:
        assert self._shown is not None and self._lines is not None
        outward = np.exp(1j * self._lines.angles)[:, None]
        ends = complex(*self._shown.ring.centre) + self._lines.extents * outward
        return self._shown.pixels, ends.view(np.float64)

    def checker(self, configuration: Configuration, path: WheelPath, watch: SetupWatch) -> Check:
        mirror = MirrorWatch(configuration, path, watch)

        def check(frame: Image | Bearings, sightings: Sightings) -> None:
            assert self._shown is not None
            mirror.see(frame.time, self._shown)

        return check

    def sight(self, frame: Image | Bearings, wheels: Triple) -> Sightings | str:
        assert isinstance(frame, Image)
        if not is_grey(frame.pixels):
            return "corrupt"
        if (pixels := self._search.as_ring(frame.pixels)) is None:
            return "wrong_size"
        if self._extractor is None:
            if (ring := self._search.find(pixels)) is None:
                return "no_mirror"
            self._extractor = LineExtractor(ring, pixels.shape, self._search.mask)
        if pixels.shape != self._extractor.layout.shape:
            return "wrong_size"
        lines = self._extractor.extract(pixels, wheels[2])
        if lines.quality != "clear":
            return lines.quality
        # Sensor noise never repeats, so the same angles again are the same picture again.
        angles = lines.angles.tobytes()
        if not (angles and angles == self._angles):
            self._angles, self._wheels = angles, wheels
        elif math.dist(wheels, self._wheels) > FROZEN_AFTER:
            return "frozen"
        self._lines = lines
        self._shown = Shown(pixels, self._extractor.layout.ring, self._search.mask)
        # Rows grow downwards, so image angles grow clockwise on screen.
        turn = 1 if self._settings.left_is_clockwise else -1
        appearances = np.empty((len(lines.angles), APPEARANCE))
        # Sides are told counter-clockwise, so that a map serves a camera of either hand.
        appearances[:, 0] = turn * lines.polarities
        appearances[:, 1:] = lines.descriptors if turn > 0 else lines.descriptors[:, [2, 3, 0, 1]]
        bearings = turn * (lines.angles - math.radians(self._settings.forward_deg))
        outline = self._extractor.outline
        return Sightings(
            bearings,
            lines.variances,
            appearances,
            1 / lines.radii,
            None,
            lambda: outline()[:, ::turn],
        )
