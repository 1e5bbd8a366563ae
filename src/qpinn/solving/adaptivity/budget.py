"""The time that a solve may take, and the flag that cancels it."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from qpinn.solution.diagnostics import Reason


class ExhaustedError(Exception):
    """The time, work or memory allowed has run out."""

    def __init__(self, reason: Reason = Reason.TOO_LARGE) -> None:
        self.reason = reason


class Budget:
    """A deadline and a cancellation flag, which every loop of a solve checks.

    Setting `cancel`, from any thread, ends the solve just as the deadline does.
    """

    def __init__(self, seconds: float | None = None, cancel: threading.Event | None = None) -> None:
        self._deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        self._cancel = threading.Event() if cancel is None else cancel

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def is_cancelled(self) -> bool:
        return self._cancel.is_set()

    def reason_to_stop(self, reserve: float = 0.0) -> Reason | None:
        """Why the solve must stop, or None if it is not cancelled and more than `reserve` seconds are left."""
        if self.is_cancelled:
            return Reason.CANCELLED
        return None if self.seconds_left > reserve else Reason.TIME_LIMIT

    def has_time(self, reserve: float = 0.0) -> bool:
        """Whether there is time for work that takes `reserve` seconds.

        If not, the remaining time is given up, so that the solve reports the time limit as its reason for stopping.
        """
        if self.reason_to_stop(reserve):
            self._deadline = -math.inf
        return self._deadline > -math.inf

    def check(self, reserve: float = 0.0) -> None:
        """Raise `ExhaustedError` if the solve must stop. It is for loops that have no partial result to return."""
        if reason := self.reason_to_stop(reserve):
            raise ExhaustedError(reason)

    def share(self, fraction: float) -> "Budget":
        """A budget with this fraction of the remaining time, for a stage that must leave time for later ones."""
        return Budget(fraction * self.seconds_left, self._cancel)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within this context, a first Ctrl-C cancels the solve, and a second raises `KeyboardInterrupt` as usual."""
        usual = signal.default_int_handler
        if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not usual:
            yield
            return

        def stop_soon(*_: object) -> None:
            self._cancel.set()
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, stop_soon)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
