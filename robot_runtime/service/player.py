"""Plays a recording in place of the devices."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator

from robot_runtime.messages import Image, Sample
from robot_runtime.recording.source import Recording
from robot_runtime.service.inbox import stream_of
from robot_runtime.service.rates import Rates
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body

LONGEST_GAP = 60.0  # recorded seconds; a longer one is a wrong stamp or a stepped clock
MOST_WAITING = 2000  # samples in front of the estimator
EARLY_SECONDS = 0.025  # samples this close go out together: each waking of the threads costs CPU
LARGEST_GROUP = 64  # samples that go out together
COURTESY_SECONDS = 0.05  # the longest that a picture waits for a crowded log

logger = logging.getLogger(__name__)


class Player:
    """Delivers each sample, with its recorded stamp, when that stamp falls due."""

    name = "recording"

    def __init__(
        self,
        recording: Recording,
        speed: float,
        deliver: Callable[[list[Sample]], None],
        waiting: Callable[[], int],
        log_is_crowded: Callable[[], bool],
    ) -> None:
        self._recording, self._speed = recording, speed
        self._deliver, self._waiting, self._log_is_crowded = deliver, waiting, log_is_crowded
        self._rates = Rates()
        self._stopping = threading.Event()
        self.worker = Worker("player", self._work)

    def stop(self) -> None:
        self._stopping.set()

    def status(self) -> Body:
        rates = self._rates.hertz()
        return {
            "driver": "recording",
            "state": "ok",
            "detail": None,
            "rates": rates,
            "reconnects": 0,
        }

    def _timetable(self) -> Iterator[tuple[float, Sample]]:
        """Each sample, after the time at which it is due."""
        newest, due = math.nan, time.monotonic()
        for sample in self._recording.samples():
            if math.isfinite(sample.time):
                gap = sample.time - newest
                if 0 < gap <= LONGEST_GAP:
                    # After a stall, go on at the same pace: a rush to catch up would drop frames.
                    due = max(due + gap / self._speed, time.monotonic() - 0.25)
                if not -LONGEST_GAP <= gap <= 0:
                    newest = sample.time
            yield due, sample

    def _send(self, group: list[Sample], then_wait: float) -> bool:
        """Deliver and empty the group. Returns whether to go on."""
        for sample in group:
            if stream := stream_of(sample):
                self._rates.count(stream)
        self._deliver(group)
        group.clear()
        if then_wait > 0:
            self._stopping.wait(min(then_wait, threading.TIMEOUT_MAX))
        # Odometry is never dropped, so only slowing down can bound its queue.
        while self._waiting() > MOST_WAITING and not self._stopping.wait(0.01):
            continue
        return not self._stopping.is_set()

    def _work(self) -> None:
        group: list[Sample] = []
        sent_at = time.monotonic()
        try:
            for due, sample in self._timetable():
                now = time.monotonic()
                wait = due - now if due - now > EARLY_SECONDS else 0.0
                if isinstance(sample, Image) and self._log_is_crowded():
                    wait = max(wait, COURTESY_SECONDS)
                if wait or len(group) >= LARGEST_GROUP or now - sent_at > EARLY_SECONDS:
                    if not self._send(group, wait):
                        return
                    sent_at = time.monotonic()
                group.append(sample)
        finally:
            self._send(group, 0.0)
        for damage in self._recording.damage:
            logger.warning("%s", damage)
        for line in self._recording.account.lines():
            logger.info("%s", line)
