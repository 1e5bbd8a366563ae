"""Detect markets in which the value is infinite. A solver on a bounded box could return a finite answer for them."""

from itertools import product

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.formulas.expressions import names_in
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.hjb import factor_covariance
from qpinn.portfolio.market import column, require
from qpinn.problems.domain import labelled, point_in_words

_PARAMETER_SETS = 12
_EXPLODED, _LONGEST = 1e6, 1e3
# The distances to which a factor is tested, in powers of ten of its range. A lognormal factor needs the largest, at
# which an exponential formula would already have overflowed.
_DECADES = (2, 5, 12)
_REMEDY = "Raise the risk aversion, shorten the horizon, or put bounds on the weights."


def refuse_infinite_value(dynamics: Dynamics, edges: Array) -> None:
    """Raise `InputError` if the value is found to be infinite, for a homothetic investor with no income.

    With a risk aversion above 1, only a stochastic rate or an infinite horizon can make the value infinite. Any regime
    may last to the horizon, so a value that is infinite within one regime is infinite.
    """
    if not dynamics.factor_axes:
        if dynamics.is_perpetual:
            _refuse_endless_growth(dynamics)
        return
    survey = dynamics.survey(_PARAMETER_SETS)
    suspect = (column(dynamics.investor.aversion, survey) < 1) | bool(
        names_in(dynamics.market.rate) & set(dynamics.market.factors)
    )
    sets = {
        tuple((axis.name, survey[axis.name][row]) for axis in dynamics.parameter_axes)
        for row in np.flatnonzero(suspect)
    }
    for parameters in map(dict, sorted(sets)):
        where = f" for {point_in_words(labelled(parameters, dynamics.regimes.labels))}" if parameters else ""
        with np.errstate(all="ignore"):
            if name := _runaway_factor(dynamics, edges, parameters):
                raise InputError(
                    f"factors.{name}: the value is infinite{where}, as the possible gains grow faster with this "
                    "factor than its extremes become rare. Raise the risk aversion, or bound the weights or the "
                    "formulas."
                )
            is_quadratic = not (dynamics.investor.feature or dynamics.market.jumps)
            if is_quadratic and (years := _explosion_time(dynamics, parameters)) is not None:
                when = "for any beyond {} years" if dynamics.is_perpetual else "{} years before it"
                raise InputError(f"horizon: the value becomes infinite {when.format(f'{years:.3g}')}{where}. {_REMEDY}")


def _refuse_endless_growth(dynamics: Dynamics) -> None:
    """Raise `InputError` if a constant market with no horizon has no finite value.

    The sum of the equation's terms falls as f rises, so a steady solution exists only if that sum changes sign.
    """
    survey = dynamics.survey(128)
    setting = dynamics.setting(survey)._replace(switches=None)
    far = np.full((1, 128), 300) / np.maximum(setting.baseline.sensitivity, 1 / setting.baseline.aversion)
    with np.errstate(all="ignore"):
        below, above = (dynamics.hamiltonian(setting, side * far)[0] for side in (-1, 1))
    fault = "with no end the value is infinite, as it would always pay to put off spending"
    parameters = {axis.name: survey[axis.name] for axis in dynamics.parameter_axes}
    is_finite = (below > 0) & (above < 0)
    # A regime that fails the test may be left soon enough to do no harm, so one regime that passes is enough.
    require(
        is_finite | (is_finite.any() and bool(dynamics.regimes.axes)),
        parameters,
        "horizon",
        fault,
        "Raise investor.discount, or give a horizon.",
    )


def _state(dynamics: Dynamics, factors: Array, parameters: dict[str, float]) -> dict[str, Array]:
    state = {name: np.full(len(factors), value) for name, value in ({"t": 0.0} | parameters).items()}
    return state | dict(zip(dynamics.market.factors, factors.T, strict=True))


