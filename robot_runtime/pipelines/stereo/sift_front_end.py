"""The front end of `stereo-particles`: SIFT features that are matched between the two images."""

from collections import Counter
from typing import ClassVar

import numpy as np

from robot_runtime.estimation.fastslam.filter import FastSlamUpdate
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.stereo_odometry.motion_prior import FrameMotionPrior
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Image, Scan
from robot_runtime.pipelines.outcomes import PointOutcomes
from robot_runtime.pipelines.outputs import FrameObservations
from robot_runtime.pipelines.stereo.front_end import StereoFrontEnd
from robot_runtime.pipelines.stereo.pairs import StereoPair
from robot_runtime.pipelines.stereo.visual_odometry import StereoVisualOdometry
from robot_runtime.pipelines.system import Context, FrontEnd
from robot_runtime.vision.stereo.rectified import RectifiedPair
from robot_runtime.vision.stereo.sift import SiftFeatures, StereoSift
from robot_runtime.vision.stereo.tracks import StereoFrame

DISPARITY = 2  # the column of a measurement


class DisparityCalibrator:
    """Runs visual odometry for its estimate of the offset in the disparities, which the particles
    are too coarse to show, and for its test of an escort."""

    def __init__(self, context: Context, stereo: StereoFrontEnd) -> None:
        self._odometry = StereoVisualOdometry(stereo.rig, Counter())
        self._prior = FrameMotionPrior(context.odometry, context.configuration.wheels.noise)

    @property
    def disparity_offset(self) -> float:
        return self._odometry.disparity_offset

    @property
    def escorted(self) -> bool:
        return self._odometry.escorted

    def calibration(self) -> dict[str, float]:
        return self._odometry.calibration()

    def add(self, stamp: float, pair: RectifiedPair) -> None:
        predicted = self._prior.until(stamp)
        measured = self._odometry.measure(StereoFrame(pair), predicted)
        self._prior.advance(stamp, predicted, measured.motion)


class SiftFrontEnd(FrontEnd[StereoPair, SiftFeatures]):
    """With `motion = "stereo"`, the offset comes from the visual odometry that runs anyway."""

    reasons: ClassVar = StereoFrontEnd.reasons

    def __init__(self, context: Context) -> None:
        self._stereo = StereoFrontEnd(context)
        self.camera = self._stereo.camera
        self._sift = StereoSift()
        self._calibrator = context.stereo_motion or DisparityCalibrator(context, self._stereo)
        self._measurements = np.zeros((0, 3))  # of the last pair

    @property
    def escorted(self) -> bool:
        """Whether the view is filled by something that moves with the robot."""
        return self._calibrator.escorted

    def frames(self, sample: Image | Bearings | Scan) -> list[StereoPair] | None:
        return self._stereo.frames(sample)

    def overdue(self, now: float) -> list[StereoPair]:
        return self._stereo.overdue(now)

    def process(self, frame: StereoPair, odom: Triple | None) -> SiftFeatures | str:
        pair = self._stereo.process(frame, odom)
        if isinstance(pair, str):
            return pair
        if isinstance(self._calibrator, DisparityCalibrator):
            self._calibrator.add(frame.time, pair)
        if self.escorted:
            return "escorted"
        features = self._sift.extract(pair)
        features.measurements[:, DISPARITY] -= self._calibrator.disparity_offset
        self._measurements = features.measurements
        if len(features.measurements) >= PARAMETERS.min_inliers:
            return features
        return "unmatched" if features.found >= PARAMETERS.textured_features else "featureless"

    def calibration(self) -> dict[str, float]:
        return self._calibrator.calibration() | self._stereo.calibration()

    def last_observations(self, update: FastSlamUpdate | None) -> FrameObservations | None:
        """`update` is what the filter made of the last pair, if anything."""
        return self._stereo.last_observations(lambda: self._outcomes(update))

    def _outcomes(self, update: FastSlamUpdate | None) -> PointOutcomes:
        outcomes = self._stereo.new_outcomes(self._measurements)
        if update:
            used = update.used.features
            measured = self.camera.rays(self._measurements[used])[:, :3]
            predicted = self.camera.rays(self._measurements[used] - update.residuals)[:, :3]
            outcomes.reject(update.outliers)
            outcomes.match(used, update.ids[: len(used)], measured, predicted)
        return outcomes
