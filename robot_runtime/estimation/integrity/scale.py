"""Decides between the odometry's scale and that of an estimator which holds its own.

Such an estimator takes its scale from the first metres of odometry, and overrules the wheels from
then on. If they slipped in those metres, it would blame sound wheels for ever. So the scale that
has lasted longer wins: slip is brief or unsteady, and a wrong scale gives a steady ratio.
"""

import cmath
import math

from robot_runtime.estimation.integrity.parameters import PARAMETERS


class ScaleTest:
    """Follows a run of windows in which the two distances have a steady ratio other than one."""

    def __init__(self) -> None:
        self._agreed_m = 0.0  # since the scale was taken
        self._estimated_m = self._reported_m = 0.0  # in the run
        self._windows = 0  # in the run
        self._outliers = 0  # windows in a row

    @property
    def ratio(self) -> float:
        """Of the estimate's distance to the odometry's."""
        return self._estimated_m / self._reported_m if self._windows else 1.0

    @property
    def favours_odometry(self) -> bool:
        least, most = PARAMETERS.rescaling_m
        return self._run_m > min(max(self._agreed_m, least), most)

    @property
    def position_variance(self) -> float:
        """For the chance that the odometry is right, and the estimate has had the wrong scale."""
        if self._windows < PARAMETERS.steady_windows:
            return 0.0
        return self._variance_over(self._unproven_m + self._estimated_m)

    @property
    def earlier_variance(self) -> float:
        """The same, of the places that were mapped before the run."""
        return self._variance_over(self._unproven_m)

    @property
    def _unproven_m(self) -> float:
        return self._agreed_m if self._agreed_m < PARAMETERS.proven_scale_m else 0.0

    @property
    def _run_m(self) -> float:
        """Either distance may be the true one."""
        return math.sqrt(self._estimated_m * self._reported_m)

    def add(self, estimated: complex, reported: complex) -> float:
        """One window's shifts. Returns the position variance that outlasts a run which they end.

        A long run may end because the estimator has given way to odometry that is right. The
        path that it made with an unproven scale then stays in doubt.
        """
        lasting = 0.0
        error = self._log_ratio(estimated, reported)
        disagrees = error is not None and abs(error) > PARAMETERS.agreeing_scale
        if error is not None and not disagrees:
            self._agreed_m += abs(estimated)
        fits = error is not None and abs(error - math.log(self.ratio)) < PARAMETERS.steady_scale
        self._outliers = 0 if fits and disagrees else self._outliers + 1
        if self._outliers > 1 or (self._outliers and self._windows < PARAMETERS.steady_windows):
            if self._unproven_m and self._run_m > PARAMETERS.rescaling_m[0]:
                lasting = self.position_variance
            self._estimated_m = self._reported_m = 0.0
            self._windows = self._outliers = 0
        if disagrees and not self._outliers:
            self._estimated_m += abs(estimated)
            self._reported_m += abs(reported)
            self._windows += 1
        return lasting

    def _variance_over(self, metres: float) -> float:
        return ((1 - 1 / self.ratio) * metres / 2) ** 2

    def _log_ratio(self, estimated: complex, reported: complex) -> float | None:
        """None if no scale explains the window, as when the wheels are stuck or spin."""
        if min(abs(estimated), abs(reported)) < PARAMETERS.still_m / 2:
            return None
        error = cmath.log(estimated / reported)
        untried = self._agreed_m < PARAMETERS.rescaling_m[0]
        plausible = untried or abs(error.real) < math.log(PARAMETERS.most_scale_ratio)
        return error.real if plausible and abs(error.imag) < PARAMETERS.same_way_rad else None
