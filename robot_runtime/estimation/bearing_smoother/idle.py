"""Stands in for the smoother where it has no work, so that its kernels are not even compiled."""

from robot_runtime.estimation.bearing_ekf.planar_filter import AssociationResult, PlanarFilter


class IdleSmoother:
    """Takes what a filter gathers for a `FixedLagSmoother`, and keeps none of it."""

    def __init__(self, estimator: PlanarFilter) -> None:
        self._filter = estimator

    def attach(self, estimator: PlanarFilter) -> None:
        """Go on with a new filter."""
        self._filter = estimator
        estimator.robot.forget_corrections()
        self.restart_window()

    def add_frame(self, stamp: float, association: AssociationResult | None) -> None:
        self._filter.robot.forget_corrections()
        self._filter.landmarks.merged.clear()

    def add_odometry(self) -> None:
        return

    def break_odometry(self, stamp: float) -> None:
        return

    def restart_window(self) -> None:
        return
