"""Threads that the daemon can watch, and can leave behind if they hang."""

import threading
from collections.abc import Callable


class Worker(threading.Thread):
    """A thread that starts at once, and keeps the exception that ended it."""

    def __init__(self, name: str, work: Callable[[], None]) -> None:
        super().__init__(name=name, daemon=True)
        self.error: Exception | None = None
        self._work = work
        self.start()

    def run(self) -> None:
        try:
            self._work()
        except Exception as error:
            self.error = error
        finally:
            del self._work  # frees the owner, and a pipeline with it, without the collector
