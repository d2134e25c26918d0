"""A check of a mirror camera's model, by how well its points fit the estimate."""

from robot_runtime.estimation.omni.parameters import PARAMETERS
from robot_runtime.pipelines.system import Context

OUTLIER_KINDS = ("point.false", "point.no_depth", "point.outlier", "points.outlier")
WRONG_MODEL = (
    "many points do not fit the mirror camera's model: unless the scene itself moves, measure "
    "omni.centre, omni.xi and omni.focal with `robot-runtime calibrate`"
)


class MirrorModelCheck:
    """A model that is plausible but wrong shows as a lasting share of outliers."""

    def __init__(self, context: Context) -> None:
        self._diagnostics = context.diagnostics
        self._rejected = context.rejected
        self._tracking = context.tracking
        self._outliers = 0
        self._outlier_share = 0.0

    def note_update(self, stamp: float, observations: int) -> None:
        outliers = sum(self._rejected[kind] for kind in OUTLIER_KINDS)
        share = min((outliers - self._outliers) / max(observations, 1), 1.0)
        self._outliers = outliers
        if self._tracking.verdict != "sound":  # odometry that misleads the estimate gives them too
            share = 0.0
        self._outlier_share += (share - self._outlier_share) / PARAMETERS.model_check_updates
        if self._outlier_share > PARAMETERS.wrong_model_outlier_share:
            self._diagnostics.suspect("model", stamp, 1.0, WRONG_MODEL)
        else:
            self._diagnostics.clear("model")