def _runaway_factor(dynamics: Dynamics, edges: Array, parameters: dict[str, float]) -> str | None:
    """The name of a factor whose extreme values make the value infinite, or None.

    The probability that a factor goes a distance d, in units of its volatility, falls like exp(-d^2). So the
    expectation diverges if gains grow faster than d^2.
    """
    axes = dynamics.factor_axes
    middle = np.array([(axis.low + axis.high) / 2 for axis in axes])
    for j, axis in enumerate(axes):
        for (edge, side), decades in product(zip(edges[:, j], (-1, 1), strict=True), _DECADES):
            distances = (axis.high - axis.low) * np.geomspace(0.5, 0.5 * 10.0**decades, 1 + 20 * decades)
            if abs(edge - middle[j]) < distances[-1]:
                continue
            setting = dynamics.setting(
                _state(dynamics, middle + side * distances[:, None] * np.eye(len(axes))[j], parameters)
            )
            market, choice = setting.market, dynamics.hamiltonian.myopic(setting)
            gain, exposure, preferences = market.rate + choice.gain(market), choice.exposure, choice.preferences
            volatility = np.abs(market.factor_volatility[:, j])
            # Weighting paths by utility changes the drift of a factor that is correlated with the portfolio, and may
            # make its extremes rarer.
            drift = market.factor_drift[:, j]
            adjusted = drift + preferences.risk_sensitivity * factor_covariance(market, exposure)[:, j]
            net = preferences.risk_sensitivity * gain - (np.fmax(np.abs(drift), np.abs(adjusted)) / volatility) ** 2 / 2
            ratio = net / np.cumsum(np.diff(distances, prepend=0) / volatility) ** 2
            if ratio[-1] * setting.time_unit[0] ** 2 > 10 and ratio[-1] > 2 * abs(ratio[-11]):
                return axis.name
    return None


def _explosion_time(dynamics: Dynamics, parameters: dict[str, float]) -> float | None:
    """The years before the horizon at which the value becomes infinite, in an affine or quadratic market.

    In such a market f is a quadratic in the factors, whose coefficients solve Riccati equations. Those are integrated
    here only to see whether they blow up. The result is None if they do not, and for any other market.
    """
    from scipy.integrate import solve_ivp

    axes = dynamics.factor_axes
    low, width = np.array([[axis.low, axis.high - axis.low] for axis in axes]).T
    rows, columns = np.triu_indices(1 + len(axes))
    unit = np.random.default_rng(0).uniform(size=(3 * len(rows), len(axes)))
    # f is z.Q.z/2 in z = (1, unit), and the coefficients are Q's upper triangle.
    z, scales = np.column_stack([np.ones(len(unit)), unit]), np.append(1, 1 / width)
    table = z[:, rows] * z[:, columns]
    fit, state = np.linalg.pinv(table), _state(dynamics, low + width * unit, parameters)
    first, second = 1 + np.transpose(dynamics.hamiltonian.pairs)

    def derivatives(coefficients: Array) -> Array:
        form = np.zeros((len(scales),) * 2)
        form[rows, columns] = coefficients
        form = (form + form.T) * scales[:, None]
        curvatures = np.outer(form[first, second] * scales[second], z[:, 0])
        return np.vstack([table @ coefficients, form[1:] @ z.T, curvatures])

    horizon, misfits = min(float(dynamics.horizon(state)[0]), _LONGEST), [0.0]

    def slope(remaining: float, coefficients: Array) -> Array:
        setting = dynamics.setting(state | {"t": np.full(len(unit), horizon - remaining)})
        # Consumption and death only slow an explosion that happens anyway, so the source is the rate alone.
        baseline = setting.baseline._replace(years=np.inf, source=0.0, bequest_rate=0.0)
        growth = dynamics.hamiltonian(setting._replace(baseline=baseline, switches=None), derivatives(coefficients))[0]
        misfits.append(float(np.abs(table @ (fit @ growth) - growth).max() / (np.abs(growth).max() + 1e-300)))
        # Tiny changes are dropped. Rounding errors would otherwise start a quadratic term in a market that has none.
        change = fit @ growth
        return change * (np.abs(change) > 1e-11 * np.abs(change).max())

    def room(_: float, coefficients: Array) -> float:
        return _EXPLODED - np.abs(coefficients[1:]).max() if misfits[-1] < 1e-8 else -1.0

    room.terminal = True  # type: ignore[attr-defined]
    if not np.isfinite(slope(0, start := np.zeros(len(rows)))).all() or misfits[-1] > 1e-8:
        return None
    try:
        result = solve_ivp(slope, (0, horizon), start, events=room, rtol=1e-6, atol=1e-10)
    except ValueError:
        return None
    return float(result.t[-1]) if result.status == 1 and max(misfits) < 1e-8 else None
