"""Keeps a device running: opens it, reads it, and starts again whatever goes wrong."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from robot_runtime.messages import Driver, Fault, Image, Imu, Sample
from robot_runtime.service.drivers import DevicePlan
from robot_runtime.service.inbox import stream_of
from robot_runtime.service.rates import SILENT_SECONDS, Rates, Shortfall
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body

REOPEN_SECONDS = 10.0  # of silence from a driver that reports no error
RETRY_SECONDS = 0.5
HUNG_READ_SECONDS = 4.0
HUNG_OPEN_SECONDS = 15.0
MOST_THREADS = 8  # a hung thread cannot be killed, only left behind
FUTURE_SECONDS = 0.1  # a capture time further ahead than this comes from another clock
SKIPPED_ODOMETRY = ("out_of_order", "repeated", "wild_value")  # each stands for one report

logger = logging.getLogger(__name__)


class Device:
    """One supervised device. `supervise` must be called a few times a second."""

    def __init__(self, plan: DevicePlan, deliver: Callable[[list[Sample]], None]) -> None:
        self.name = plan.name
        self.workers: list[Worker] = []
        self._plan, self._deliver = plan, deliver
        self._rates = Rates(plan.provides)
        self._shortfall = Shortfall()
        self._created = time.monotonic()
        self._error: str | None = None  # outlasts a new open, which may fail again at once
        self._opens = 0
        self._expected_rate = 0.0  # as the open driver states it, if it does
        self._start()

    def supervise(self) -> None:
        """Replace a thread that hangs in its driver with a new thread and a new driver."""
        self.workers = [worker for worker in self.workers if worker.is_alive()]
        if time.monotonic() > self._hung_at and len(self.workers) < MOST_THREADS:
            self._dismissed.set()
            self._start()

    def stop(self) -> None:
        self._dismissed.set()

    def status(self) -> Body:
        now, ages = time.monotonic(), self._rates.ages()
        silent = [stream for stream, age in ages.items() if age > SILENT_SECONDS]
        detail = self._error
        if detail is not None:
            state = "absent"
        elif not silent and (slow := self._shortfall.streams(self._expected_rate)):
            state, detail = "slow", _slowness(slow, self._expected_rate)
        elif ages and not silent:
            state = "ok"
        elif now - self._created < SILENT_SECONDS:
            state = "opening"
        elif now - self._called > SILENT_SECONDS - 0.5 and self._reading:
            state, detail = "hung", "a read does not return. If that lasts, replug the device"
        else:
            state = "silent"
            detail = f"no {' or '.join(silent) or 'sample'} arrives. Check its power and cable"
        return {
            "driver": self._plan.driver,
            "state": state,
            "detail": detail,
            "rates": self._rates.hertz(),
            "reconnects": max(self._opens - 1, 0),
        }

    def _start(self) -> None:
        self._dismissed = threading.Event()
        self._expect_return(reading=False)
        self.workers.append(Worker(f"device {self.name}", partial(self._work, self._dismissed)))

    def _expect_return(self, reading: bool) -> None:
        self._called, self._reading = time.monotonic(), reading
        self._hung_at = self._called + (HUNG_READ_SECONDS if reading else HUNG_OPEN_SECONDS)

    def _work(self, dismissed: threading.Event) -> None:
        driver = self._plan.create()
        while not dismissed.is_set():
            try:
                self._expect_return(reading=False)
                driver.open()
                self._opens += 1
                self._expected_rate = float(getattr(driver, "expected_rate", 0.0))
                self._stream(driver, dismissed)
            except Exception as error:  # a site's own driver may raise anything
                if not dismissed.is_set():
                    self._failed(error)
            with contextlib.suppress(Exception):
                driver.close()
            dismissed.wait(RETRY_SECONDS)

    def _stream(self, driver: Driver, dismissed: threading.Event) -> None:
        last_sample_at = time.monotonic()
        while not dismissed.is_set() and time.monotonic() - last_sample_at < REOPEN_SECONDS:
            self._expect_return(reading=True)
            samples = driver.read()
            if dismissed.is_set():
                return
            screened = []
            try:
                for sample in map(_screened, samples):
                    if stream := stream_of(sample):
                        self._rates.count(stream)
                        last_sample_at, self._error = time.monotonic(), None
                    self._weigh(sample, stream)
                    screened.append(sample)
            finally:
                self._deliver(screened)  # together, so that the estimator is woken once
            if time.monotonic() - last_sample_at > SILENT_SECONDS:
                self._error = None  # it is there now, even if it says nothing
            if not samples:
                dismissed.wait(0.001)  # a driver that never waits must not take a whole core

    def _weigh(self, sample: Sample, stream: str | None) -> None:
        if stream:
            is_corrupt = isinstance(sample, Image) and sample.pixels is None
            self._shortfall.count(stream, is_usable=not is_corrupt)
        elif isinstance(sample, Fault) and sample.kind in SKIPPED_ODOMETRY:
            self._shortfall.count(sample.source, is_usable=False)

    def _failed(self, error: Exception) -> None:
        expected = isinstance(error, OSError)
        text = str(error) if expected else f"the driver failed: {error!r}"
        if not expected and self._error is None:
            logger.error("the driver of %s failed", self.name, exc_info=error)
        self._error = text


def _slowness(streams: list[str], expected: float) -> str:
    names = " and ".join(streams)
    if not expected:
        return f"most of what comes as {names} is of no use. The counts under rejected say why"
    return (
        f"usable {names} comes far under the expected {expected:.3g} Hz. Check the cable and a "
        "camera's light, or set the rate that the device has"
    )


def _screened(sample: Sample) -> Sample:
    """The pipeline has no clock, and one stamp from the future would make all others late."""
    if not isinstance(sample, Sample):
        raise TypeError(f"read returned a {type(sample).__name__}, which is not a sample")
    now = time.monotonic()
    if sample.time > now + FUTURE_SECONDS and not isinstance(sample, Fault):
        source = "image" if isinstance(sample, Image) else stream_of(sample) or "pose_hint"
        return Fault(now, source, "future_stamp")
    pixels = sample.pixels if isinstance(sample, Image) else None
    if pixels is not None and (pixels.dtype != np.uint8 or pixels.ndim != 2 or not pixels.size):
        return Fault(now, "image", "not_grey")
    if isinstance(sample, Imu):
        parts = [part for part in (sample.rates, sample.accelerations) if part is not None]
        if sample.rates is None or any(np.shape(part) != (3,) for part in parts):
            return Fault(now, "imu", "not_three_axes")
        # A driver may give arrays, or single precision. The pipeline must get what the log holds.
        rates, *felt = ((float(x), float(y), float(z)) for x, y, z in parts)
        return Imu(sample.time, rates, *felt)
    return sample
