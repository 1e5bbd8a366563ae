"""An estimated market with its investor: the estimates, the notes on them, and the portfolio problem that they
define."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arguments import PATH, checked
from qpinn.calibration.estimates import Estimates
from qpinn.calibration.estimation import Method, estimate
from qpinn.calibration.mandate import Mandate
from qpinn.calibration.remarks import doubts, on_the_method
from qpinn.calibration.views import read_view
from qpinn.display import Tabular, frame
from qpinn.files import as_toml
from qpinn.market_data.history import Assembly
from qpinn.portfolio.plausibility import check_levels
from qpinn.portfolio.problem import Portfolio
from qpinn.values.reader import Reader
from qpinn.writing import write_files


class FittedMarket(Tabular):
    """An estimated market with an investor. This is the part of `Calibration` that needs no solve."""

    def __init__(
        self,
        assemble: Callable[..., Assembly],
        sources: list[str],
        mandate: Mandate,
        method: Method,
        views: Sequence[str],
        reader: Reader,
    ) -> None:
        """`assemble(ragged=...)` returns the history: with each asset's own span of dates if `ragged`, and otherwise on
        the dates that all share. `reader` holds the warnings from reading the options."""
        self._assemble, self.sources = assemble, sources
        self._history, self.decisions, warnings, self._is_complete = assemble(ragged=method.is_ragged)
        self.mandate = mandate = mandate.on(assets := self._history.assets)
        check_levels(mandate.constraints, reader)
        self.method = method = replace(method, views=[read_view(v, assets, mandate.groups, reader) for v in views])
        self.estimates: Estimates = estimate(self._history, mandate, method)
        self.assumptions = on_the_method(self._history, self.estimates, method)
        self._decimal, self.implausible = reader.decimal, reader.warnings
        self.warnings = self.implausible + warnings + doubts(self.estimates, method)
        self.notes = [*self.assumptions, *self.decisions, *self.warnings]
        self.estimates.mandate.check(self.estimates.outlook(self.estimates.today))
        if self.estimates.today and min(mandate.max_volatility, mandate.max_tracking_error) < np.inf:
            # A cap on risk that can be met today may be infeasible in another state. Building the problem checks that.
            _ = self.problem

    @cached_property
    def problem(self) -> Portfolio:
        """The `Portfolio` problem of this investor in the estimated market, which `qpinn.solve` accepts."""
        return Portfolio(**self.estimates.problem_keys()).with_warnings(self.implausible)

    @property
    def market(self) -> dict[str, Any]:
        """The estimates as a dict of plain data. Rates, drifts and volatilities are annual.

        - `rate`: the risk-free rate.
        - `assets`: by asset, the figures of `to_frame`.
        - `correlations`: a list of `[name, name, correlation]` for the assets and any factors.
        - `first`, `last`, `observations`, `frequency`, `periods_per_year`: the sample that was used.
        - `careful`, `mean_shrinkage`, `covariance_shrinkage`: whether, and how far, the estimates were shrunk.
        - `predictors`, `r_squared`, `stochastic_volatility`, `regimes`: the details of those fits, if there are any.
        """
        return self.estimates.summary() | {"careful": self.method.careful}

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The same as `market`, but with an empty list of correlations."""
        return self.estimates.summary(with_correlations=False) | {"careful": self.method.careful}

    def to_frame(self) -> pd.DataFrame:
        """Return each asset's estimates as a pandas DataFrame.

        Returns:
            A row for each asset, with its annual `drift`, `volatility` and `drift_standard_error`, and its number of
            `observations`. With a predictor, the drift is today's.
        """
        return frame(self.estimates.by_asset(), "asset")

    def covariance_frame(self) -> pd.DataFrame:
        """Return the annual covariance matrix of the assets' log returns, over the whole history, as a DataFrame."""
        assets = self.estimates.history.assets
        return pd.DataFrame(self.estimates.covariance, index=assets, columns=assets)

    def _remarks(self) -> list[str]:
        return [*self.assumptions, *self.warnings]

    @checked(path=PATH)
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the problem as a TOML file to edit and solve, with the `notes` as comments.

        Args:
            path: The file to write. If a file there was edited, or was not written by qpinn, it is kept under another
                name.

        Returns:
            The path that was written.
        """
        write_files({Path(path): as_toml(self.estimates.problem_keys(), self.notes)})
        return Path(path)
