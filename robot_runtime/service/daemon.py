"""The event loop: it answers clients, watches the threads, and never computes or waits."""

import asyncio
import contextlib
import gc
import logging
import time
from typing import TYPE_CHECKING

import zmq
import zmq.asyncio

from robot_runtime.configuration.loader import as_table
from robot_runtime.configuration.schema import Configuration
from robot_runtime.errors import InputError
from robot_runtime.messages import PoseHint
from robot_runtime.recording.log.retention import service_state
from robot_runtime.recording.log.writer import LogWriter
from robot_runtime.service import control, memory
from robot_runtime.service.access import Access, control_address
from robot_runtime.service.commands import commands_for
from robot_runtime.service.continuity import OdomFrame
from robot_runtime.service.debug_publisher import DebugPublisher
from robot_runtime.service.estimator import Estimator
from robot_runtime.service.health import Health
from robot_runtime.service.map_saver import MapSaver
from robot_runtime.service.recorder import Recorder, check_directory
from robot_runtime.service.sources import Sources
from robot_runtime.service.systemd import Notifier
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body
from robot_runtime.telemetry.pacing import MapPacing
from robot_runtime.telemetry.publisher import Publisher, publishing_socket
from robot_runtime.telemetry.text import describe_event

if TYPE_CHECKING:  # importing it compiles kernels
    from robot_runtime.pipelines.pipeline import Pipeline

TICK_SECONDS = 0.125
REPORT_SECONDS = 0.2  # every second tick: a report costs several times the rest of one
TRIM_SECONDS = 10.0
JOIN_SECONDS = 0.5  # before a recording plays, for clients that were waiting to reconnect
# Deadlines from a signal: the estimator's last step, the map, the log. Then slow clients have a
# moment. Under five seconds in all.
FINISH_SECONDS, SAVE_SECONDS, CLOSE_SECONDS, LINGER_MS = 1.0, 2.5, 3.0, 750
SNAPSHOT_SECONDS = 1.75  # in place of the first, when the estimator must hand its map over too
UNHURRIED_SECONDS = 60.0  # for each of the deadlines, when a recording has simply ended

logger = logging.getLogger(__name__)


