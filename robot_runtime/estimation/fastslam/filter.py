"""One step of FastSLAM: associate, resample, sample poses, update landmarks, add landmarks."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robot_runtime.compiled import Indices, Matrix, Vector
from robot_runtime.configuration.particles import ParticleSettings
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.fastslam.association import (
    GatedMatches,
    SiftAssociation,
    SiftMatches,
    SiftObservations,
)
from robot_runtime.estimation.fastslam.descriptors import Descriptors
from robot_runtime.estimation.fastslam.inverse_depth import back_project, rays_for_particles
from robot_runtime.estimation.fastslam.landmarks import SharedLandmarks
from robot_runtime.estimation.fastslam.parameters import PARAMETERS
from robot_runtime.estimation.fastslam.particles import ParticleSet, SlotObservations
from robot_runtime.estimation.fastslam.pose_fit import (
    TILT,
    TiltedPose,
    robust_weights,
    tilted_prior,
)
from robot_runtime.estimation.fastslam.tilt import TiltModel
from robot_runtime.geometry.cameras.stereo import StereoCamera
from robot_runtime.geometry.covariance import rotations, transported

MEDIAN_SQUARE = 0.455  # of a unit Gaussian


class FrameAssociation(NamedTuple):
    """A frame's possible matches, and the pose that they give."""

    matches: SiftMatches
    fit: TiltedPose | None
    on_map: bool  # the fit is to landmarks, and not just to the features of the last frames


@dataclass(frozen=True, slots=True, eq=False)
class FastSlamUpdate:
    """What became of a frame's features."""

    fit: TiltedPose | None  # None if the pose is the wheels'
    previous_pose: Vector | None  # the fit of the frame before, if that had one
    used: SiftMatches  # the landmarks that updated the particles
    residuals: Matrix  # of those: measured less predicted
    added: SiftMatches  # the new landmarks
    outliers: Indices  # the features that resemble a landmark near them, but fail its gate
    ids: Indices  # of the used landmarks, and then the added ones
    observations: SiftObservations  # of the same, as they were measured


