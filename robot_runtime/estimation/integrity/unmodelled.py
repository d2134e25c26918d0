"""The error that a fault may have caused, and that the estimator's covariance does not hold.

It is a similarity transform of the map, from the fault onwards. Landmarks that are mapped later
inherit it, so it belongs to them: it ends when older landmarks hold the pose again, and comes back
when the robot returns to the later ones.
"""

import bisect

import numpy as np

from robot_runtime.compiled import Matrix

_NONE, _IDENTITY = np.zeros((4, 4)), np.eye(4)


class UnmodelledError:
    """A covariance of x, y, yaw and relative scale. Positions are complex, in the map."""

    def __init__(self) -> None:
        self._at_origin = _NONE  # never changed in place, since regions share it
        # Regions of the map: the newest serial of each one's landmarks, and its covariance.
        self._serials: list[int] = []
        self._covariances: list[Matrix] = []

    def __bool__(self) -> bool:
        return self._at_origin is not _NONE

    @property
    def has_regions(self) -> bool:
        return bool(self._serials)

    def covariance_at(self, position: complex) -> Matrix:
        """Of x, y and yaw."""
        jacobian = _transport(position)[:3]
        return np.asarray(jacobian.dot(self._at_origin).dot(jacobian.T))

    def add(
        self,
        position: complex,
        position_variance: float = 0.0,
        yaw_variance: float = 0.0,
        scale_variance: float = 0.0,
    ) -> None:
        """An error that arises at this position."""
        jacobian = _transport(-position)
        variances = position_variance, position_variance, yaw_variance, scale_variance
        self._at_origin = self._at_origin + (jacobian * variances) @ jacobian.T

    def add_everywhere(self, position_variance: float) -> None:
        """An error that the older landmarks have too."""
        added = np.diag([position_variance, position_variance, 0.0, 0.0])
        self._at_origin = self._at_origin + added
        self._covariances = [covariance + added for covariance in self._covariances]

    def close_region(self, newest_serial: int) -> None:
        """The landmarks up to this one have the present error, whatever is added later."""
        if not self._serials or newest_serial > self._serials[-1]:
            self._serials.append(newest_serial)
            self._covariances.append(self._at_origin)

    def forget_regions(self) -> None:
        self._serials, self._covariances = [], []

    def enter_region(self, serial: int, newest_serial: int) -> None:
        """Landmarks as old as this one hold the pose."""
        index = bisect.bisect_left(self._serials, serial)
        if index < len(self._serials) and self._covariances[index] is not self._at_origin:
            self.close_region(newest_serial)
            self._at_origin = self._covariances[index]


def _transport(offset: complex) -> Matrix:
    transport = _IDENTITY.copy()
    transport[0, 2], transport[0, 3] = -offset.imag, offset.real
    transport[1, 2], transport[1, 3] = offset.real, offset.imag
    return transport
