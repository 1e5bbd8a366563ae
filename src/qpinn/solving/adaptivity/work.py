"""Count a method's work. The limit is a count rather than a time, so that a seed fixes the result on any machine."""

import time

from qpinn.solution.diagnostics import Step
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.search import Search

MOST_WORK = 3e9
"""The default limit on work, in numbers computed on grids. It takes about a minute and a half."""

SECONDS_BETWEEN_NOTES = 0.5


class Work:
    """A counter of work, with the limit `most` in the method's own unit.

    `reserve` is the number of seconds to keep back for turning the method's result into a model.
    """

    def __init__(self, search: Search, most: float | None = None) -> None:
        self._search, self.most, self._noted = search, MOST_WORK if most is None else most, time.monotonic()
        self.spent = self.reserve = self._share = self._began = 0.0

    def begin(self, share: float) -> None:
        """Start timing a solve. Turning its result into a model is expected to take `share` of that time again."""
        self._share, self._began = share, time.monotonic()

    @property
    def left(self) -> float:
        return self.most - self.spent

    def spend(self, amount: float = 0.0) -> None:
        """Count this much work. Raises `ExhaustedError` once the work or the time has run out."""
        self.spent += amount
        self.reserve = max(self.reserve, self._share * (time.monotonic() - self._began))
        self._search.budget.check(self.reserve)
        if self.spent > self.most:
            raise ExhaustedError

    def note(self, reached: float, size: int) -> None:
        """Report, at intervals, that the fraction `reached` of a march on `size` points is done."""
        if (now := time.monotonic()) > self._noted + SECONDS_BETWEEN_NOTES:
            self._noted = now
            self._search.tell(Step(f"march, {reached:.0%} done", size, None, None))
