"""Shows that a long job is getting on."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

REDRAW_SECONDS = 0.2  # on a terminal
LINE_SECONDS = 10.0  # elsewhere


@contextlib.contextmanager
def progress(label: str, done: Callable[[], float] | None = None) -> Iterator[None]:
    """`done` gives the share of the job so far, if that is known.

    A terminal gets one line that is redrawn and then cleared. Anything else gets a line now and
    then on standard output, which leaves standard error to what is wrong.
    """
    terminal, finished, start = sys.stderr.isatty(), threading.Event(), time.monotonic()

    def show() -> None:
        while not finished.wait(REDRAW_SECONDS if terminal else LINE_SECONDS):
            spent, share = time.monotonic() - start, done() if done else 0.0
            left = f"{share:.0%}, about {spent * (1 - share) / share:.0f} s to go" if share else ""
            text = f"{label}: {left or f'{spent:.0f} s'}"
            with contextlib.suppress(OSError):  # the job matters more than who watches it
                if terminal:
                    print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
                else:
                    print(text, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