class FastSlamFilter:
    """The Rao-Blackwellised particle filter of Gil and others.

    `pending_noise` is the covariance of the motion that no particle has sampled yet, in the map's
    axes. It grows while no landmark is observed: sampling it then would scatter the particles, with
    nothing to weigh them by.
    """

    def __init__(
        self,
        camera: StereoCamera,
        settings: ParticleSettings,
        saved: Rows | None,
        frozen: bool,
        random: np.random.Generator,
    ) -> None:
        self._camera = camera
        self._proposal = settings.proposal
        self._frozen = frozen
        self._particles = ParticleSet(camera, settings.count, random)
        self.landmarks = SharedLandmarks(
            settings.max_landmarks, settings.distance, self._particles, saved, frozen
        )
        self.tilt = TiltModel(camera)
        self._association = SiftAssociation(camera, self.landmarks, self.tilt)
        self.noise_scales = np.full(3, PARAMETERS.initial_noise_scale)  # on the features' variances
        self.pending_noise = np.zeros((3, 3))
        self.fit_covariance = np.zeros((3, 3))  # of the last pose that was fitted to landmarks
        self._noise_since_frame = np.zeros((3, 3))
        self._fitted_pose: Vector | None = None
        self._previous_pose: Vector | None = None

    @property
    def pose(self) -> Vector:
        return self._particles.mean_pose

    @property
    def is_fitted(self) -> bool:
        """Whether the pose is that of a frame's fit, and has not been moved since."""
        return self._fitted_pose is not None

    @property
    def local_covariance(self) -> Matrix:
        """Of the pose, relative to the landmarks around it."""
        return PARAMETERS.fit_scale * self.fit_covariance + self.pending_noise

    def begin_frame(
        self, measurements: Matrix, variances: Matrix, descriptors: Descriptors
    ) -> SiftObservations:
        """Age the landmarks. Returns a new frame's features, with the noise that is learnt."""
        self.landmarks.next_frame()
        return SiftObservations(measurements, self.noise_scales * variances, descriptors)

    def predict(self, increment: Vector, covariance: Matrix) -> None:
        """Both are in the robot's frame."""
        self._previous_pose = self._fitted_pose
        self._fitted_pose = None
        before = self.pose
        self._particles.move(increment)
        offset = (self.pose - before)[:2]
        map_from_robot = rotations(before[2])
        noise = map_from_robot @ covariance @ map_from_robot.T
        self.pending_noise = transported(self.pending_noise, offset) + noise
        self._noise_since_frame = transported(self._noise_since_frame, offset) + noise

    def associate(self, observations: SiftObservations, nearby: Indices) -> FrameAssociation:
        """Match the `nearby` landmarks and the active rows, and fit a pose. Changes nothing."""
        landmarks, pose = self.landmarks, self.pose
        covariance = self.pending_noise + self.fit_covariance
        rows = np.union1d(nearby, landmarks.active)
        matches = self._association.match(rows, observations, pose, covariance)
        mapped = matches[np.flatnonzero(landmarks.is_mapped(matches.rows))]
        if fit := self._association.fit_pose(mapped, observations, pose, covariance):
            return FrameAssociation(matches, fit, on_map=True)
        # With too few landmarks, the last frames' features give visual odometry.
        ages = landmarks.frames_unobserved(matches.rows)
        recent = matches[np.flatnonzero(ages <= PARAMETERS.candidate_patience_frames)]
        fit = self._association.fit_pose(recent, observations, pose, self._noise_since_frame)
        return FrameAssociation(matches, fit, on_map=False)

    def update(
        self, observations: SiftObservations, association: FrameAssociation, keyframe: int
    ) -> FastSlamUpdate:
        """New landmarks belong to `keyframe`."""
        landmarks = self.landmarks
        fit = association.fit or tilted_prior(self.pose, self._noise_since_frame, self.tilt)
        measurements = self.tilt.level(observations.measurements, fit.state[TILT])
        levelled = replace(observations, measurements=measurements)
        gated = self._association.gate(association.matches, levelled, fit)
        outliers = self._outliers(association.matches, gated.matches)
        landmarks.mark_observed(gated.matches.rows)

        mapped = landmarks.is_mapped(gated.matches.rows)
        candidates = gated.matches[np.flatnonzero(~mapped)]
        used = gated.select(
            np.flatnonzero(mapped)[: PARAMETERS.max_used if association.on_map else 0]
        )
        if association.on_map:
            self._update_particles(used, levelled, fit)
        elif association.fit:
            self._particles.shift(fit.pose - self.pose)
            self.pending_noise = self.pending_noise - self._noise_since_frame + fit.pose_covariance
        if association.fit:
            self._learn_noise(fit)
            self._fitted_pose = fit.pose
        self._noise_since_frame = np.zeros((3, 3))

        self._update_candidates(candidates, levelled, gated.matches.features)
        added = candidates[self._choose_new_landmarks(candidates, levelled, used.matches)]
        if len(added):
            self._add_landmarks(added.rows, levelled[added.features], keyframe)
        return FastSlamUpdate(
            fit=association.fit,
            previous_pose=self._previous_pose,
            used=used.matches,
            residuals=used.residuals,
            added=added,
            outliers=outliers,
            ids=landmarks.ids(np.append(used.matches.rows, added.rows)),
            observations=observations[np.append(used.matches.features, added.features)],
        )

    def update_heading(self, residual: float, variance: float) -> None:
        """A Kalman update of the pending noise by a compass, while no landmark is observed."""
        gain = self.pending_noise[2] / (self.pending_noise[2, 2] + variance)
        self._particles.shift(gain * residual)
        self.pending_noise = self.pending_noise - np.outer(gain, self.pending_noise[2])
        with_yaw = self._noise_since_frame[2]
        reduction = np.outer(with_yaw, with_yaw) / (with_yaw[2] + variance)
        self._noise_since_frame = self._noise_since_frame - reduction

    def take_pending_noise(self) -> Matrix:
        """Returns the pending noise and clears it, for a caller that accounts for it instead."""
        noise = self.pending_noise
        self.pending_noise = np.zeros((3, 3))
        return noise

    def reset(self, pose: Vector, covariance: Matrix) -> None:
        """Start again from one pose and the mean map."""
        self.landmarks.collapse()
        self._particles.reset(pose)
        self._fitted_pose = None
        self.pending_noise = covariance.copy()
        self._noise_since_frame = covariance.copy()

    def calibration(self) -> dict[str, float]:
        return {
            "feature_noise": math.sqrt(self.noise_scales.mean()),
            "rocking_deg": math.degrees(math.sqrt(self.tilt.variances.mean())),
        }

    def _outliers(self, possible: SiftMatches, accepted: SiftMatches) -> Indices:
        resembling = possible.features[self.landmarks.is_mapped(possible.rows)]
        return np.setdiff1d(resembling, accepted.features)

    def _update_particles(
        self, used: GatedMatches, levelled: SiftObservations, fit: TiltedPose
    ) -> None:
        landmarks, particles = self.landmarks, self._particles
        rows, observed = used.matches.rows, levelled[used.matches.features]
        particles.resample()
        in_slots = SlotObservations(
            slots=landmarks.acquire_slots(rows),
            anchors=landmarks.estimates(rows).anchors,
            measurements=observed.measurements,
            variances=observed.variances / robust_weights(used.chi2)[:, None],
            shifts=used.shifts,
        )
        noise = self.take_pending_noise()
        if fit.slipped:
            noise = noise + PARAMETERS.slip_covariance
        if self._proposal == "view":
            particles.sample_from_posterior(noise, in_slots, fit.pose - self.pose)
        else:
            particles.sample_from_motion(noise, in_slots)
        if not self._frozen:
            particles.update_landmarks(in_slots)
            landmarks.average_particles(rows)
            landmarks.add_descriptors(rows, observed.descriptors)
        self.fit_covariance = fit.pose_covariance

    def _learn_noise(self, fit: TiltedPose) -> None:
        ratios = np.median(fit.normalised_squares, axis=0) / MEDIAN_SQUARE
        scales = self.noise_scales * (1 + PARAMETERS.noise_rate * (ratios - 1))
        self.noise_scales = scales.clip(*PARAMETERS.noise_scale_range)
        self.tilt.learn(fit.state[TILT], fit.covariance.diagonal()[TILT])

    def _update_candidates(
        self, candidates: SiftMatches, levelled: SiftObservations, matched: Indices
    ) -> None:
        """Unmatched features become candidates. Each is expected next where it is observed now."""
        landmarks = self.landmarks
        landmarks.add_descriptors(candidates.rows, levelled.descriptors[candidates.features])
        unmatched = np.delete(np.arange(len(levelled)), matched)
        rows = np.append(candidates.rows, landmarks.add_candidates(levelled.descriptors[unmatched]))
        observed = levelled[np.append(candidates.features, unmatched)[: len(rows)]]
        estimates = back_project(self._camera, self.pose, observed.measurements, observed.variances)
        landmarks.set_estimates(rows, estimates)

    def _choose_new_landmarks(
        self, candidates: SiftMatches, levelled: SiftObservations, used: SiftMatches
    ) -> Indices:
        """The candidates that have lasted and fill a gap in the image, the best matched first."""
        counts = self.landmarks.observation_counts(candidates.rows)
        lasting = np.flatnonzero(counts >= PARAMETERS.observations_to_add)
        all_pixels = levelled.measurements[:, :2] @ (1, 1j)
        pixels = all_pixels[candidates.features[lasting]]
        separation = PARAMETERS.min_separation_rad * self._camera.focal
        in_gap = (np.abs(pixels[:, None] - all_pixels[used.features]) > separation).all(axis=1)
        room = 0 if self._frozen else PARAMETERS.max_in_view - len(used)
        chosen: list[int] = []
        while in_gap.any() and len(chosen) < room:
            chosen.append(int(in_gap.argmax()))
            in_gap &= np.abs(pixels - pixels[chosen[-1]]) > separation
        return lasting[chosen]

    def _add_landmarks(self, rows: Indices, observed: SiftObservations, keyframe: int) -> None:
        pose = self.pose
        measurements = self.tilt.for_new_landmarks(observed.measurements)
        estimates = back_project(self._camera, pose, measurements, observed.variances)
        self.landmarks.set_estimates(rows, estimates)
        rays = rays_for_particles(estimates, pose, self._particles.poses)
        self.landmarks.promote(rows, keyframe, rays)
