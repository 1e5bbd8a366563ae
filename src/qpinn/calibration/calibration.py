"""From market data to a portfolio problem, and on to an allocation."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qpinn.calibration.backtest import Backtest, walk_forward
from qpinn.calibration.estimation import Estimates, Mandate, estimate
from qpinn.errors import InputError, quoted
from qpinn.files import write_atomically
from qpinn.market_data.files import Reading, from_frame, read_market
from qpinn.market_data.history import History, assemble
from qpinn.market_data.series import MarketData, Series
from qpinn.portfolio.problem import Portfolio
from qpinn.solution.solution import Solution
from qpinn.solving.solver import solve_problem


def _read(source: Any, reading: Reading) -> MarketData:
    if isinstance(source, pd.DataFrame | pd.Series):
        return from_frame(pd.DataFrame(source), reading)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{quoted(source)} is not market data. Give a file's path or a DataFrame.")
    return read_market(Path(source), reading)


def inspect(
    source: Any, *, date_order: str | None = None, decimal: str | None = None, values: str | None = None
) -> dict[str, Any]:
    """How a market file or DataFrame is read: its frequency, its series, and what was dropped. See `calibrate`."""
    return _read(source, Reading(date_order=date_order, decimal=decimal, values=values)).summary()


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An estimated market with an investor. `notes` say what was assumed and what looks wrong in the data."""

    estimates: Estimates
    mandate: Mandate
    notes: list[str]
    _fit: Callable[[History], Estimates]

    @cached_property
    def problem(self) -> Portfolio:
        return Portfolio(**self.estimates.problem_keys(self.mandate))

    @property
    def market(self) -> dict[str, Any]:
        """The annual estimates, as plain data. With a predictor, each drift is today's."""
        fit, history = self.estimates, self.estimates.history
        assets = zip(history.assets, fit.drift.tolist(), fit.volatility.tolist(), strict=True)
        market = {
            "rate": fit.rate,
            "assets": {
                n: {"drift": d, "volatility": v, "drift_standard_error": v * fit.uncertainty**0.5} for n, d, v in assets
            },
            "correlations": self.problem.spec.market.correlations,
            "frequency": history.frequency,
            "periods_per_year": history.periods_per_year,
            "observations": len(history.dates),
            "first": history.dates[0].date().isoformat(),
            "last": history.dates[-1].date().isoformat(),
            "covariance_shrinkage": fit.covariance_shrinkage,
            "mean_shrinkage": fit.mean_shrinkage,
        }
        if factor := fit.factor:
            by_asset = {"slopes": factor.slopes, "shock_correlations": fit.correlation[-1, :-1]}
            market["predictor"] = vars(factor) | {
                key: dict(zip(history.assets, row.tolist(), strict=True)) for key, row in by_asset.items()
            }
        return market

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the problem as a TOML file to edit and solve."""
        import tomli_w

        comments = "".join(f"# {''.join(c if c.isprintable() else '?' for c in note)}\n" for note in self.notes)
        write_atomically(Path(path), comments + tomli_w.dumps(self.estimates.problem_keys(self.mandate)))
        return Path(path)

    def allocate(
        self, *, backtest: bool = True, cost: float = 0.001, tol: float | None = None, **options: Any
    ) -> "Allocation":
        """Solve the problem, with the `options` of `qpinn.solve`, and test the method on the history.

        `cost` is paid on each unit of wealth traded in the backtest. `tol` is 1e-6 by default, or 1e-3 where a
        predictor and limits put kinks in the policy.
        """
        if not 0 <= cost < 0.5:
            raise InputError(
                f"cost: {quoted(cost)} is not a share of the amount traded. Give, say, 0.001 for 10 basis points."
            )
        kinked = self.estimates.factor is not None and self.problem.dynamics.constraints.exist
        solution = solve_problem(self.problem, tol=(1e-3 if kinked else 1e-6) if tol is None else tol, **options)
        weights = solution.allocation(self.problem.typical_point)
        intervals = self.estimates.weight_intervals(self.mandate, np.array(list(weights.values())))
        tested = (
            walk_forward(self.estimates.history, self.mandate, self._fit, cost)
            if backtest and not solution.diagnostics.interrupted
            else None
        )
        return Allocation(self, solution, weights, dict(zip(weights, intervals.tolist(), strict=True)), tested)


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Today's `weights`, each with a 90% interval for the error in the estimated drifts."""

    calibration: Calibration
    solution: Solution
    weights: dict[str, float]
    intervals: dict[str, list[float]]
    backtest: Backtest | None

    def summary(self) -> dict[str, Any]:
        return (
            self.solution.summary()
            | self.solution.evaluate(self.solution.problem.typical_point)
            | {"intervals": self.intervals, "market": self.calibration.market, "notes": self.calibration.notes}
            | {"backtest": self.backtest.summary() if self.backtest else None}
        )


