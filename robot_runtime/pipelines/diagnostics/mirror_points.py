"""Checks of a mirror camera's model and mounting, by how well its points fit the estimate."""

from collections import Counter

import numpy as np

from robot_runtime.compiled import Vector
from robot_runtime.estimation.gaussian_sum_ekf.parameters import PARAMETERS as FILTER
from robot_runtime.estimation.motion.model import DELAY, Increment
from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.estimation.omni.pose_solver import RayPoseSolution
from robot_runtime.pipelines.diagnostics.setup import SetupDiagnostics

OUTLIER_KINDS = ("point.false", "point.no_depth", "point.outlier", "points.outlier")
WRONG_MODEL = (
    "many points do not fit the mirror camera's model: unless the scene itself moves, measure "
    "omni.centre, omni.xi and omni.focal with `robot-runtime calibrate`"
)
WRONG_MOUNTING = (
    "the mirror camera disagrees with the robot's motion: unless the wheels slip, check "
    "omni.forward_deg, omni.left_is_clockwise and omni.rotation_deg"
)


class MirrorModelCheck:
    """A model that is plausible but wrong shows as a lasting share of outliers."""

    def __init__(self, diagnostics: SetupDiagnostics, rejected: Counter[str]) -> None:
        self._diagnostics = diagnostics
        self._rejected = rejected
        self._outliers = 0
        self._outlier_share = 0.0

    def note_update(self, stamp: float, observations: int) -> None:
        outliers = sum(self._rejected[kind] for kind in OUTLIER_KINDS)
        share = min((outliers - self._outliers) / max(observations, 1), 1.0)
        self._outliers = outliers
        self._outlier_share += (share - self._outlier_share) / PARAMETERS.model_check_updates
        if self._outlier_share > PARAMETERS.wrong_model_outlier_share:
            self._diagnostics.suspect("model", stamp, 1.0, WRONG_MODEL)
        else:
            self._diagnostics.clear("model")


class MountingCheck:
    """A wrong mounting shows as a camera that keeps contradicting the odometry, or as a wheel
    calibration that no robot has."""

    def __init__(self, diagnostics: SetupDiagnostics) -> None:
        self._diagnostics = diagnostics
        self._contradicting_share = 0.0

    def note_step(
        self, stamp: float, predicted: Increment, solution: RayPoseSolution, calibration: Vector
    ) -> None:
        turns = predicted.pose[1, 0] * solution.camera.pose[1, 0]  # the product of their sines
        opposite = turns < -(PARAMETERS.clear_turn_rad**2)
        contradicts = 1.0 if opposite or solution.prior_chi2 > FILTER.slip_chi2 else 0.0
        change = contradicts - self._contradicting_share
        self._contradicting_share += change / PARAMETERS.mounting_check_steps
        implausible = (np.abs(calibration[:DELAY]) > PARAMETERS.max_wheel_calibration).any()
        if implausible or self._contradicting_share > PARAMETERS.wrong_mounting_share:
            self._diagnostics.suspect("mounting", stamp, 1.0, WRONG_MOUNTING)
        else:
            self._diagnostics.clear("mounting")
