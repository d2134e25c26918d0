"""`bearings`: `BearingSlam` on the directions from the user's own detector, with or without ids."""

import math
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from robot_runtime.compiled import Indices, Vector
from robot_runtime.estimation.bearing_ekf.observations import (
    DESCRIPTOR_SIZE,
    BearingObservations,
    BearingSensor,
)
from robot_runtime.geometry.se2 import Triple
from robot_runtime.messages import Bearings, Image, Scan
from robot_runtime.pipelines.bearing_slam import BearingFrontEnd, BearingSlam
from robot_runtime.pipelines.diagnostics.bearings import BearingDiagnostics
from robot_runtime.pipelines.parameters import PARAMETERS
from robot_runtime.pipelines.system import Context

LARGEST_ANGLE = 4 * math.pi  # an angle need not be wrapped, but a larger one is in degrees


def build(context: Context) -> BearingSlam[Bearings]:
    return BearingSlam(context, DetectorFrontEnd(context))


class DetectorFrontEnd(BearingFrontEnd[Bearings]):
    """Drops and counts what cannot be a bearing."""

    source: ClassVar = "bearings"

    def __init__(self, context: Context) -> None:
        settings = context.configuration.bearings
        half_view = math.radians(settings.field_of_view_deg) / 2
        self.sensor = BearingSensor(
            settings.position[:2], half_view, settings.max_range, sees_edges=False
        )
        self._variance = math.radians(settings.sigma_deg) ** 2
        self._rejected = context.rejected
        self._diagnostics = BearingDiagnostics(settings, context.odometry, context.diagnostics)

    def frames(self, sample: Image | Bearings | Scan) -> list[Bearings] | None:
        return [sample] if isinstance(sample, Bearings) else None

    def process(self, frame: Bearings, odom: Triple | None) -> BearingObservations | str:
        angles, ids = np.array(frame.angles, np.float64), frame.ids
        if angles.ndim != 1 or (ids is not None and ids.shape != angles.shape):
            return "corrupt"
        if len(angles) > PARAMETERS.max_bearings:
            return "too_many"
        sound = all(abs(angle) <= LARGEST_ANGLE for angle in angles.tolist())  # false for NaN too
        if not sound or (ids is not None and len(set(ids.tolist())) < len(ids)):
            keep = self._usable(angles, ids)
            angles, ids = angles[keep], None if ids is None else ids[keep]
        count = len(angles)
        return BearingObservations(
            angles,
            np.array([self._variance] * count),
            descriptors=np.zeros((count, DESCRIPTOR_SIZE)),
            centre_jacobians=np.zeros(count),
            ids=None if ids is None else ids.copy(),
        )

    def check_setup(self, stamp: float, observations: BearingObservations) -> None:
        self._diagnostics.observe(stamp, observations)

    def _usable(self, angles: Vector, ids: Indices | None) -> NDArray[np.bool_]:
        keep = np.abs(angles) <= LARGEST_ANGLE
        if not keep.all():
            self._rejected["bearings.not_an_angle"] += int((~keep).sum())
        if ids is not None and len(set(ids.tolist())) < len(ids):
            # One of the two is misread, and there is no telling which.
            unique = (ids[:, None] == ids[keep]).sum(axis=1) == 1
            self._rejected["bearings.repeated_id"] += int((keep & ~unique).sum())
            keep &= unique
        return keep
