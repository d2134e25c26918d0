"""What is wrong now: each thing is logged once, and listed on /diagnostics while it lasts."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import dataclass
from typing import Callable, Hashable

from robot_runtime_ros.middleware import Level, message_class
from robot_runtime_ros.parameters import PARAMETERS


class UnusableError(Exception):
    """A message is of no use. The text follows its topic's name, and ends with the cure."""


@dataclass
class _Problem:
    text: str
    first_seen: float
    last_seen: float
    told: bool = False


class Problems:
    """A problem is reported again and again while it lasts. Any thread may do that."""

    def __init__(
        self, log: Callable[[Level, str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._log, self._clock = log, clock
        self._lock = threading.Lock()
        self._problems: dict[Hashable, _Problem] = {}

    def report(self, key: Hashable, text: str, patient: bool = False) -> bool:
        """Whether it has been told. A `patient` one is told only when it has lasted a while."""
        with self._lock:
            now = self._clock()
            problem = self._problems.setdefault(key, _Problem(text, now, now))
            if now - problem.last_seen > PARAMETERS.unbroken_s:
                problem.first_seen = now
            problem.last_seen = now
            due = not patient or now - problem.first_seen >= PARAMETERS.patience_s
            if due and not problem.told:
                problem.text, problem.told = text, True
                self._log("warning", text)
            return problem.told

    def withdraw(self, key: Hashable) -> None:
        """A patient problem did not last."""
        with self._lock:
            if key in self._problems and not self._problems[key].told:
                del self._problems[key]

    def report_for_good(self, text: str) -> None:
        """Only a restart of the node cures this one."""
        self.report(text, text)
        self._problems[text].last_seen = math.inf

    def current(self) -> list[str]:
        """Also forgets those that are over."""
        with self._lock:
            for key, problem in list(self._problems.items()):
                if self._clock() - problem.last_seen > PARAMETERS.forget_s:
                    del self._problems[key]
                    if problem.told:
                        self._log("info", f"no longer so: {problem.text.partition('. ')[0]}")
            return [problem.text for problem in self._problems.values() if problem.told]

    def is_installed(self, kind: str, topic: str) -> bool:
        """Whether the package of this kind of message is. If not, that is reported."""
        try:
            message_class(kind)
        except ImportError:
            package = kind.partition("/")[0]
            self.report_for_good(
                f"{topic} is off, because the package {package} is missing. Install it, and start "
                "the node again."
            )
            return False
        return True
