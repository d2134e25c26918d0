"""What a slow computer gets: the daemon, held to a share of one core."""

import contextlib
import os
import signal
import threading
import time

import numpy as np
from harness import heading, row

from benchmark_parts.daemon import ExitedError, at_full_rate, running
from robot_runtime.recording.scoring import position_error

SHARES = None, 1 / 5, 1 / 8
PERIOD, POLL = 0.1, 0.002  # seconds; the first is that of a control group's CPU quota


@contextlib.contextmanager
def held_to(daemon, share):
    """Stop it whenever it has used its quota, as a control group would, but without root."""
    done = threading.Event()

    def throttle():
        with contextlib.suppress(OSError):  # it has ended
            allowed = daemon.cpu_seconds()
            while not done.is_set():
                end = time.monotonic() + PERIOD
                allowed = min(allowed, daemon.cpu_seconds()) + share * PERIOD
                while time.monotonic() < end and daemon.cpu_seconds() < allowed:
                    time.sleep(POLL)
                if time.monotonic() < end:
                    os.kill(daemon.pid, signal.SIGSTOP)
                    time.sleep(max(end - time.monotonic(), 0))
                    os.kill(daemon.pid, signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def frames_until_the_end(daemon):
    """Rows of time, x, y and the time of arrival."""
    rows = []
    try:
        while True:
            if not (pose := daemon.next())["predicted"]:
                rows.append((pose["time"], *pose["position"][:2], time.monotonic()))
    except ExitedError as exited:
        if exited.args[0]:
            raise
    return np.array(rows)


def slow(sources):
    """The drive is played at 30 frames a second, so a dropped frame costs more than on a robot."""
    recording, truth = sources.path("house-field"), sources.drive("house-field").truth
    played, stamps = at_full_rate(recording)
    heading(
        f"{sources.label('house-field')}, 30 Hz: share of a core", "Dropped", "Most in a row",
        "Seconds", "Error, m",
    )  # fmt: skip
    for number, share in enumerate(SHARES):
        with running(sources.scratch / f"slow{number}", recording, played) as daemon:
            daemon.next()
            with held_to(daemon, share) if share else contextlib.nullcontext():
                rows = frames_until_the_end(daemon)
        kept = np.abs(rows[:, :1] - stamps).argmin(axis=1)
        row(
            f"{share:.0%}" if share else "All",
            f"{daemon.last['health']['dropped_frames'] / len(stamps):.0%}", np.diff(kept).max() - 1,
            f"{np.ptp(rows[:, 3]):.0f}", f"{position_error(rows[:, :3], truth):.3f}",
        )  # fmt: skip
