"""What the mirror's point pipelines share: they are given each picture's tracks."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.configuration.schema import Configuration
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import rotation_from_vector
from robot_runtime.messages import Image
from robot_runtime.pipelines.common.camera_pipeline import CameraPipeline
from robot_runtime.pipelines.common.pictures import Repeats, is_grey
from robot_runtime.pipelines.common.verdicts import Verdicts, no_points
from robot_runtime.pipelines.diagnostics.mirror import MirrorDiagnostics, RingImage
from robot_runtime.pipelines.interface import FrameObservations
from robot_runtime.pipelines.mirror.ring import RingSearch
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.omni_points.features import DescribedPoints, describe, describe_corners
from robot_runtime.vision.omni_points.parameters import PARAMETERS as OMNI_POINTS
from robot_runtime.vision.omni_points.picture import Bytes, RingLayout, RingPicture
from robot_runtime.vision.omni_points.places import Signature, signature_of
from robot_runtime.vision.omni_points.tracker import RingTracker, Tracks

DARK = 20  # grey levels, on average over the ring
CORNERS = 600  # that are described for matching
# Rejections for each observation, over about so many steps. A true model has 0.01,
# and a focal length that is a fifth out 0.15.
MISFITTING, MISFIT_STEPS = 0.25, 15
MISFITS = ("point.false", "point.no_depth", "point.outlier", "points.outlier")
FLOOR = np.diag([1e-3] * 3 + [1e-4] * 3) ** 2  # no pose is known better than a frame can be defined
WRONG_MODEL = (
    "many points do not fit the mirror camera's model: unless the scene itself moves, measure "
    "omni.centre, omni.xi and omni.focal with `robot-runtime calibrate`"
)
REASONS = {
    "dark": "the mirror's picture is dark, or covered",
    "featureless": "the mirror shows too few corners, or only noise",
    "no_mirror": "no mirror is found in the picture",
    "frozen": "the mirror camera repeats one picture",
    "corrupt": "the mirror's images are corrupt",
    "wrong_size": "the mirror's images have changed their size",
    "untracked": "the view changes too much to be tracked",
    "no_scale": "no odometry has arrived to give the scale",
    "silent": "no mirror images arrive",
}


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


class MirrorPointsPipeline(CameraPipeline[Image]):
    """A picture that is of no use leaves the pose to the motion model."""

    REASONS = REASONS

    def __init__(
        self, configuration: Configuration, mask: Bytes | None, needs_wheels: bool = True
    ) -> None:
        super().__init__(configuration, needs_wheels)
        self._front_end = PointsFrontEnd(configuration.omni, mask)
        self._mirror_watch = MirrorDiagnostics(configuration, self._timeline.path, self._watch)
        self._viewpoint = np.array(configuration.omni.position, np.float64)
        self._misfits, self._misfit_share = 0, 0.0
        self._stamp = -math.inf  # of the last frame
        self._tracks: Tracks | None = None

    @abstractmethod
    def _observe(self, time: float, frame: MirrorFrame) -> str | None:
        """Move on to `time` and use the sight. Returns a key of REASONS if it holds no pose."""

    @abstractmethod
    def _judge(self, tracks: Tracks, verdicts: Verdicts) -> None:
        """Say what the last `_observe` made of its tracks."""

    def seen(self) -> FrameObservations | None:
        if (picture := self._front_end.pixels) is None:
            return None
        verdicts = no_points()
        if (tracks := self._tracks) is not None:
            self._judge(tracks, verdicts := Verdicts(tracks.pixels, tracks.rays))
        return verdicts.seen(self._stamp, self._viewpoint, picture)

    def _judge_model(self, time: float, observations: int) -> None:
        """After the estimator has taken in so many. A model may be plausible and still wrong."""
        before, self._misfits = self._misfits, sum(self._rejected[kind] for kind in MISFITS)
        share = min((self._misfits - before) / max(observations, 1), 1.0)
        self._misfit_share += (share - self._misfit_share) / MISFIT_STEPS
        if self._misfit_share > MISFITTING:
            self._watch.suspect("model", time, 1.0, WRONG_MODEL)
        else:
            self._watch.clear("model")

    def _frames_from(self, image: Image) -> Iterable[Image] | None:
        return [image] if image.camera == "omni" else None

    def _use(self, frame: Image) -> str | None:
        path = self._timeline.path
        heard = path.period > 0 and not path.coasting
        processed = self._front_end.see(
            frame.pixels, self._timeline.wheels_at(frame.time) if heard else None
        )
        self._stamp, self._tracks = (
            frame.time,
            None if isinstance(processed, str) else processed.tracks,
        )
        if not isinstance(processed, str):
            assert self._front_end.shown is not None
            self._mirror_watch.observe(frame.time, self._front_end.shown)
            return self._observe(frame.time, processed)
        self._advance(frame.time)
        return processed
