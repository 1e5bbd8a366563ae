"""When jumps and switches of regime happen."""

from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.jumps import Jump
from qpinn.portfolio.market import State
from qpinn.portfolio.regimes import Regimes
from qpinn.portfolio.specification import REGIME

# The cap on the expected number of events in one step. A step that expects more is inaccurate anyway.
_MOST_A_STEP = 30


class Arrivals:
    """Draws the events of Poisson processes with varying intensities, by a random time change.

    An event happens whenever its integrated intensity passes the next point of a unit-rate Poisson process. The seed
    fixes those points, so runs with different steps have nearly the same events.
    """

    def __init__(self, kinds: int, count: int, seed: Sequence[int]) -> None:
        self._rng = np.random.default_rng(seed)
        self._gaps = self._rng.exponential(size=(1, count, kinds))
        self._passed, self._wait = np.zeros((count, kinds), int), self._gaps[0].copy()

    def step(self, expected: Array) -> Array:
        """The number of events (paths, kinds) in the next step, given the `expected` number of each."""
        self._wait -= np.nan_to_num(expected).clip(0, _MOST_A_STEP)
        before = self._passed.copy()
        while (due := np.nonzero(self._wait < 0))[0].size:
            self._passed[due] += 1
            if self._passed.max() == len(self._gaps):
                self._gaps = np.concatenate([self._gaps, self._rng.exponential(size=self._gaps.shape)])
            self._wait[due] += self._gaps[self._passed[due], *due]
        return self._passed - before


def after_jumps(jumps: Sequence[Jump], state: State, counts: Array) -> dict[str, Array]:
    """The state with its factors updated for `counts` (paths, jumps) jumps of each kind."""
    state = dict(state)
    for jump, own in zip(jumps, counts.T, strict=True):
        for done in range(own.max() * bool(jump.factors_after)):
            state |= {name: np.where(own > done, after, state[name]) for name, after in jump.after(state).items()}
    return state


def after_switches(regimes: Regimes, state: State, counts: Array) -> dict[str, Array]:
    """The state with its regime updated. At most one switch counts, as a second would have had other rates."""
    return {**state, REGIME: regimes.after(counts.any(axis=1) * (1 + counts.argmax(axis=1)), state[REGIME])}
