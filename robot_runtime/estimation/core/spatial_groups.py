"""SE(3) and Sim(3) for a pose graph. A planar pipeline need not compile their kernels."""

import numpy as np

from robot_runtime.compiled import Matrix, Stack
from robot_runtime.geometry import sim3


class SpatialGroup:
    """SE(3), or Sim(3) if the poses are `scaled`. A prior must then fix the scale."""

    gauge_dof = 6
    pose_shape: tuple[int, ...] = (4, 4)

    def __init__(self, scaled: bool, covariance_floor: Matrix) -> None:
        self._scaled = scaled
        self.dof = len(covariance_floor)
        self.covariance_floor = covariance_floor

    def positions(self, poses: Matrix) -> Matrix:
        return poses[..., :3, 3]

    def retract(self, poses: Matrix, tangents: Matrix) -> Matrix:
        # The linearisation does not hold beyond a radian, or a factor of e in scale.
        largest = max(np.abs(tangents[:, 3:]).max(), 1.0)
        poses = poses @ sim3.from_tangents(tangents / largest)
        return poses if self._scaled else sim3.rigid(poses)

    def between_factor(
        self, firsts: Matrix, seconds: Matrix, measured: Matrix, whiteners: Stack
    ) -> tuple[Matrix, Stack]:
        return sim3.between_factor(firsts, seconds, measured, whiteners)

    def transport(
        self, covariances: Stack, firsts: Matrix, seconds: Matrix, target: Matrix
    ) -> Stack:
        adjoints = sim3.adjoints(sim3.between(target, seconds))[:, : self.dof, : self.dof]
        return np.asarray(adjoints @ covariances @ adjoints.swapaxes(1, 2))

    def are_valid(self, poses: Matrix) -> bool:
        scales = sim3.scales(poses) if self._scaled else np.ones(len(poses))
        if not ((scales > 1e-4) & (scales < 1e4)).all():
            return False
        turns = poses[:, :3, :3] / scales[:, None, None]
        orthonormal = np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-4)
        right_handed = bool((np.linalg.det(turns) > 0).all())
        return orthonormal and right_handed and np.allclose(poses[:, 3], [0, 0, 0, 1])


SE3 = SpatialGroup(scaled=False, covariance_floor=np.diag([1e-3] * 3 + [1e-4] * 3) ** 2)
SIM3 = SpatialGroup(scaled=True, covariance_floor=1e-10 * np.eye(7))
