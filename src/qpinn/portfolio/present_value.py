"""The present value of a flow whose size and discount rate are formulas in time."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted
from qpinn.formulas.breakpoints import switches
from qpinn.formulas.expressions import Node, add, evaluate, multiply, names_in
from qpinn.portfolio.calendar import FOREVER, Calendar
from qpinn.portfolio.market import State, column, columns
from qpinn.portfolio.regimes import Regimes
from qpinn.portfolio.specification import REGIME

_NODES = 16
_MOST_PANELS = 4096
_NUMBERS_AT_ONCE = 1_000_000


@cache
def _rule() -> tuple[Array, Array, Array]:
    """Gauss's nodes and weights on [0, 1], and the matrix that integrates from 0 to each node."""
    nodes, weights = legendre.leggauss(_NODES)
    integrals = legendre.legval(nodes, legendre.legint(np.linalg.inv(legendre.legvander(nodes, _NODES - 1)), lbnd=-1))
    return (nodes + 1) / 2, weights / 2, integrals / 2


class PresentValue:
    """The present value of `flow` until the `horizon`, plus `final` at the horizon, discounted at `rate`.

    It is computed by composite Gauss quadrature, on panels that are halved until it is exact to rounding, or nearly.
    """

    def __init__(self, rate: Node, flow: Node, final: Node, horizon: Node, survey: State, key: str) -> None:
        self._rate, self._flow, self._final, self._horizon = rate, flow, final, horizon
        if horizon == FOREVER:
            return
        self._dates = Calendar.of_switches(switches(self._formulas()), horizon, survey).dates
        self._names = sorted(set().union(*map(names_in, (*self._formulas(), horizon))) - {"t"})
        sets = self._distinct({name: values[:8] for name, values in survey.items()})[0]
        self._splits, change = max(64 // (1 + len(self._dates)), 1), np.inf
        self._known = self._at_edges(sets)
        while self._splits * (1 + len(self._dates)) < _MOST_PANELS:
            self._splits *= 2
            finer = self._at_edges(sets)
            change = np.max(np.abs(finer[1][:, ::2] - self._known[1]) / (finer[1].max(axis=1, keepdims=True) + 1e-300))
            if change < 1e-13:
                self._splits //= 2
                break
            self._known = finer
        if not change < 1e-9:
            raise InputError(f"{key}: it is too large, or changes too abruptly, to be summed over time. Smooth it.")

    def _formulas(self) -> list[Node]:
        return [self._rate, self._flow, self._final]

    def _at_horizon(self, sets: State) -> Array:
        return column(self._final, sets)[:, None]

    def _distinct(self, state: State) -> tuple[State, Array]:
        """The distinct sets of parameters among the states, and the index of each state's set."""
        if not self._names:
            return {"t": np.zeros(1)}, np.zeros(len(state["t"]), int)
        sets, places = np.unique(np.column_stack([state[name] for name in self._names]), axis=0, return_inverse=True)
        return dict(zip(self._names, sets.T, strict=True)), places.ravel()

    def _over(self, sets: State, start: Array, length: Array) -> tuple[Array, Array]:
        """The present value of the flow within each interval (..., regimes), and the discount factors across it (...,
        regimes, regimes). The intervals (sets, count) have this `length`, and begin `start` years before the horizon.
        """
        _, weights, integrals = _rule()
        rate, flow = self._at_nodes([self._rate, self._flow], sets, start, length)
        with np.errstate(all="ignore"):
            own = (flow * np.exp(-length[..., None] * (rate @ integrals))) @ weights * length
            return own[..., None], np.exp(-length * (rate @ weights))[..., None, None]

    def _at_nodes(self, formulas: list[Node], sets: State, start: Array, length: Array) -> list[Array]:
        times = (column(self._horizon, sets)[:, None] - start)[..., None] + length[..., None] * _rule()[0]
        state = {name: values[:, None, None] for name, values in sets.items()} | {"t": times}
        return [np.broadcast_to(evaluate(each, state), times.shape) for each in formulas]

    def _at_edges(self, sets: State) -> tuple[Array, Array]:
        """The years that remain at the panels' edges (sets, edges), and the values there (sets, edges, regimes)."""
        horizon = column(self._horizon, sets)
        dates = np.sort(np.array([horizon - column(d, sets) for d in (0.0, *self._dates)]).clip(0, horizon), axis=0)
        lengths = np.repeat(np.diff(dates, axis=0, prepend=0), self._splits, axis=0).T / self._splits
        edges = np.cumulative_sum(lengths, axis=1, include_initial=True)
        values = [self._at_horizon(sets)]
        for own, factor in zip(*(each.swapaxes(0, 1) for each in self._over(sets, edges[:, 1:], lengths)), strict=True):
            values.append(own + (factor * values[-1][:, None]).sum(axis=2))
        return edges, np.stack(values, axis=1)

    def __call__(self, state: State, remaining: Array) -> Array:
        if self._horizon == FOREVER:
            return column(self._flow, state) / column(self._rate, state)
        return self._in_each_regime(state, remaining)[:, 0]

    def _in_each_regime(self, state: State, remaining: Array) -> Array:
        if not self._names and len(remaining) > 1 and (remaining == remaining[0]).all():
            return self._in_each_regime({"t": state["t"][:1]}, remaining[:1]).repeat(len(remaining), axis=0)
        _, count, regimes = self._known[1].shape
        result, step = np.empty((len(remaining), regimes)), max(_NUMBERS_AT_ONCE // (count * regimes**2), 1)
        for rows in (slice(start, start + step) for start in range(0, len(remaining), step)):
            sets, places = self._distinct({name: state[name][rows] for name in ("t", *self._names)})
            edges, values = self._at_edges(sets) if self._names else self._known
            # On a grid, many states share the same few times, so each distinct time is computed once.
            pairs, back = np.unique(places + 1j * remaining[rows], return_inverse=True)
            places, years = pairs.real.astype(int), pairs.imag[:, None]
            panels = (edges[places, 1:-1] <= years).sum(axis=1)
            own = {name: each[places] for name, each in sets.items()}
            since, factor = self._over(own, years, years - edges[places, panels, None])
            result[rows] = (since[:, 0] + (factor[:, 0] * values[places, panels, None]).sum(axis=2))[back]
        return result


class SwitchingValue(PresentValue):
    """The expected present value, when the formulas differ between regimes.

    It solves v' = (rate - Q) v - flow, where Q is the generator of the regimes' Markov chain.
    """

    def __init__(
        self, rate: Node, flow: Node, final: Node, horizon: Node, survey: State, key: str, regimes: Regimes
    ) -> None:
        if factors := set().union(*map(names_in, regimes.formulas.values())) & set(regimes.factors):
            raise InputError(
                f"regimes: a rate of switching depends on {quoted(min(factors))}, so the investor's discount, "
                "mortality and bequest must be the same in all. Change one of the two."
            )
        self._count = len(regimes.names)
        rates, self._flows, self._finals = map(regimes.by_regime, (rate, flow, final))
        self._matrix = [
            add(rates[old], *row) if old == new else multiply(-1.0, each)
            for old, row in enumerate(regimes.rates)
            for new, each in enumerate(row)
        ]
        super().__init__(rate, flow, final, horizon, survey, key)

    def _formulas(self) -> list[Node]:
        return [*self._matrix, *self._flows, *self._finals]

    def _at_horizon(self, sets: State) -> Array:
        return columns(self._finals, sets)

    def _over(self, sets: State, start: Array, length: Array) -> tuple[Array, Array]:
        """As in `PresentValue`, by collocation at the Gauss nodes, backwards from the end of each interval."""
        (_, weights, integrals), count = _rule(), self._count
        found = np.stack(self._at_nodes([*self._matrix, *self._flows], sets, start, length), axis=-1)
        found = found.reshape(-1, _NODES, count + 1, count) * length.reshape(-1, 1, 1, 1)
        matrix, flow, to_end = found[:, :, :-1], found[:, :, -1], weights - integrals.T
        system = np.einsum("ij,njab->niajb", to_end, matrix).reshape(len(found), _NODES * count, -1)
        # The right-hand sides give the solutions that end at each unit vector with no flow, and at zero with the flow.
        given = np.concatenate([np.broadcast_to(np.eye(count), matrix.shape), (to_end @ flow)[..., None]], axis=3)
        inner = np.linalg.solve(np.eye(_NODES * count) + system, given.reshape(len(found), -1, count + 1))
        lost = np.einsum("j,njab,njbc->nac", weights, matrix, inner.reshape(given.shape))
        own, factor = weights @ flow - lost[..., -1], np.eye(count) - lost[..., :-1]
        return own.reshape(*length.shape, count), factor.reshape(*length.shape, count, count)

    def __call__(self, state: State, remaining: Array) -> Array:
        if self._horizon == FOREVER:
            matrix = columns(self._matrix, state).reshape(-1, self._count, self._count)
            values = np.linalg.solve(matrix, columns(self._flows, state)[..., None])[..., 0]
        else:
            values = self._in_each_regime(state, remaining)
        return np.asarray(values[np.arange(len(values)), state[REGIME].astype(int)])
