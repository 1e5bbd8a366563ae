"""The result of `Calibration.allocate`: today's weights, with their uncertainty, their risk and a backtest."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from qpinn.allocation.backtest import Backtest
from qpinn.allocation.fitted_market import FittedMarket
from qpinn.allocation.trading import Trading
from qpinn.display import Tabular, frame
from qpinn.solution.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Tabular):
    """The result of `Calibration.allocate`: the weights to hold today, with their uncertainty, risk and backtest.

    Weights are shares of wealth, in dicts by asset. The rest of wealth is in cash.

    Attributes:
        calibration: The `Calibration` that was solved.
        solution: The `Solution` of the portfolio problem. It allows for trading costs only if the no-trade band was
            solved exactly.
        weights: The weights to hold today. With `trading`, they are those after today's trades. With regimes, they
            are the best for today's probabilities of the regimes.
        intervals: A 90% interval `[low, high]` for each of the `targets`, from the estimation error in the drifts.
            Errors in the covariance are left out.
        backtest: The `Backtest`, or None if it was not asked for or could not be run.
        careful_weights: The targets that `careful=True` would give, if any of them, or cash, differs by ten percentage
            points or more. They are then the recommended ones. Otherwise None.
        warnings: Warnings about the allocation and its backtest. Those about the data are in `calibration.warnings`.
        risk: A dict of the risk of holding the `weights` for a year in today's market: `expected_return`, `volatility`,
            `value_at_risk` and `expected_shortfall` (losses as shares of wealth, at the `confidence` of 0.95), each
            asset's `contributions` to the volatility, and `tracking_error`, which is None without a benchmark.
        binding: A dict for each limit that binds, the costliest first. `limit` states it, `cost` is the sure yearly
            return that removing it would gain, and `cost_of_a_point` is the gain from loosening it by one percentage
            point.
        regime_weights: For each regime, the weights that would be best if it were known to be today's. None without
            regimes.
        trading: Today's trades, or None if neither `trading_cost` nor `holdings` was given. Its `holdings`, `targets`
            and `trades` (negative for a sale) are by asset, as is `band`, the `[low, high]` weights between which the
            asset is not traded. `cost` is what the trades cost, as a share of wealth. `method` is 'exact' or
            'small-cost approximation', and `note` explains it. For an exact band in two assets, `region` gives the
            extent of the no-trade region in each.
    """

    calibration: FittedMarket
    solution: Solution
    weights: dict[str, float]
    intervals: dict[str, list[float]]
    backtest: Backtest | None
    careful_weights: dict[str, float] | None
    warnings: list[str]
    risk: dict[str, Any]
    binding: list[dict[str, Any]]
    regime_weights: dict[str, dict[str, float]] | None = None
    trading: Trading | None = None

    @property
    def targets(self) -> dict[str, float]:
        """The weights that would be best if trading were free. Without `trading`, they are the `weights`."""
        return self.trading.targets if self.trading else self.weights

    @property
    def trade(self) -> dict[str, Any]:
        """The entries that `trading` adds to the `summary`, as plain data. It is empty if `trading` is None."""
        if not self.trading:
            return {}
        own = {f"band_{key}" if key in ("method", "note") else key: each for key, each in asdict(self.trading).items()}
        return own | {"allocation": self.weights, "cash": round(1 - sum(self.weights.values()), 14) + 0.0}

    def _for_the_mixture(self) -> dict[str, Any]:
        """Return the summary's entries for today's regime probabilities. They replace the solution's own answers, which
        assume that the regime is known."""
        if not self.regime_weights:
            return {}
        fit = self.calibration.estimates
        myopic = dict(zip(self.targets, fit.mandate.best_weights(fit.outlook(fit.today))[0].tolist(), strict=True))
        return {
            "allocation": self.targets,
            "cash": round(1 - sum(self.targets.values()), 14) + 0.0,
            "myopic": myopic,
            "hedging": {name: weight - myopic[name] for name, weight in self.targets.items()},
            "regime_allocations": self.regime_weights,
        }

    def to_frame(self) -> pd.DataFrame:
        """Return the weights as a pandas DataFrame, with a row for each asset. Cash has no row.

        Returns:
            The columns `weight`, `low` and `high` (the `intervals`), and `risk_contribution`. Where they apply, there
            are also `careful`, `if NAME` for each regime, `held`, `trade`, `target` and `benchmark`.
        """
        low, high = ({name: ends[side] for name, ends in self.intervals.items()} for side in (0, 1))
        columns: dict[str, Any] = {"weight": self.weights, "low": low, "high": high, "careful": self.careful_weights}
        columns |= {f"if {name}": own for name, own in (self.regime_weights or {}).items()}
        if trading := self.trading:
            columns |= {"held": trading.holdings, "trade": trading.trades, "target": trading.targets}
        if benchmark := self.calibration.estimates.mandate.benchmark:
            columns["benchmark"] = dict.fromkeys(self.weights, 0.0) | dict(benchmark)
        columns["risk_contribution"] = self.risk["contributions"]
        return frame({name: own for name, own in columns.items() if own}, "asset")

    def _remarks(self) -> list[str]:
        cash = f"Cash is {round(1 - sum(self.weights.values()), 10) + 0.0:.2%}."
        return [f"{cash} {self.solution.message}", *self.warnings, *self.calibration.warnings]

    def _tables(self) -> list[pd.DataFrame]:
        risk = frame({"a year": {key: own for key, own in self.risk.items() if isinstance(own, float)}}, "risk")
        binding = [pd.DataFrame(self.binding).set_index("limit")] if self.binding else []
        return [self.to_frame(), risk, *binding, *([self.backtest.to_frame()] if self.backtest else [])]

    def summary(self) -> dict[str, Any]:
        """Return the results as a dict that can be written as JSON.

        Returns:
            The entries of `solution.summary()`, the solution's answers for today, such as `allocation` and `cash`, and:

            - `intervals`, `risk`, `binding`: the attributes of those names.
            - `careful_allocation`: the `careful_weights`.
            - `market`: the calibration's estimates.
            - `notes`, `data_warnings`: the calibration's notes and its warnings, each with this allocation's warnings.
            - `backtest`: the backtest's summary, or None.
            - `regime_allocations`, with regimes: the `regime_weights`.
            - `holdings`, `targets`, `trades`, `cost`, `band`, `region`, `band_method` and `band_note`, with `trading`.
        """
        calibration = self.calibration
        return (
            self.solution.summary()
            | self.solution.evaluate(self.solution.problem.typical_point)
            | self._for_the_mixture()
            | {"risk": self.risk, "binding": self.binding}
            | {"intervals": self.intervals, "careful_allocation": self.careful_weights, "market": calibration.market}
            | {"notes": calibration.notes + self.warnings, "data_warnings": self.warnings + calibration.warnings}
            | {"backtest": self.backtest.summary() if self.backtest else None}
            | self.trade
        )
