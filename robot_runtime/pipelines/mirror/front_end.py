"""The front end of `omni-points` and `omni-sam`: from a mirror picture to tracked points."""

from functools import cached_property

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.configuration.estimator import OmniSettings
from robot_runtime.estimation.integrity.evidence import Inliers
from robot_runtime.estimation.omni.measurements import TrackMeasurements, corrected_rays, measure
from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.estimation.omni.pose_solver import LocatedTracks
from robot_runtime.geometry.cameras.mirror import mirror_model
from robot_runtime.geometry.se2 import Triple
from robot_runtime.geometry.se3 import mounting, rotation_from_vector
from robot_runtime.messages import Bearings, Image, Scan
from robot_runtime.pipelines.diagnostics.mirror import MirrorDiagnostics, RingImage
from robot_runtime.pipelines.diagnostics.travel import MirrorTravelMeter
from robot_runtime.pipelines.mirror.reasons import MIRROR_REASONS
from robot_runtime.pipelines.mirror.ring import RingSearch
from robot_runtime.pipelines.outcomes import PointOutcomes, no_points
from robot_runtime.pipelines.outputs import FrameObservations
from robot_runtime.pipelines.pictures import FrozenPictureDetector, is_grey
from robot_runtime.pipelines.system import Context, FrontEnd
from robot_runtime.vision.mirror.panorama import Ring
from robot_runtime.vision.omni_points.features import DescribedPoints, describe, describe_corners
from robot_runtime.vision.omni_points.parameters import PARAMETERS as FEATURES
from robot_runtime.vision.omni_points.picture import Bytes, RingLayout, RingPicture
from robot_runtime.vision.omni_points.places import Signature, signature_of
from robot_runtime.vision.omni_points.tracker import RingTracker, Tracks


class MirrorFrame:
    """One picture's tracks. The rest is computed when it is first asked for."""

    def __init__(self, picture: RingPicture, tracks: Tracks, image: RingImage) -> None:
        self._picture = picture
        self.tracks = tracks
        self.image = image
        self.model = picture.layout.model

    @cached_property
    def measured(self) -> TrackMeasurements:
        """The tracks, as the estimators take them."""
        tracks = self.tracks
        return TrackMeasurements(tracks.ids, measure(self.model, tracks.rays, tracks.variances))

    @cached_property
    def features(self) -> DescribedPoints:
        """The tracks with their descriptors, which a place stores."""
        return describe(self._picture, self.tracks.rays)

    @cached_property
    def corners(self) -> DescribedPoints:
        """Many more points than are tracked, with which a stored place is matched."""
        return describe_corners(self._picture, PARAMETERS.described_corners)

    @cached_property
    def signature(self) -> Signature:
        return signature_of(self._picture.panorama)


class MirrorPointTracker:
    """Takes its picture size, and the ring if that is not configured, from the first pictures."""

    def __init__(self, settings: OmniSettings, mask: Bytes | None) -> None:
        if settings.projection == "mirror":
            mirror_model(settings, centre=(0.0, 0.0))  # refuses bad settings before any picture
        self.search = RingSearch(settings, mask)
        self._parts: tuple[Ring, RingLayout, RingTracker] | None = None
        self._frozen_pictures = FrozenPictureDetector()
        self._odom: Triple | None = None  # at the last tracked picture
        self.pixels: Bytes | None = None  # of the last picture, if it could be read

    def track(self, pixels: Bytes | None, odom: Triple | None = None) -> MirrorFrame | str:
        """The tracks, or the reason why there are none. `odom` is at the picture's stamp."""
        self.pixels = None
        if not is_grey(pixels):
            return "corrupt"
        self.pixels = pixels = self.search.as_ring(pixels)
        if pixels is None:
            return "wrong_size"
        self._parts = self._parts or self._find_ring(pixels)
        if self._parts is None:
            return "no_mirror"
        ring, layout, tracker = self._parts
        if pixels.shape != layout.shape:
            return "wrong_size"
        sample = pixels[layout.crop][::4, ::4][layout.allowed[::4, ::4] > 0]
        picture = RingPicture(layout, pixels)
        if len(picture.corners) < 2 * FEATURES.min_tracks or picture.is_noise():
            return "dark" if sample.sum() < PARAMETERS.dark_level * sample.size else "featureless"
        if self._frozen_pictures.check((sample,), odom):
            return "frozen"
        rotation: Matrix | None = None
        if odom and self._odom:
            rotation = rotation_from_vector(np.array([0.0, 0.0, odom[2] - self._odom[2]]))
        self._odom = odom
        tracks = tracker.track(picture, rotation)
        return MirrorFrame(picture, tracks, RingImage(pixels, ring, self.search.mask))

    def _find_ring(self, pixels: Bytes) -> tuple[Ring, RingLayout, RingTracker] | None:
        if (ring := self.search.find(pixels)) is None:
            return None
        model = mirror_model(self.search.settings, ring.centre, ring.radii)
        layout = RingLayout(model, pixels.shape, self.search.mask)
        return ring, layout, RingTracker(layout)


