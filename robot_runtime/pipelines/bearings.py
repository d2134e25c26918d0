"""The `bearings` pipeline: directions from the user's own detector, with or without ids."""

import math
from collections import Counter

import numpy as np

from robot_runtime.configuration.estimator import BearingsSettings
from robot_runtime.configuration.schema import Configuration
from robot_runtime.estimation.bearing_ekf.observations import (
    DESCRIPTOR_SIZE,
    BearingObservations,
    BearingSensor,
)
from robot_runtime.estimation.motion.odometry_buffer import OdometryBuffer
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Image
from robot_runtime.pipelines.common.planar import Check
from robot_runtime.pipelines.diagnostics.bearings import BearingDiagnostics
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics

MOST_OBSERVATIONS = 500


class BearingsFrontEnd:
    """Drops what cannot be a bearing."""

    source = "bearings"

    def __init__(self, settings: BearingsSettings, rejected: Counter[str]) -> None:
        half_view = math.radians(settings.field_of_view_deg) / 2
        self.sensor = BearingSensor(
            settings.position[:2], half_view, settings.max_range, sees_edges=False
        )
        self._variance = math.radians(settings.sigma_deg) ** 2
        self._rejected = rejected

    def accepts(self, frame: Image | Bearings) -> bool:
        return isinstance(frame, Bearings)

    def marks(self) -> tuple[None, None]:
        return None, None

    def calibration(self) -> dict[str, float]:
        return {}

    def checker(
        self, configuration: Configuration, path: OdometryBuffer, watch: SetupDiagnostics
    ) -> Check:
        own = BearingDiagnostics(configuration.bearings, path, watch)
        return lambda frame, observations: own.observe(frame.time, observations)

    def sight(self, frame: Image | Bearings, wheels: Triple) -> BearingObservations | str:
        assert isinstance(frame, Bearings)
        angles, ids = np.array(frame.angles, np.float64), frame.ids
        if angles.ndim != 1 or (ids is not None and ids.shape != angles.shape):
            return "corrupt"
        if len(angles) > MOST_OBSERVATIONS:
            return "too_many"
        keep = np.abs(angles) <= 2 * math.tau  # false for NaN too
        if bad := len(keep) - int(keep.sum()):
            self._rejected["bearings.not_an_angle"] += bad
        if ids is not None and len(set(ids.tolist())) < len(ids):
            # One of the two is misread, and there is no telling which.
            unique = (ids[:, None] == ids[keep]).sum(axis=1) == 1
            self._rejected["bearings.repeated_id"] += int((keep & ~unique).sum())
            keep &= unique
        count = int(keep.sum())
        return BearingObservations(
            angles[keep],
            np.full(count, self._variance),
            np.zeros((count, DESCRIPTOR_SIZE)),
            np.zeros(count),
            None if ids is None else ids[keep],
        )
