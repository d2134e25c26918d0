"""Gathers each frame's evidence for the integrity monitor, and acts on what it finds."""

import cmath
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robot_runtime.compiled import Matrix
from robot_runtime.estimation.core.table import Rows
from robot_runtime.estimation.integrity.evidence import Finding, Step
from robot_runtime.estimation.integrity.monitor import IntegrityMonitor
from robot_runtime.estimation.integrity.parameters import PARAMETERS
from robot_runtime.estimation.slam.tracking_state import Jump
from robot_runtime.geometry.se2 import Triple, wrap
from robot_runtime.messages import EventKind, Map
from robot_runtime.pipelines.diagnostics.findings import describe
from robot_runtime.pipelines.estimate import Estimate, add_planar, planar_pose
from robot_runtime.pipelines.outputs import Status
from robot_runtime.pipelines.system import Context, System

_BY_THE_MAP: tuple[EventKind, ...] = ("loop_closure", "relocalisation")
_IF_CARRIED = np.diag(PARAMETERS.suspected_carry_sigmas) ** 2


class _FramePoses(NamedTuple):
    stamp: float
    estimated: Triple
    odom: Triple


class IntegrityCheck:
    """The monitor in a pipeline. It changes the system only to help it to recover."""

    def __init__(self, context: Context, system: System[Any, Any]) -> None:
        sensor = context.configuration.sensor
        self.monitor = IntegrityMonitor(sensor == "stereo", sensor == "omni", system.holds_scale)
        self._problems: dict[str, str] = {}  # by cause
        self._past_problems: dict[str, str] = {}
        self._held: tuple[Map, dict[str, Rows]] | None = None
        self._context = context
        self._system = system
        self._judges = context.is_judged and context.configuration.pipeline != "wheels"
        self._odometry, self._scale_and_aim = context.odometry, self.monitor.scale_and_aim
        if (source := context.stereo_motion) and sensor == "stereo":
            self._odometry = source.wheels  # since its visual odometry shares the head's faults
        elif source:
            self._scale_and_aim = source.scale_and_aim
        self._suspected = False  # of having been carried, and not found since
        self._meter = system.front_end.travel_meter
        self._last: _FramePoses | None = None
        self._variance = 0.0  # of the last position
        self._estimated_m = 0.0  # in the stretch that is being measured
        self._inliers_at = self._calibration_at = self._tracked_at = -math.inf
        self._twist = 0.0  # of the sensor on its mount, in all
        self._implausible: tuple[Finding, ...] = ()
        self._told: tuple[Finding, ...] = ()

    def observe(self, stamp: float, readable: bool, tracked: bool) -> Estimate:
        """After the system has taken a frame. Returns its estimate."""
        monitor, tracking = self.monitor, self._context.tracking
        estimate, odom = self._system.estimate(stamp), self._odom_at(stamp)
        if not self._judges:
            if step := self._step_to(stamp, estimate, odom):
                measured = tracked or self._context.compass is not None
                monitor.excitation.add(step if measured else step._replace(shift=0j, turn=0.0))
            return estimate
        due = stamp - self._inliers_at > PARAMETERS.inlier_period_s or monitor.verdict != "sound"
        if readable and due:
            self._inliers_at = stamp
            if (inliers := self._system.inliers()) is not None:
                monitor.add_inliers(stamp, inliers)
            elif tracked:
                monitor.inliers.note_still_view(stamp)
        self._add_step(stamp, estimate, odom, tracked)
        if readable and odom is not None:
            self._measure_travel(stamp, odom)
        if twist := monitor.take_twist():
            estimate = self._remount(stamp, twist, estimate)
        if monitor.take_rescaling():
            self._system.retake_scale()
        self._judge(stamp)
        if drift := monitor.take_drift():
            self._system.allow_drift(*drift)
        if tracking.origin_lost_at == stamp:
            monitor.note_carry()
        if tracking.slipped_at == stamp and self._system.inliers() is not None:
            monitor.note_slip()
        if tracking.kidnap_suspected or not readable:
            monitor.mounting.measure_again()
        return estimate

    def bridge(self, time: float) -> None:
        """The system has been predicted to `time` with no frame."""
        if self._judges and (self._last is None or time > self._last.stamp):
            self._add_step(time, self._system.estimate(time), self._odom_at(time), tracked=False)

    def widened(self, estimate: Estimate) -> Matrix:
        """The estimate's covariance, with the error that its estimator does not know of."""
        covariance = estimate.covariance.copy()
        if (added := self.monitor.covariance(estimate.position)) is not None:
            add_planar(covariance, added)
        if (added := self._scale_and_aim.covariance(complex(*estimate.position[:2]))) is not None:
            covariance[:2, :2] += added
        if self._context.tracking.kidnap_suspected:
            add_planar(covariance, _IF_CARRIED)
        return covariance

    def sound_map(self) -> Map:
        """While the evidence contradicts the estimator, the map is the one from before."""
        return self._held[0] if self._held else self._system.map()

    def sound_tables(self) -> dict[str, Rows]:
        if self._held is None:
            return self._system.tables()
        return {name: table.copy() for name, table in self._held[1].items()}

    def merged(self, status: Status) -> Status:
        """The pipeline's status, with the monitor's."""
        return replace(
            status,
            calibration=self.monitor.excitation.revealed(status.calibration),
            problems=_distinct(*status.problems, *self._problems.values()),
            past_problems=_distinct(*status.past_problems, *self._past_problems.values()),
            verdict=self.monitor.verdict,
        )

    def _odom_at(self, stamp: float) -> Triple | None:
        return self._odometry.pose_at(stamp) if self._odometry.measuring else None

    def _add_step(
        self, stamp: float, estimate: Estimate, odom: Triple | None, tracked: bool
    ) -> None:
        tracking, monitor = self._context.tracking, self.monitor
        variance = estimate.covariance.item(0, 0) + estimate.covariance.item(1, 1)
        converging = variance < PARAMETERS.converging_ratio * self._variance
        self._variance = variance
        was_tracked = self._last is not None and self._last.stamp == self._tracked_at
        self._tracked_at = stamp if tracked else -math.inf
        if (step := self._step_to(stamp, estimate, odom)) is None:
            return
        self._estimated_m += abs(step.shift)
        corrected = any(tracking.has_reported(kind, stamp) for kind in _BY_THE_MAP)
        unbroken = was_tracked and step.seconds < PARAMETERS.longest_step_s
        if corrected and self._suspected:
            self._note_turn_on_the_spot(stamp, step)
        if corrected or converging or (tracked and not unbroken):
            step = step._replace(shift=step.odometry_shift, turn=step.odometry_turn)
        elif tracked and not monitor.is_sparse:  # a few landmarks have lasting errors
            step = step._replace(innovation=self._system.forward_innovation())
        if not tracked:
            gyro = self._odometry.gyro
            aid = self._context.compass or (gyro and gyro.turn(stamp - step.seconds, stamp))
            step = step._replace(heading_is_aided=bool(aid))
        alarmed = monitor.distance.finding or monitor.is_contradicted
        monitor.add_step(stamp, complex(*estimate.position[:2]), step, tracked and unbroken)
        if monitor.distance.finding and not alarmed:
            self._report_slip(stamp, estimate)

    def _note_turn_on_the_spot(self, stamp: float, step: Step) -> None:
        """A knock may break all tracks. The map then finds the robot where it was, but turned."""
        turn = step.turn - step.odometry_turn
        stayed = abs(step.shift - step.odometry_shift) < PARAMETERS.stretch_m
        if stayed and PARAMETERS.aligned_rad < abs(turn) < PARAMETERS.suspected_carry_sigmas[2]:
            self.monitor.mounting.note_abrupt_turn(stamp, turn)

    def _step_to(self, stamp: float, estimate: Estimate, odom: Triple | None) -> Step | None:
        last = self._last
        if odom is None or self._system.scale_free:
            self._last = None
            return None
        self._last = now = _FramePoses(stamp, planar_pose(estimate), odom)
        if last is None:
            return None
        estimated, reported = _motion(last.estimated, now.estimated), _motion(last.odom, odom)
        size = stamp - last.stamp + abs(estimated[0]) + abs(reported[0])
        if not size < PARAMETERS.wild_step:
            return None
        return Step(stamp - last.stamp, *estimated, *reported, now.estimated[2])

    def _report_slip(self, stamp: float, estimate: Estimate) -> None:
        """For a slip too gentle for the estimator's own test."""
        tracking, distance = self._context.tracking, self.monitor.distance
        if not tracking.is_slipping(stamp):
            shift = distance.difference * cmath.rect(1.0, planar_pose(estimate)[2])
            tracking.report(stamp, "wheel_slip", Jump((shift.real, shift.imag, 0.0)))

    def _measure_travel(self, stamp: float, odom: Triple) -> None:
        monitor = self.monitor
        if self._meter is None:
            return
        if not self._meter.is_measuring:
            self._estimated_m = 0.0
        if (stretch := self._meter.observe(stamp, odom, monitor.wants_travel)) is None:
            return
        if stretch.travel is None:
            monitor.note_rest(self._estimated_m)
            return
        stuck = abs(stretch.travel.odometry_shift) < PARAMETERS.still_m  # then every turn is abrupt
        if stuck or stretch.start >= monitor.mounting.turned_at:
            direction = stretch.travel.direction + self._twist
            monitor.add_travel(stretch.travel._replace(direction=direction), self._estimated_m)

    def _remount(self, stamp: float, twist: float, before: Estimate) -> Estimate:
        self._system.remount(min(self.monitor.mounting.twisted_at, stamp), twist)
        self._twist += twist
        after = self._system.estimate(stamp)
        self._context.tracking.report(stamp, "sensor_moved", before.jump_to(after))
        if self._last is not None:
            self._last = self._last._replace(estimated=planar_pose(after))
        return after

    def _judge(self, stamp: float) -> None:
        monitor = self.monitor
        monitor.judge(stamp, self._system.landmark_count)
        self._context.tracking.verdict = monitor.verdict
        if not monitor.is_contradicted:
            self._held = None
        elif self._held is None:
            self._held = self._system.map(), self._system.tables()
        if stamp - self._calibration_at > PARAMETERS.calibration_period_s:
            self._calibration_at = stamp
            configured = self._context.odometry.turn_scale
            learnt = self._system.calibration() | self._system.front_end.calibration()
            self._implausible = monitor.excitation.implausible(learnt, configured)
        findings = monitor.findings + (() if monitor.is_contradicted else self._implausible)
        if abs(self._twist) > PARAMETERS.abrupt_turn_rad:
            findings += (Finding("knocked", self._twist),)
        tracking = self._context.tracking
        overdue = tracking.kidnap_suspected and tracking.is_unlocalised(stamp)
        carried = overdue or (self._suspected and tracking.off_map)
        self._suspected = tracking.kidnap_suspected or carried
        if carried:
            findings += (Finding("carried"),)
        if findings != self._told:
            self._tell(findings)

    def _tell(self, findings: tuple[Finding, ...]) -> None:
        """A yaw is named as a whole, with the twist that has been learnt."""
        self._told, self._problems = findings, {}
        for cause, value in findings:
            total = value + self._twist if cause in ("misaligned", "opposite_travel") else value
            self._problems[cause] = describe(Finding(cause, total), self._context.configuration)
        self._past_problems |= self._problems


def _distinct(*messages: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(messages))


def _motion(start: Triple, end: Triple) -> tuple[complex, float]:
    turn = wrap(end[2] - start[2])
    shift = complex(end[0] - start[0], end[1] - start[1])
    return shift * cmath.rect(1.0, -start[2] - turn / 2), turn