class MirrorPointsFrontEnd(FrontEnd[Image, MirrorFrame]):
    """The tracker in a pipeline, with the checks of the camera's set-up."""

    reasons = MIRROR_REASONS

    def __init__(self, context: Context) -> None:
        configuration = context.configuration
        # The rays are in the robot's axes already.
        self.robot_from_camera = mounting(configuration.omni.position, (0.0, 0.0, 0.0))
        self._tracker = MirrorPointTracker(configuration.omni, context.mask)
        self._diagnostics = MirrorDiagnostics(configuration, context.odometry, context.diagnostics)
        self.travel_meter = self._meter = MirrorTravelMeter(self._tracker.search)
        self._last: tuple[float, MirrorFrame | str] | None = None

    def frames(self, sample: Image | Bearings | Scan) -> list[Image] | None:
        return [sample] if isinstance(sample, Image) and sample.camera == "omni" else None

    def process(self, frame: Image, odom: Triple | None) -> MirrorFrame | str:
        result = self._tracker.track(frame.pixels, odom)
        if not isinstance(result, str):
            self._diagnostics.observe(frame.time, result.image)
            self._meter.show(result.image)
        self._last = frame.time, result
        return result

    def inliers(self, located: LocatedTracks | None) -> Inliers | None:
        """The matches of `last_observations`, without the cost of the rest."""
        if self._last is None or isinstance(frame := self._last[1], str):
            return None
        if located is None:
            return Inliers(np.zeros(0, np.int64), np.zeros(0), len(frame.tracks.ids))
        rays = frame.tracks.rays[located.track_rows[located.inliers]]
        bearings = np.arctan2(rays[:, 1], rays[:, 0])
        return Inliers(located.landmark_ids[located.inliers], bearings, len(frame.tracks.ids))

    def last_observations(self, located: LocatedTracks | None) -> FrameObservations | None:
        """`located` is what the system made of the last frame that had tracks."""
        if self._last is None or self._tracker.pixels is None:
            return None
        stamp, frame = self._last
        outcomes = no_points() if isinstance(frame, str) else _outcomes(frame, located)
        return outcomes.for_frame(stamp, self.robot_from_camera[:3, 3], self._tracker.pixels)


def _outcomes(frame: MirrorFrame, located: LocatedTracks | None) -> PointOutcomes:
    outcomes = PointOutcomes(frame.tracks.pixels, frame.tracks.rays)
    if located is not None:
        outcomes.reject(located.track_rows, located.landmark_ids)
        rows = located.track_rows[located.inliers]
        measured = corrected_rays(frame.measured.measurements[rows], located.centre)
        predicted = located.solution.predicted_rays()[located.solution.inliers]
        outcomes.match(rows, located.landmark_ids[located.inliers], measured, predicted)
    return outcomes