class Daemon:
    """The service. The constructor checks the configuration, and `run` does the rest."""

    def __init__(self, configuration: Configuration, origin: str) -> None:
        self._configuration = configuration
        self._access = Access(configuration)
        self._sources = Sources(configuration, origin, service_state())
        self._starting_map = self._sources.starting_map
        check_directory(configuration.log)
        self._health = Health(self._sources.problems)
        self._notifier = Notifier()
        self._odom = OdomFrame()
        self.phase: str | None = "starting"
        self._stopped_at: float | None = None
        self._resetting = False
        self._tasks: list[asyncio.Task[None]] = []
        self._closing: list[Worker] = []

    def stop(self) -> None:
        """Ask for a clean end. Safe in a signal handler and from any thread."""
        self._stopped_at = self._stopped_at or time.monotonic()

    async def run(self) -> None:
        """Serve until `stop`, or until a recording ends."""
        context = zmq.asyncio.Context()
        try:
            telemetry, commands = publishing_socket(context), context.socket(zmq.ROUTER)
            commands.rcvhwm = commands.sndhwm = 8
            self._bind(telemetry, commands)
            kept, is_damaged = self._sources.kept_map, self._sources.map_is_damaged
            self.saver = MapSaver(self._configuration, kept, self._starting_map, is_damaged)
            self._start_publishing(telemetry)
            self._begin_run(recording=True)
            answers = control.serve(commands, commands_for(self))
            jobs = self._publisher.welcome(), self._access.guard(), answers
            self._tasks = [asyncio.create_task(job) for job in jobs]
            try:
                await self._serve()
            finally:
                try:
                    await self._shut_down()
                finally:
                    self._publisher.close(LINGER_MS)
        finally:
            self._access.remove_socket_files()
            context.destroy(linger=0)

    def _bind(self, telemetry: zmq.asyncio.Socket, commands: zmq.asyncio.Socket) -> None:
        configuration, address = self._configuration, control_address(self._configuration)
        self._access.bind_both(telemetry, commands)
        for warning in self._access.warnings:
            logger.warning("%s", warning)
        logger.info("telemetry on %s, control on %s", configuration.telemetry.bind, address)

    def _start_publishing(self, socket: zmq.asyncio.Socket) -> None:
        self._loop = asyncio.get_running_loop()
        pacing = MapPacing(self._configuration.telemetry.max_kb_per_s)
        self._publisher = Publisher(socket, pacing, lambda *sent: self.recorder.add_output(*sent))
        self._debug_publisher = DebugPublisher(self._publisher.subscriptions.wants, self._publish)

    def _begin_run(self, recording: bool) -> None:
        """A run is one pipeline and its log, so that a log always replays from a fresh start."""
        configuration = self._configuration
        start, mask = self._starting_map, self._sources.mask
        if start:
            logger.info("starting from %s, with %d landmarks", start.path, start.landmarks)
        content = start.content if start else None
        writer = LogWriter(configuration.log, as_table(configuration), mask, content)
        self.recorder = Recorder(writer, recording)
        self.estimator = Estimator(
            self._build,
            self._sources.inbox,
            self._odom,
            self.saver,
            self._publisher.pacing,
            self._debug_publisher,
            self.recorder.add_input,
            self._publish,
        )

    def _publish(self, topic: str, body: Body) -> None:
        """From any thread."""
        self._publisher.publish(topic, body)
        if topic == "event":  # a full pipe to the journal must not hold up the estimator
            with contextlib.suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(logger.info, "%s", describe_event(body))

    def _build(self) -> "Pipeline":
        # Even importing numba is slow, so it belongs on the estimator's thread.
        from robot_runtime.service.compiler.building import build

        scans = any("scan" in plan.provides for plan in self._sources.plans)
        return build(
            self._configuration, self._sources.mask, self._starting_map, self.saver.replaced, scans
        )

    async def _serve(self) -> None:
        earliest = time.monotonic() + (JOIN_SECONDS if self._sources.recording else 0.0)
        report_due = trim_due = 0.0
        while self._stopped_at is None and not self._sources.exhausted():
            finished = not self.estimator.worker.is_alive()
            self._raise_failures()
            if self.phase is None:
                self._notifier.ping(self.estimator.progress)
            elif self.estimator.ready.is_set() and time.monotonic() >= earliest:
                gc.freeze()  # or a full collection of all that was imported would hold up a pose
                self._sources.start(lambda: self.recorder.crowded())
                self.phase, report_due = None, 0.0
                self._notifier.send("READY=1")
                logger.info("ready: %s, logging to %s", self._configuration.pipeline, self._run())
            else:
                self._notifier.still_starting()
            if self._resetting and finished:
                self._end_run()
                if not self._configuration.map.frozen:
                    self._starting_map = None
                    self.saver.begin_anew()
                self._begin_run(self.recorder.enabled)
                self._resetting = False
            if time.monotonic() >= report_due:
                report, report_due = self.report(), time.monotonic() + REPORT_SECONDS
                if self._health.is_news(report, self._notifier.status):
                    self._publisher.publish("health", report)
            if self.phase is None and time.monotonic() >= trim_due:
                memory.release_free_heap()
                trim_due = time.monotonic() + TRIM_SECONDS
            await asyncio.sleep(TICK_SECONDS)

    def _raise_failures(self) -> None:
        self._sources.supervise()
        for worker in (self.estimator.worker, self.recorder.worker, self.saver.worker):
            if worker.error:
                raise worker.error
        for task in self._tasks:
            if task.done():
                task.result()

    def _end_run(self) -> None:
        worker = self.estimator.worker
        self.recorder.close(complete=not worker.is_alive() and not worker.error)
        self._closing = [each for each in self._closing if each.is_alive()]
        self._closing.append(self.recorder.worker)

    async def _shut_down(self) -> None:
        self.phase = "stopping"
        self._notifier.send("STOPPING=1")
        devices = self._sources.stop()
        self.estimator.finish()
        if self.estimator.ready.is_set():
            patience = SNAPSHOT_SECONDS if self.saver.enabled else FINISH_SECONDS
            await self._wait_for([self.estimator.worker], patience)
        elif isinstance(self.estimator.worker.error, InputError):
            # systemd retries for ever, and each try's copy of the map would push out a real run.
            self.recorder.discard()
        await self._close_map()
        await asyncio.sleep(0)
        for task in self._tasks:
            task.cancel()
        self._publisher.publish("health", self.report())
        self._end_run()
        run = self._run()
        if not await self._wait_for(self._closing, CLOSE_SECONDS):
            logger.warning("the disk is too slow to close the log; what it took still replays")
        self.stop()
        await self._wait_for(devices, FINISH_SECONDS)
        error = self.estimator.worker.error
        if self.estimator.ready.is_set() or not error:
            logger.info("stopped after %d frames; the log is %s", self.estimator.status.frames, run)
        if error:
            raise error

    async def _close_map(self) -> None:
        estimator = self.estimator
        withheld = self.saver.enabled and estimator.ready.is_set() and not estimator.left_its_map
        self.saver.close()
        if not await self._wait_for([self.saver.worker], SAVE_SECONDS):
            logger.warning("the disk is too slow to save the map; its file holds the last save")
        elif detail := self.saver.status()["detail"]:
            logger.warning("the map is not saved: %s", detail)
        elif withheld:
            logger.warning("the estimator gave no map to save; its file holds the last save")

    async def _wait_for(self, workers: list[Worker], after_stop: float) -> bool:
        started = time.monotonic()
        while any(worker.is_alive() for worker in workers):
            stopped = self._stopped_at
            if time.monotonic() > (
                stopped + after_stop if stopped else started + UNHURRIED_SECONDS
            ):
                return False
            await asyncio.sleep(0.01)
        return True

    def _run(self) -> str:
        return str(self.recorder.status()["run"] or "not written yet")

    def now(self) -> float:
        """On the clock of the samples."""
        if not self._sources.recording:
            return time.monotonic()
        return self.estimator.pose.time if self.estimator.pose else 0.0

    def add_hint(self, hint: PoseHint) -> None:
        """It queues with the devices' samples, so the log has it where the pipeline took it."""
        self._sources.inbox.put(hint)

    def report(self) -> Body:
        estimator, sources = self.estimator, self._sources
        files = {"recording": self.recorder.status(), "map": self.saver.status()}
        dropped = sources.inbox.dropped
        report = self._health.report(
            self.phase, estimator, sources.status(), files, dropped, self.saver.problems
        )
        return {
            "time": self.now(),
            **report,
            "refused_clients": self._access.refused,
            "pipeline": self._configuration.pipeline,
            "previews": self._debug_publisher.status(),
        }

    async def begin_again(self) -> None:
        """End this run and begin the next, on a new map unless the map is frozen."""
        self._resetting = True
        self.estimator.finish()
        while self._resetting or not self.estimator.ready.is_set():
            await asyncio.sleep(0.01)