def calibrate(
    *sources: Any,
    risk_aversion: float = 5.0,
    horizon: float = 10.0,
    rate: float | str | os.PathLike[str] | None = None,
    assets: Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    predictor: str | None = None,
    allow_short: bool = False,
    max_invested: float | None = 1.0,
    shrink_means: bool = False,
    shrink_covariance: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    values: str | None = None,
) -> Calibration:
    """Estimate a market from files or DataFrames.

    Args:
        rate: The risk-free rate a year, a column's name, or a file of yields. By default the data's own, or 2%.
        assets: The series to invest in. By default every price and total return.
        start, end: The dates to use, as '2020', '2020-03' or '2020-03-31'.
        predictor: A formula over the columns that forecasts returns. It becomes a mean-reverting factor.
        allow_short, max_invested: The limits. By default no short sales and no borrowing.
        shrink_means: Pull the drifts toward a common one.
        shrink_covariance: From 0 to 1. By default it is estimated for ten or more assets.
        date_order, decimal, values: For files that are ambiguous: 'dmy' or 'mdy'; '.' or ','; and 'prices',
            'returns', 'percent' or 'levels'.
    """
    for name, value in (
        ("risk aversion", risk_aversion),
        ("horizon", horizon),
        ("max invested", 1 if max_invested is None else max_invested),
    ):
        if not (0 < value < math.inf or (value == math.inf and name == "max invested")):
            raise InputError(f"{name}: {quoted(value)} is not a positive number. Give one.")
    if shrink_covariance is not None and not 0 <= shrink_covariance <= 1:
        raise InputError(f"shrink covariance: {quoted(shrink_covariance)} is not a share. Give a number from 0 to 1.")
    reading = Reading(date_order=date_order, decimal=decimal, values=values)
    history, notes = assemble(
        [_read(source, reading) for source in sources],
        assets=assets,
        rate=_rate(rate, date_order),
        start=start,
        end=end,
        predictor=predictor,
    )
    mandate = Mandate(
        float(risk_aversion), float(horizon), allow_short, None if max_invested in (None, math.inf) else max_invested
    )
    fit = partial(estimate, shrink_means=shrink_means, shrink_covariance=shrink_covariance)
    estimates = fit(history)
    limits = ["The portfolio is long-only; lift that with --allow-short."] * (not allow_short)
    limits += ["It does not borrow; lift that with --max-invested."] * (mandate.max_invested == 1)
    used = (
        f"Estimated from {len(history.dates)} {history.frequency} returns, {history.dates[0].date()} to "
        f"{history.dates[-1].date()}."
    )
    shrunk = [f"Correlations are shrunk {estimates.covariance_shrinkage:.0%} toward their mean."] * bool(
        estimates.covariance_shrinkage
    )
    return Calibration(estimates, mandate, [used, *[" ".join(limits)] * bool(limits), *shrunk, *notes], fit)


def _rate(rate: Any, date_order: str | None) -> float | str | Series | None:
    if rate is None:
        return None
    try:
        number = float(rate[:-1]) / 100 if isinstance(rate, str) and rate.endswith("%") else float(rate)
    except (TypeError, ValueError):
        if isinstance(rate, str) and not os.path.isfile(rate) and not Path(rate).suffix:  # noqa: PTH113
            return rate
        series = _read(rate, Reading(date_order=date_order)).series
        return next((each for each in series if each.role == "risk-free"), series[0])
    if not abs(number) < 0.5:
        raise InputError(f"rate: {quoted(rate)} is not a plausible rate a year. Write 3% as 0.03.")
    return number
