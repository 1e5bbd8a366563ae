"""An estimated market with its investor: its figures, its notes and its problem."""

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
    """An estimated market with an investor.

    `notes` say what was read, left out and assumed, and end with the `warnings`: what looks wrong or weak.
    """

    def __init__(
        self,
        assemble: Callable[..., Assembly],
        sources: list[str],
        mandate: Mandate,
        method: Method,
        views: Sequence[str],
        reader: Reader,
    ) -> None:
        """`assemble` gives the history: `ragged`, with each asset's own span, or on the dates that all share.
        `reader` has read the options."""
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
            # A cap that can be met today may not be in another state, which making the problem finds out.
            _ = self.problem

    @cached_property
    def problem(self) -> Portfolio:
        return Portfolio(**self.estimates.problem_keys()).warning_of(self.implausible)

    @property
    def market(self) -> dict[str, Any]:
        """The annual estimates, as plain data. With a predictor, each drift is today's."""
        return self.estimates.summary() | {"careful": self.method.careful}

    @cached_property
    def figures(self) -> dict[str, Any]:
        """`market`, without its correlations."""
        return self.estimates.summary(with_correlations=False) | {"careful": self.method.careful}

    def to_frame(self) -> pd.DataFrame:
        """Each asset's estimates."""
        return frame(self.estimates.by_asset(), "asset")

    def covariance_frame(self) -> pd.DataFrame:
        """Of the assets' returns, a year, over the whole history."""
        assets = self.estimates.history.assets
        return pd.DataFrame(self.estimates.covariance, index=assets, columns=assets)

    def _remarks(self) -> list[str]:
        return [*self.assumptions, *self.warnings]

    @checked(path=PATH)
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the problem as a TOML file to edit and solve. One that has been edited is kept under another name."""
        write_files({Path(path): as_toml(self.estimates.problem_keys(), self.notes)})
        return Path(path)
