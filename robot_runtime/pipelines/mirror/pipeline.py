"""What the mirror's point pipelines share: they are given each picture's tracks."""

import math
from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from robot_runtime.configuration.schema import Configuration
from robot_runtime.messages import Image
from robot_runtime.pipelines.common.camera_pipeline import CameraPipeline
from robot_runtime.pipelines.common.verdicts import Verdicts, no_points
from robot_runtime.pipelines.diagnostics.mirror import MirrorDiagnostics
from robot_runtime.pipelines.interface import FrameObservations
from robot_runtime.pipelines.mirror.front_end import MirrorFrame, PointsFrontEnd
from robot_runtime.vision.omni_points.picture import Bytes
from robot_runtime.vision.omni_points.tracker import Tracks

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
