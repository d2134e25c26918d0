"""The front end of `omni-points` and `omni-sam`: from a mirror picture to tracked points."""

from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.pipelines.common.pictures import Repeats, is_grey
from robot_runtime.pipelines.diagnostics.mirror import RingImage
from robot_runtime.pipelines.mirror.ring import RingSearch
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.omni_points.features import DescribedPoints, describe, describe_corners
from robot_runtime.vision.omni_points.parameters import PARAMETERS as OMNI_POINTS
from robot_runtime.vision.omni_points.picture import Bytes, RingLayout, RingPicture
from robot_runtime.vision.omni_points.places import Signature, signature_of
from robot_runtime.vision.omni_points.tracker import RingTracker, Tracks

DARK = 20  # grey levels, on average over the ring
CORNERS = 600  # that are described for matching


class MirrorFrame:
    """One picture's tracks. The rest is worked out when it is first asked for."""

    def __init__(self, picture: RingPicture, tracks: Tracks) -> None:
        self._picture, self.tracks, self.model = picture, tracks, picture.layout.model

    @cached_property
    def features(self) -> DescribedPoints:
        """Of the tracks, row for row: what a place should keep."""
        return describe(self._picture, self.tracks.rays)

    @cached_property
    def corners(self) -> DescribedPoints:
        """Of many more points than are tracked: what a kept place should be matched with."""
        return describe_corners(self._picture, CORNERS)

    @cached_property
    def signature(self) -> Signature:
        return signature_of(self._picture.panorama)


class PointsFrontEnd:
    """Takes its picture size, and the ring if that is not configured, from the first frames."""

    def __init__(self, settings: OmniSettings, mask: Bytes | None) -> None:
        if settings.projection == "mirror":
            mirror_model(settings, centre=(0.0, 0.0))  # refuses a bad one before any picture comes
        self._search = RingSearch(settings, mask)
        self._parts: tuple[RingLayout, RingTracker] | None = None
        self._ring: Ring | None = None
        self.shown: RingImage | None = None  # the last picture of use
        self.pixels: Bytes | None = None  # of the last picture, if it could be read
        self._repeats = Repeats()
        self._yaw: float | None = None  # the wheels', at the last tracked picture

    def see(self, pixels: Bytes | None, wheels: Triple | None = None) -> MirrorFrame | str:
        """The tracks, or a key of REASONS. `wheels` is the odometry at the picture's stamp."""
        self.pixels = None
        if not is_grey(pixels):
            return "corrupt"
        if (pixels := self._search.as_ring(pixels)) is None:
            return "wrong_size"
        self.pixels = pixels
        if self._parts is None:
            if (ring := self._search.find(pixels)) is None:
                return "no_mirror"
            model = mirror_model(self._search.settings, ring.centre, ring.radii)
            layout = RingLayout(model, pixels.shape, self._search.mask)
            self._parts, self._ring = (layout, RingTracker(layout)), ring
        layout, tracker = self._parts
        if pixels.shape != layout.shape:
            return "wrong_size"
        sample = pixels[layout.crop][::4, ::4][layout.allowed[::4, ::4] > 0]
        picture = RingPicture(layout, pixels)
        if len(picture.corners) < 2 * OMNI_POINTS.min_tracks or picture.is_noise():
            return "dark" if sample.sum() < DARK * sample.size else "featureless"
        if self._repeats.is_frozen((sample,), wheels):
            return "frozen"
        guess: Matrix | None = None
        if wheels and self._yaw is not None:
            guess = rotation_from_vector(np.array([0.0, 0.0, wheels[2] - self._yaw]))
        self._yaw = wheels[2] if wheels else None
        assert self._ring is not None
        self.shown = RingImage(pixels, self._ring, self._search.mask)
        return MirrorFrame(picture, tracker.track(picture, guess))
