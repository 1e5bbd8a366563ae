"""Step size control, for any method of stepping in time."""

import math

NEAR_A_DATE = 1e-12
SETTLED_BY = 1e4
"""The time at which a march towards a steady state stops waiting for it."""
ON_THE_WAY = 1e-3
"""The local error allowed in a step towards a steady state. It is loose, as the transient is followed only in order to
end on the stable solution."""
# The shortest step before a march breaks down, as a fraction of the time already marched.
_SHORTEST_STEP = 1e-10


def just_before(end: float, length: float) -> float:
    """The time, just before `end`, at which a step of this `length` evaluates coefficients that may jump at `end`."""
    return end - min(NEAR_A_DATE, length / 1000)


class StepSizeController:
    """Chooses step lengths from 0 to the last of `stops`, for a local error proportional to length ** `order`.

    A step ends exactly on each stop. This is the elementary controller of Hairer, Norsett and Wanner, Solving Ordinary
    Differential Equations I, II.4.
    """

    def __init__(self, length: float, stops: list[float], order: int) -> None:
        self._length, self._stops, self._order = length, list(stops), order
        self.now, self._growth, self._count, self.is_at_stop = 0.0, 5.0, 0, True

    @property
    def is_running(self) -> bool:
        """Whether stops remain, and the steps are still long enough to reach them."""
        return bool(self._stops) and self._length >= _SHORTEST_STEP * (self.now + 1e-6)

    def propose(self, longest: float = math.inf) -> float:
        """The length of the next step. It divides the time to the next stop equally, so that no tiny step is left."""
        self._count = math.ceil((self._stops[0] - self.now) / min(self._length, longest) - 0.1) or 1
        self._length, self.is_at_stop = (self._stops[0] - self.now) / self._count, False
        return self._length

    def fail(self) -> None:
        """Shorten the step, because its equations could not be solved."""
        self._length, self._growth = self._length / (4 if self.now else 30), 1.0

    def accept(self, error: float, allowed: float) -> bool:
        """Whether the step is accepted. Advances the time if so, and in either case sets the next step's length."""
        if is_taken := error <= allowed:
            self.is_at_stop = self._count == 1
            self.now = self._stops.pop(0) if self.is_at_stop else self.now + self._length
        # A second rejection in a row shows that the error does not fall at the method's order, so shrink faster.
        most = self._growth if is_taken else 0.3 if self._growth < 2 else 1
        self._length *= min(max(0.85 * (allowed / (error + 1e-300)) ** (1 / self._order), 0.1), most)
        self._growth = 5.0 if is_taken else 1.5
        return is_taken
