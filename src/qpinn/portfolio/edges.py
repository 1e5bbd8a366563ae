"""How far each state can go before the market, or the utility, is no longer defined."""

from functools import partial

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.market import State, column
from qpinn.solving.truncation.edges import edge_from

_SURVEYED_STATES = 12
# If the range that log wealth can reach is wider than this, wealth is taken to reach zero.
_EXHAUSTED = 100


def factor_edges(dynamics: Dynamics) -> Array:
    """The lowest and highest value (2, factors) that each factor can take, or infinity where there is no edge."""
    survey, edges = dynamics.survey(_SURVEYED_STATES), np.empty((2, len(dynamics.factor_axes)))
    for j, axis in enumerate(dynamics.factor_axes):
        for place, (start, side) in enumerate([(axis.low, -1), (axis.high, 1)]):
            is_open = partial(_is_open, dynamics, survey, j, start, side)
            edges[place, j] = edge_from(is_open, start, side * (axis.high - axis.low))
    return edges


def _repeated(survey: State, values: Array) -> tuple[dict[str, Array], Array]:
    """Every combination of a surveyed state and one of `values`: the states, and the value that goes with each."""
    return {name: np.tile(own, len(values)) for name, own in survey.items()}, np.repeat(values, _SURVEYED_STATES)


def _is_open(dynamics: Dynamics, survey: State, j: int, start: float, side: int, values: Array) -> Array:
    """Whether factor j can take each value, coming from `start`."""
    market = dynamics.market
    state, repeated = _repeated(survey, np.append(start, values))
    state[market.factors[j]] = repeated
    drift, volatility = (part.reshape(-1, _SURVEYED_STATES) for part in market.factor_at(j, state))
    sign = np.sign(volatility[0])
    with np.errstate(all="ignore"):
        # A factor cannot pass a point where its volatility vanishes, unless its drift takes it across.
        carried = (side * drift[0] > 0) & (side * drift > 0) & (volatility != 0)
        passable = (volatility * sign > 0) | (sign == 0) | carried
        is_open = (market.is_defined(state).reshape(passable.shape) & passable).all(axis=1)
    # Overflow of an exponential is a limit of floating point, and does not count as an edge of the market.
    is_vast = market.is_vast(state).reshape(passable.shape).any(axis=1) & np.logical_and.accumulate(is_open)
    return np.asarray(is_open | np.logical_or.accumulate(is_vast))[1:]


def wealth_limits(dynamics: Dynamics) -> tuple[tuple[float, float], tuple[float, float]]:
    """Two intervals of the wealth coordinate s: that which the range of wealth covers over time, and that on which the
    utility is increasing and concave."""
    investor, survey = dynamics.investor, dynamics.survey(_SURVEYED_STATES)
    assert investor.wealth_axis is not None
    last = investor.last_time(dynamics.horizon(survey))
    stated = [
        column(investor.coordinate, survey | {"t": share * last, "x": np.full_like(last, x)})
        for share in np.linspace(0, 1, 5)
        for x in (investor.wealth_axis.low, investor.wealth_axis.high)
    ]
    low, high = float(np.min(stated)), float(np.max(stated))

    def is_sound(values: Array) -> Array:
        return np.asarray(investor.is_sound(*_repeated(survey, values)).reshape(len(values), -1).all(axis=1))

    return (low, high), (edge_from(is_sound, low, low - high), edge_from(is_sound, high, high - low))


def refuse_unsound_utility(dynamics: Dynamics, ends: tuple[float, float]) -> None:
    """Raise `InputError` if the utility is not increasing and concave just past the `ends` of the wealth coordinate, or
    if spending can use up all wealth."""
    investor = dynamics.investor
    if investor.consumes and investor.is_logarithmic and ends[1] - ends[0] > _EXHAUSTED:
        raise InputError(
            "investor.utility: spending can use up all wealth, as marginal utility stays finite near zero, and the "
            "weights' limits then mean nothing. Remove the limits, or add a term such as log(x)/100."
        )
    margin = 0.01 * (ends[1] - ends[0])
    state, coordinate = _repeated(dynamics.survey(_SURVEYED_STATES), np.add(ends, [-margin, margin]))
    investor.refuse_unsound(state, coordinate)
