"""From a history of returns to a market's annual figures, and from those to a portfolio problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from qpinn.errors import InputError, quoted, suggest
from qpinn.finance.market_files import History
from qpinn.finance.portfolio import Portfolio

DEFAULT_RATE = 0.02
_PERIODS_PER_YEAR = ((4, 252), (10, 52), (45, 12), (135, 4), (np.inf, 1))


@dataclass(frozen=True)
class Calibration:
    """`market` holds the annual estimates as plain data; `notes` say what was assumed."""

    market: dict[str, Any]
    notes: list[str]

    def portfolio(self, risk_aversion: float, horizon: float) -> Portfolio:
        return Portfolio(
            horizon=horizon,
            investor={"risk_aversion": risk_aversion},
            market={key: self.market[key] for key in ("rate", "correlations")},
            assets=self.market["assets"],
        )


def calibrate(history: History, assets: Sequence[str] | None, rate: float | None) -> Calibration:
    """An asset's drift is its annualised mean log return plus half its variance."""
    names = list(assets or history.usual_assets)
    for name in names:
        if name not in history.returns:
            raise InputError(
                f"assets: there is no series {quoted(name)}. {suggest(name, list(history.returns.columns))}"
            )
    returns = history.returns[names].dropna()
    if len(returns) < len(names) + 2:
        raise InputError(f"{len(returns)} returns are too few for {len(names)} assets. Give a longer history.")
    gap = np.median(np.diff(returns.index) / np.timedelta64(1, "D"))
    periods = next(count for longest, count in _PERIODS_PER_YEAR if gap < longest)
    notes = []
    if rate is None and history.risk_free is not None:
        rate = float(history.risk_free.loc[returns.index].mean() * periods)
    elif rate is None:
        rate = DEFAULT_RATE
        notes.append(f"The data hold no risk-free rate, so {rate:.0%} a year is assumed. Set another with --rate.")
    variance, correlation = returns.var() * periods, returns.corr()
    drift = returns.mean() * periods + variance / 2
    market = {
        "rate": rate,
        "assets": {name: {"drift": drift[name], "volatility": variance[name] ** 0.5} for name in names},
        "correlations": [[a, b, correlation.loc[a, b]] for a, b in combinations(names, 2)],
    }
    return Calibration(market, notes)
