"""Serves the topics on request, at no cost while nobody asks for them."""

import logging
import queue
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from robot_runtime.messages import ON_REQUEST, Map, Pose
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body
from robot_runtime.telemetry.views import Changes, preview_body, sightings_body

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline

logger = logging.getLogger(__name__)


class DebugPublisher:
    """Publishes the topics on request from the estimator's thread. Another encodes pictures."""

    def __init__(self, wants: Callable[[str], int], publish: Callable[[str, Body], None]) -> None:
        self._wants, self._publish = wants, publish
        self._due = dict.fromkeys(ON_REQUEST, 0.0)
        self._whole: Map | None = None
        self._changes: Changes | None = None
        self._pictures: queue.SimpleQueue[Callable[[], Body] | None] = queue.SimpleQueue()
        self._encoder: Worker | None = None
        self._encoded = 0
        self._complained = False

    def status(self) -> Body:
        return {"subscribers": self._wants("preview"), "encoded": self._encoded}

    def after_frame(self, pipeline: "Pipeline", pose: Pose, now: float) -> None:
        rays, picture = self._is_due("sightings", now), self._is_due("preview", now)
        if rays or picture:
            self._safely(partial(self._show, pipeline, pose, rays, picture))

    def after_map(self, whole: Map, now: float) -> None:
        self._whole, self._changes = whole, None
        self._due["changes"] = now + (ON_REQUEST["changes"].period or 0.0)

    def between_maps(self, current: Callable[[], Map | None], pose: Pose, now: float) -> None:
        if self._whole and self._is_due("changes", now) and (landmarks := current()):
            self._changes = self._changes or Changes(self._whole)
            if body := self._changes.body(landmarks, pose.position):
                self._publish("changes", body)

    def close(self) -> None:
        if self._encoder:
            self._pictures.put(None)
            self._encoder.join()
            self._encoder = None

    def _is_due(self, topic: str, now: float) -> bool:
        if not self._wants(topic) or now < self._due[topic]:
            return False
        period = ON_REQUEST[topic].period or 0.0
        # Counted from the due time, or frames that come just before it would halve the rate.
        self._due[topic] = max(self._due[topic], now - period / 2) + period
        return True

    def _show(self, pipeline: "Pipeline", pose: Pose, rays: bool, picture: bool) -> None:
        if (seen := pipeline.last_observations()) is None:
            return
        if rays:
            self._publish("sightings", sightings_body(seen, pose))
        if picture and seen.picture is not None and seen.marks is not None:
            self._encoder = self._encoder or Worker("previews", self._encode)
            if self._pictures.empty():
                copies = seen.picture.copy(), seen.marks.copy(), seen.outcomes.copy()
                self._pictures.put(partial(preview_body, seen.time, *copies))

    def _encode(self) -> None:
        while make := self._pictures.get():
            self._safely(partial(self._send_preview, make))

    def _send_preview(self, make: Callable[[], Body]) -> None:
        self._publish("preview", make())
        self._encoded += 1

    def _safely(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception:  # a fault in a debug topic must not stop the poses
            if not self._complained:
                logger.exception("a frame cannot be shown to the monitor")
            self._complained = True
