"""The event loop: it owns the sockets, watches the threads, and never computes or waits."""

import asyncio
import logging
import time

import zmq
import zmq.asyncio

from robot_runtime.configuration.loader import as_table
from robot_runtime.configuration.schema import Configuration
from robot_runtime.pipelines.interface import Pipeline
from robot_runtime.recording.log_writer import LogWriter
from robot_runtime.service import control
from robot_runtime.service.access import Access, control_address
from robot_runtime.service.continuity import OdomFrame
from robot_runtime.service.estimator import Estimator
from robot_runtime.service.health import Health
from robot_runtime.service.recorder import Recorder, check_directory
from robot_runtime.service.sources import Sources
from robot_runtime.service.systemd import Notifier
from robot_runtime.service.threads import Worker
from robot_runtime.telemetry.codec import Body
from robot_runtime.telemetry.publisher import Publisher, publishing_socket

TICK_SECONDS = 0.1
JOIN_SECONDS = 0.5  # before a recording plays, for clients that were waiting to reconnect
# After a signal: the estimator's last step, then the log, then slow clients. Under five in all.
FINISH_SECONDS, CLOSE_SECONDS, LINGER_MS = 1.0, 3.0, 750
UNHURRIED_SECONDS = 60.0  # for either of the first two, when a recording has simply ended

logger = logging.getLogger(__name__)


class Daemon:
    """Making one checks the configuration; `run` does the rest."""

    def __init__(self, configuration: Configuration, origin: str) -> None:
        self._configuration = configuration
        self._access = Access(configuration)
        self._sources = Sources(configuration, origin)
        check_directory(configuration.log)
        self._health = Health(self._sources.problems)
        self._notifier = Notifier()
        self._odom = OdomFrame()
        self._phase: str | None = "starting"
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
            self._publisher = Publisher(telemetry, lambda *sent: self._recorder.add_output(*sent))
            self._begin_run(recording=True)
            jobs = self._publisher.welcome(), self._access.guard(), self._serve_control(commands)
            self._tasks = [asyncio.create_task(job) for job in jobs]
            try:
                await self._serve()
            finally:
                await self._shut_down()
                telemetry.close(LINGER_MS)
        finally:
            self._access.remove_socket_files()
            context.destroy(linger=0)

    def _bind(self, telemetry: zmq.asyncio.Socket, commands: zmq.asyncio.Socket) -> None:
        configuration, address = self._configuration, control_address(self._configuration)
        self._access.bind_both(telemetry, commands)
        for warning in self._access.warnings:
            logger.warning("%s", warning)
        logger.info("telemetry on %s, control on %s", configuration.telemetry.bind, address)

    def _begin_run(self, recording: bool) -> None:
        """A run is one pipeline and its log, so that a log always replays from a fresh start."""
        loop, configuration = asyncio.get_running_loop(), self._configuration

        def publish(topic: str, body: Body) -> None:
            loop.call_soon_threadsafe(self._publisher.publish, topic, body)

        writer = LogWriter(configuration.log, as_table(configuration), self._sources.mask)
        self._recorder = Recorder(writer, recording)
        self._estimator = Estimator(
            self._build, self._sources.inbox, self._odom, self._recorder.add_input, publish
        )

    def _build(self) -> Pipeline:
        # Even importing numba is slow, so it belongs on the estimator's thread.
        from robot_runtime.service.compiler import build

        return build(self._configuration, self._sources.mask)

    async def _serve(self) -> None:
        earliest = time.monotonic() + (JOIN_SECONDS if self._sources.recording else 0.0)
        while self._stopped_at is None and not self._sources.exhausted():
            finished = not self._estimator.worker.is_alive()
            self._raise_failures()
            if self._phase is None:
                self._notifier.ping(self._estimator.progress)
            elif self._estimator.ready.is_set() and time.monotonic() >= earliest:
                self._sources.start(lambda: self._recorder.crowded())
                self._phase = None
                self._notifier.send("READY=1")
                logger.info("ready: %s, logging to %s", self._configuration.pipeline, self._run())
            else:
                self._notifier.still_starting()
            if self._resetting and finished:
                await self._end_run()
                self._begin_run(self._recorder.enabled)
                self._resetting = False
            report = self._report()
            if self._health.is_news(report, self._notifier.status):
                self._publisher.publish("health", report)
            await asyncio.sleep(TICK_SECONDS)

    def _raise_failures(self) -> None:
        self._sources.supervise()
        for worker in (self._estimator.worker, self._recorder.worker):
            if worker.error:
                raise worker.error
        for task in self._tasks:
            if task.done():
                task.result()

    async def _end_run(self) -> None:
        await asyncio.sleep(
            0
        )  # the estimator's last poses wait on the loop, and belong to this log
        worker = self._estimator.worker
        self._recorder.close(complete=not worker.is_alive() and not worker.error)
        self._closing = [each for each in self._closing if each.is_alive()]
        self._closing.append(self._recorder.worker)

    async def _shut_down(self) -> None:
        self._phase = "stopping"
        self._notifier.send("STOPPING=1")
        devices = self._sources.stop()
        self._estimator.finish()
        if self._estimator.ready.is_set():
            await self._wait_for([self._estimator.worker], FINISH_SECONDS)
        await asyncio.sleep(0)
        for task in self._tasks:
            task.cancel()
        self._publisher.publish("health", self._report())
        await self._end_run()
        run = self._run()
        if not await self._wait_for(self._closing, CLOSE_SECONDS):
            logger.warning("the disk is too slow to close the log; what it took still replays")
        self.stop()
        await self._wait_for(devices, FINISH_SECONDS)
        logger.info("stopped after %d frames; the log is %s", self._estimator.status.frames, run)
        if self._estimator.worker.error:
            raise self._estimator.worker.error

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
        return str(self._recorder.status()["run"] or "not written yet")

    def _report(self) -> Body:
        estimator, sources = self._estimator, self._sources
        played = estimator.pose.time if estimator.pose else 0.0
        report = self._health.report(
            self._phase, estimator, sources.status(), self._recorder.status(), sources.inbox.dropped
        )
        now = played if sources.recording else time.monotonic()
        return {"time": now, **report, "refused_clients": self._access.refused}

    async def _serve_control(self, socket: zmq.asyncio.Socket) -> None:
        async def status() -> Body:
            return {"health": self._report()}

        async def start_recording() -> Body:
            self._recorder.enable(True)
            logger.info("recording started by ctl")
            return await status()

        async def stop_recording() -> Body:
            self._recorder.enable(False)
            logger.info("recording stopped by ctl")
            return await status()

        async def keep() -> Body:
            try:
                await asyncio.wrap_future(self._recorder.keep())
            except OSError as error:
                raise control.RefusalError(f"cannot mark the run: {error}") from error
            logger.info("ctl keeps %s", self._run())
            return await status()

        async def reset() -> Body:
            if self._phase is not None:
                raise control.RefusalError(f"the daemon is {self._phase}: try again")
            logger.info("reset by ctl: a new map and a new run begin")
            self._resetting = True
            self._estimator.finish()
            while self._resetting or not self._estimator.ready.is_set():
                await asyncio.sleep(0.01)
            return await status()

        commands = status, start_recording, stop_recording, keep, reset
        await control.serve(socket, {each.__name__.replace("_", "-"): each for each in commands})
