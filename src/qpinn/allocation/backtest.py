"""A walk-forward backtest: each period's weights use only the data before it."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from qpinn.allocation.outlook import Forecast, States, forecast_of
from qpinn.allocation.performance import Rule, Scorer, follow
from qpinn.allocation.small_costs import SmallCostBand
from qpinn.allocation.trading import Friction, beyond_exact, exact_band, with_costs
from qpinn.arrays import Array
from qpinn.calibration.estimates import Estimates
from qpinn.calibration.estimation import Method, estimate
from qpinn.calibration.mandate import Mandate
from qpinn.display import Tabular, frame
from qpinn.errors import InputError, choose
from qpinn.market_data.history import History
from qpinn.portfolio.problem import Portfolio
from qpinn.solution.solution import Solution
from qpinn.solving.solver import solve_problem

RIVALS = ("equal weight", "myopic", "constant mix")
BENCHMARK, REBALANCED = "benchmark", "rebalanced"
"""Two optional rivals. 'rebalanced' trades all the way to the policy's targets, ignoring any no-trade band or limit on
turnover."""
_LEAST_PERIODS = 36
_REFITS = 6
# The tolerance of each fit's solve. It can be loose, as the estimation error is far larger.
_TOLERANCE = 1e-2
# The tolerance of an exact no-trade band. Its error is largest just before the horizon, but it is read only at time 0.
_BAND_TOLERANCE = 3e-2
# The time limit of each solve, in seconds. A fit that takes longer is skipped, with a warning.
_SECONDS = 20
_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Backtest(Tabular):
    """A walk-forward test of the policy on the history, beside simpler strategies.

    The first third of the history, and at least 36 returns, is for estimating only. Over the rest, the market is fitted
    six times, each time on earlier data alone, and without `views` or `expect`. Every strategy trades monthly and pays
    the same rates of cost. Between trades, weights may drift past a limit. The strategies are:

    - 'policy': the solved policy of the latest fit, with a constant horizon. It alone keeps to any no-trade band or
      limit on turnover.
    - 'equal weight': equal weights, with the total that had the highest mean utility on the earlier data. It ignores
      limits on groups and on risk.
    - 'myopic': the best weights with no hedging demand, from the same fits. Without factors these are the policy's
      targets.
    - 'constant mix': the best weights for the first fit's average premiums.
    - 'benchmark', if one was given. Until an asset is listed, the others share its weight.
    - 'rebalanced', with a band or a limit on turnover: trades all the way to the policy's targets each month.

    Attributes:
        dates: The dates of the periods that were tested.
        assets: The assets' names.
        wealth: By strategy, the wealth after each period, from a start of 1.
        weights: By strategy, the weights (periods, assets) that it aimed at. For a policy with a band or a limit on
            turnover, they are those that it held.
        figures: By strategy, the figures that `to_frame` describes.
        differences: By rival, the policy's `certainty_equivalent` and `sharpe` less the rival's. Each has a `value`
            and a 90% `interval`, from a paired block bootstrap. These are wide: a decade of data rarely tells two
            sensible strategies apart.
        cost: The cost paid, as a share of each amount traded: one number, or a dict by asset.
        warnings: Sentences on any fit that failed, any excess of turnover, and any strategy that lost all wealth.
    """

    dates: Any
    wealth: dict[str, Array]
    weights: dict[str, Array]
    figures: dict[str, dict[str, float]]
    differences: dict[str, dict[str, Any]]
    cost: float | dict[str, float]
    warnings: list[str]
    assets: list[str]

    def to_frame(self) -> pd.DataFrame:
        """Return each strategy's performance after costs as a pandas DataFrame.

        Returns:
            A row for each strategy, with these columns:

            - `return`, `volatility`, `sharpe`: the compound return, its volatility and the Sharpe ratio, annualised.
            - `certainty_equivalent`: the sure annual return whose utility is the mean utility of the periods' returns.
            - `worst_drawdown`: the largest fall from a peak, as a share of that peak.
            - `turnover`: the share of wealth bought and sold a year, leaving out the first purchase.
            - `tracking_error`, if there is a benchmark: the annual volatility of returns relative to it.
        """
        return frame(self.figures, "figure").T.rename_axis(index="policy", columns=None)

    def wealth_frame(self) -> pd.DataFrame:
        """Return wealth, from a start of 1, as a DataFrame with a row for each date and a column for each strategy."""
        return pd.DataFrame(self.wealth, index=self.dates)

    def weights_frame(self, policy: str = "policy") -> pd.DataFrame:
        """Return one strategy's `weights` as a DataFrame, with a row for each date and a column for each asset.

        Args:
            policy: The strategy's name, such as 'policy' or 'equal weight'.

        Raises:
            InputError: If the backtest has no such strategy.
        """
        return pd.DataFrame(self.weights[choose("policy", policy, self.weights)], index=self.dates, columns=self.assets)

    def _remarks(self) -> list[str]:
        return self.warnings

    def summary(self) -> dict[str, Any]:
        """Return the results as a dict that can be written as JSON.

        Returns:
            The `first` and `last` dates, the `cost`, the `differences`, and each strategy's figures under its name.
            Spaces in names become underscores, as in `equal_weight`. `constant_mix` is also under `constant mix`.
        """

        def keyed(by_name: dict[str, Any]) -> dict[str, Any]:
            return {name.replace(" ", "_"): value for name, value in by_name.items()}

        span = {"first": self.dates[0].date().isoformat(), "last": self.dates[-1].date().isoformat()}
        # The key with a space is in a released version, so it is kept for compatibility.
        figures = keyed(self.figures) | {"constant mix": self.figures["constant mix"]}
        return span | {"cost": self.cost} | figures | {"differences": keyed(self.differences)}


def folds(periods: int) -> list[tuple[int, int]]:
    """Return the (start, stop) periods of up to six test stretches, each of which follows a new fit.

    The first third of the history, and at least 36 periods, is for estimating only. At least 12 more are needed.
    """
    first = max(periods // 3, _LEAST_PERIODS)
    if periods - first < _LEAST_PERIODS / 3:
        raise InputError(f"it needs {_LEAST_PERIODS * 4 // 3} returns, and there are {periods}")
    return list(pairwise(np.unique(np.linspace(first, periods, _REFITS + 1).astype(int)).tolist()))


def walk_forward(history: History, mandate: Mandate, method: Method, friction: Friction) -> Backtest:
    """Run the backtest, or raise InputError with the reason if the history allows none. `Backtest` describes the
    rivals.

    Before each of the `folds`, the market is fitted on earlier data alone, without the user's views and expected
    drifts. The policy is always read at time 0, so its horizon stays constant. If a fit or its solve fails, the
    previous weights are kept, with a warning. All strategies trade monthly and pay the costs. Only the policy keeps to
    a no-trade band or a limit on turnover.
    """
    stretches, method = folds(len(history.dates)), replace(method, expected={}, views=())
    first, warnings, static = stretches[0][0], [], replace(method, stochastic_volatility=False, regimes=1)
    early = estimate(history.until(first).without_predictors(), mandate, static)
    early.mandate.check(outlook := early.outlook({}))
    mix = _widened(early.mandate.best_weights(outlook), early.history, history)
    names = ["policy", *RIVALS] + [BENCHMARK] * (mandate.benchmark is not None)
    weights = {name: np.tile(mix, (len(history.dates), 1)) for name in names}
    rules: list[Rule] = []
    for start, stop in stretches:
        past = history.until(start).investable()
        weights["equal weight"][start:stop] = _widened(equal_weights(past, mandate)[None], past, history)
        if (benchmark := mandate.on(past.assets).benchmark_weights) is not None:
            weights[BENCHMARK][start:stop] = _widened(benchmark[None], past, history)
        try:
            is_known = start == first and method == static and not history.formulas
            fit = early if is_known else estimate(history.until(start), mandate, method)
            states, forecast = fit.states(history.until(stop)), solved_forecast(fit)
            ahead = {name: values[start:] for name, values in states.items()}
            myopic = best_weights(fit, fit.outlook, ahead)
            policy = best_weights(fit, forecast, ahead) if fit.is_dynamic else myopic
            rules += [_trading_rule(fit, friction, forecast, states, history)] if friction.restricts_trading else []
            for name, own in (("policy", policy), ("myopic", myopic)):
                weights[name][start:stop] = _widened(own, fit.history, history)
        except InputError as error:
            warnings.append(f"In the backtest, the weights were kept on {history.dates[start].date()}. {error}")
            for name in ("policy", "myopic"):
                weights[name][start:stop] = weights[name][start - 1]
            rules.append(rules[-1] if rules else lambda step, held, most: held if held.any() else mix[0])
    tested, aims = history.rows(slice(first, None)), {name: aimed[first:] for name, aimed in weights.items()}
    costs = friction.costs_of(history.assets)
    runs = {name: follow(tested, aimed, costs) for name, aimed in aims.items()}
    if friction.restricts_trading:
        starts, runs[REBALANCED], aims[REBALANCED] = [start for start, _ in stretches], runs["policy"], aims["policy"]

        def rule(step: int, held: Array, most: float) -> Array:
            return rules[bisect_right(starts, first + step) - 1](first + step, held, most)

        runs["policy"] = follow(tested, rule, costs, friction.max_turnover)
        aims["policy"] = runs["policy"].weights
    warnings[1:] = [f"That happened at {len(warnings)} of its {len(stretches)} fits."] * (len(warnings) > 1)
    if runs["policy"].turnover > friction.max_turnover * (1 + 1e-9):
        warnings.append("In the backtest, keeping to the other limits took more turnover than --max-turnover allows.")
    for name in (name for name, run in runs.items() if not run.growth.all()):
        warnings.append(
            f"In the backtest, '{name}' lost all wealth by {tested.dates[int(runs[name].growth.argmin())].date()}."
        )
    scorer = Scorer(tested, mandate.risk_aversion)
    return Backtest(
        dates=tested.dates,
        wealth={name: np.cumprod(run.growth) for name, run in runs.items()},
        weights=aims,
        figures={name: scorer.figures(run, runs.get(BENCHMARK)) for name, run in runs.items()},
        differences={name: scorer.difference(runs["policy"], runs[name]) for name in list(runs)[1:]},
        cost=friction.cost,
        warnings=warnings,
        assets=history.assets,
    )


def equal_weights(past: History, mandate: Mandate) -> Array:
    """Return equal weights whose total would have given the highest mean utility in the past.

    The total respects the limits on each weight and on their sum. No prior is used, and no limit on groups or risk.
    """
    excess, count = np.nanmean(np.expm1(past.returns - past.cash[:, None]), axis=1), len(past.assets)
    # With a total weight outside this range, some past period would have lost all wealth.
    solvent = -0.999 / max(excess.max(), 1e-3), 0.999 / max(-excess.min(), 1e-3)
    low, high = np.clip(mandate.exposures(count), *solvent)

    def loss(exposure: float) -> float:
        logs, power = np.log1p(exposure * excess), 1 - mandate.risk_aversion
        return -float(np.logaddexp.reduce(power * logs) / power if power else logs.sum())

    if low == high:
        return np.full(count, low / count)
    inside = minimize_scalar(loss, bounds=(low, high), method="bounded", options={"xatol": 1e-9}).x
    return np.full(count, min((low, high, inside), key=loss) / count)


def _widened(weights: Array, part: History, whole: History) -> Array:
    """Expand weights on the assets of `part` to those of `whole`, with zero for the assets that could not be held."""
    wide = np.zeros((len(weights), len(whole.assets)))
    wide[:, np.isin(whole.assets, part.assets)] = weights
    return wide


def solved_forecast(fit: Estimates) -> Forecast:
    """Return the forecast of the fit's solved policy, which gives weights to about a percentage point. Raise InputError
    if the solve does not converge. A market with no factors needs no solve."""
    fit.mandate.check(fit.outlook(fit.today))
    return forecast_of(_solved(Portfolio(**fit.problem_keys()), _TOLERANCE)) if fit.is_dynamic else fit.outlook


def best_weights(fit: Estimates, forecast: Forecast, states: States) -> Array:
    """Return the best weights (states, assets) under a forecast. With regimes, each state has its own covariance
    matrix, so the states are taken in batches."""
    count = max(map(len, states.values()), default=1)
    step = max(_NUMBERS_AT_ONCE // len(fit.drift) ** 2, 1) if fit.regimes else count
    parts = ({name: values[start : start + step] for name, values in states.items()} for start in range(0, count, step))
    return np.concatenate([fit.mandate.best_weights(forecast(each)) for each in parts])


def _solved(problem: Portfolio, tolerance: float) -> Solution:
    solution = solve_problem(problem, tol=tolerance, time_limit=_SECONDS)
    if solution.status != "converged":
        raise InputError(solution.message)
    return solution


def _trading_rule(fit: Estimates, friction: Friction, forecast: Forecast, states: States, whole: History) -> Rule:
    free, assets = Portfolio(**fit.problem_keys()), fit.history.assets
    costs, places = friction.charged(assets), [whole.assets.index(name) for name in assets]
    if costs.any() and not beyond_exact(free, fit.mandate, friction):
        band = exact_band(_solved(with_costs(fit, costs, {}), _BAND_TOLERANCE), assets)
    else:
        band = SmallCostBand(free, forecast, fit.mandate, costs).weights

    def rule(step: int, held: Array, most: float) -> Array:
        # Assets that can no longer be held are sold, and those sales count against the turnover allowed.
        most = max(most - np.abs(np.delete(held, places)).sum(), 0)
        after = band({name: float(values[step]) for name, values in states.items()}, held[places], most)
        return _widened(after[None], fit.history, whole)[0]

    return rule
