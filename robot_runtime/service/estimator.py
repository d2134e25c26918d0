"""The thread that runs the pipeline."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from robot_runtime.messages import TOPICS, Event, Grid, Map, Pose, Sample
from robot_runtime.pipelines.outputs import Status
from robot_runtime.recording.timing import StepTimer
from robot_runtime.service.continuity import OdomFrame
from robot_runtime.service.debug_publisher import DebugPublisher
from robot_runtime.service.inbox import Inbox
from robot_runtime.service.map_saver import MapSaver
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import (
    Body,
    Packed,
    event_body,
    grid_body,
    packed_landmarks,
    pose_body,
)
from robot_runtime.telemetry.pacing import EXACT_LANDMARKS, MapPacing

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline

IDLE_SECONDS = 0.05
CHORES_SECONDS = 0.02
STATUS_SECONDS = 0.25
STUCK_SECONDS = 1.5
GRID_SECONDS = TOPICS["grid"].period or 0.0
LAST_PIECES = 64  # of the grid, at the end: well within what is held for a client


class Estimator:
    """One life of one pipeline: it is built, fed and finished on this thread alone."""

    def __init__(
        self,
        build: Callable[[], "Pipeline"],
        inbox: Inbox,
        odom: OdomFrame,
        saver: MapSaver,
        pacing: MapPacing,
        debug_publisher: DebugPublisher,
        on_input: Callable[[Sample], None],
        on_output: Callable[[str, Body], None],
    ) -> None:
        self.progress = -math.inf  # when the pipeline last came back in good order
        self.status = Status(0, 0, 0, 0, {}, {})
        self.step_ms = StepTimer().summary()
        self.last_step_ms = 0.0
        self.withheld = 0  # poses and maps that were not finite
        self.pose: Pose | None = None
        self.left_its_map = False  # with the saver, at its end
        self.ready = threading.Event()
        self._build, self._inbox, self._odom, self._saver = build, inbox, odom, saver
        self._on_input, self._on_output = on_input, on_output
        self._pacing, self._debug_publisher = pacing, debug_publisher
        self._finite = True
        self._finishing = False
        self._status_due = self._grid_due = 0.0
        self.worker = Worker("estimator", self._work)

    def finish(self) -> None:
        """End after the current sample. What waits in the inbox stays there."""
        self._finishing = True

    def state(self) -> str:
        if not self.ready.is_set():
            return "compiling"
        if not self._finite:
            return "not_finite"
        return "stuck" if time.monotonic() - self.progress > STUCK_SECONDS else "ok"

    def _work(self) -> None:
        pipeline, timer = self._build(), StepTimer()
        self._odom.restart()
        self.progress = time.monotonic()
        self.ready.set()
        self._pacing.restart()
        chores_due = 0.0
        while not self._finishing:
            sample = self._inbox.take(IDLE_SECONDS)
            if sample is not None:
                self._on_input(sample)  # first, so that the log holds a sample that proves fatal
                poses, events = timer.step(pipeline, sample), pipeline.take_events()
                if (poses or events) and (frame := self._send(poses, events)):
                    self._debug_publisher.after_frame(pipeline, frame, time.monotonic())
            if (now := time.monotonic()) >= chores_due:
                self._do_chores(pipeline, timer, now)
                chores_due = now + CHORES_SECONDS
        self._send(pipeline.finish(), pipeline.take_events())
        if self._finite and self._saver.enabled:
            self._saver.submit(pipeline.snapshot(), pipeline.grid.whole())
            self.left_its_map = True
        self._send_map(pipeline)
        for _ in range(LAST_PIECES):
            self._send_grid(pipeline.grid.next_piece(only_news=True))
        self._debug_publisher.close()
        self.status, self.step_ms = pipeline.status(), timer.summary()

    def _do_chores(self, pipeline: "Pipeline", timer: StepTimer, now: float) -> None:
        """What goes by the clock and not by the samples."""
        if self._finite:
            self.progress = now
        if now >= self._status_due:
            self.status, self.step_ms = pipeline.status(), timer.summary()
            self.last_step_ms = round(timer.last_ms, 3)
            self._status_due = now + STATUS_SECONDS
        if self._pacing.is_due(now):
            self._send_map(pipeline)
        elif self.pose:
            self._debug_publisher.between_maps(partial(self._finite_map, pipeline), self.pose, now)
        if now >= self._grid_due:
            self._send_grid(pipeline.grid.next_piece())
            self._grid_due = now + GRID_SECONDS
        if self._finite and self._saver.wanted():
            self._saver.submit(pipeline.snapshot(), pipeline.grid.whole())

    def _send(self, poses: list[Pose], events: list[Event]) -> Pose | None:
        """Publish events and poses. Returns the last pose that is a frame's."""
        frame = None
        for event in events:  # first, so that a client knows of a jump before it sees it
            self._on_output("event", event_body(event))
        for pose in poses:
            numbers = pose.position + pose.orientation + pose.odom_position + pose.odom_orientation
            self._finite = math.isfinite(pose.time + sum(numbers) + pose.covariance.sum())
            if self._finite:
                self.pose = pose
                frame = frame if pose.predicted else pose
                self._on_output("pose", pose_body(self._odom.continued(pose)))
            else:
                self.withheld += 1
        return frame

    def _send_grid(self, piece: Grid | None) -> None:
        if piece:
            self._on_output("grid", grid_body(piece))

    def _send_map(self, pipeline: "Pipeline") -> None:
        now = time.monotonic()
        if landmarks := self._finite_map(pipeline):
            packed = packed_landmarks(landmarks, tight=len(landmarks.ids) > EXACT_LANDMARKS)
            period = self._pacing.spend(len(packed), now)
            body = {"time": landmarks.time, "period": period, "landmarks": Packed(packed)}
            self._on_output("map", body)
            self._debug_publisher.after_map(landmarks, now)
        else:
            self._pacing.spend(0, now)
            self.withheld += 1

    def _finite_map(self, pipeline: "Pipeline") -> Map | None:
        landmarks = pipeline.map()
        finite = np.isfinite(landmarks.positions).all() and np.isfinite(landmarks.covariances).all()
        return landmarks if finite else None
