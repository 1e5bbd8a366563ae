"""A portfolio problem, with or without trading costs."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.costly import WithCosts
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.frictionless import Frictionless
from qpinn.portfolio.specification import PortfolioSpec, names_flows
from qpinn.portfolio.with_flows import WithFlows
from qpinn.problems.base import Model, Readout
from qpinn.values.quantities import VARIABLE


class Portfolio(Frictionless):
    """A problem of portfolio choice: trade risky assets and cash so as to maximise expected utility.

    Pass it to `qpinn.solve`, which finds the value and the optimal weights at each time `t`, in years, and wealth `x`.
    The keyword arguments are the top-level keys of a problem file, with a dict for each table. `horizon`, `investor`,
    `market` and `assets` are required. Most numbers may also be formulas, given as text; those of the market and the
    limits may use `t`, the factors and the parameters. The manual's page on problem files describes every nested key.

    ```python
    problem = qpinn.Portfolio(
        horizon=1,
        investor={"risk_aversion": 3},
        market={"rate": 0.02},
        assets={"stock": {"drift": 0.07, "volatility": 0.2}},
    )
    ```

    Args:
        horizon: The years until the end. `math.inf` means no end, and needs consumption.
        investor: The preferences and the limits. Give either `risk_aversion`, for power utility, or a `utility`
            formula in `x` with the range of `wealth` wanted. `start` is today's wealth. Spending is set by
            `consumption`, `discount`, `bequest`, `mortality`, `eis`, `essential`, `needs` and `margin`. The weights
            are limited by `max_invested`, `limits`, `max_volatility`, and `max_tracking_error` with a `benchmark`.
        market: The risk-free `rate`, and optionally `correlations`, a list of `[name, name, value]` for any two assets
            or factors. Pairs that are not listed are uncorrelated. `asset_correlations` gives the assets' as a matrix.
        assets: For each risky asset, by name, the `drift` and `volatility` of its return, a year. Optionally, `bounds`
            on its weight as `[low, high]`, and a proportional trading `cost` with today's weight, `start`.
        factors: For each random variable that drives the market, by name, its `drift` and `volatility`, the `range`
            `[low, high]` over which answers are wanted, and optionally today's value, `start`.
        parameters: Names for use in formulas. A number is a constant. A pair `[low, high]` is one more input of the
            solution, so that one solve covers the whole range.
        income: An `amount` of money a year, which is a bill if negative. With a `volatility`, it is multiplied by a
            random level, whose wanted range is `levels`. `fixed` is a further income that the level does not multiply.
            An income needs `investor.wealth`.
        payments: A list of lump sums, each with a time `at` and an `amount`, which is paid out if negative.
        jumps: For each kind of jump, by name, its `intensity` in events a year, the relative changes in the prices of
            `assets`, and the changes in `factors`.
        regimes: For each regime, by name, the `values` that names in formulas take in it, and `to`, the switches a
            year to each other regime.
        groups: Named lists of assets. In `investor.limits`, a group's name stands for the sum of its weights.

    Raises:
        InputError: If a key is unknown, missing or invalid, or the keys cannot be solved together.
    """

    def __new__(cls, **keys: Any) -> "Portfolio":
        """Choose the subclass that the keys need: `CostlyPortfolio` if a trading cost is positive, or `LifePortfolio`
        if there are cash flows that the method of endogenous grids can solve."""
        assets = keys.get("assets")
        named = assets.values() if isinstance(assets, Mapping) else ()
        if cls is Portfolio and any(isinstance(asset, Mapping) and "cost" in asset for asset in named):
            return super().__new__(
                CostlyPortfolio if Dynamics(PortfolioSpec.check(keys, VARIABLE)).costs.any() else cls
            )
        if cls is Portfolio and names_flows(keys) and not PortfolioSpec.check(keys, VARIABLE).beyond_households:
            return super().__new__(LifePortfolio)
        return super().__new__(cls)


class HJBPortfolio(Portfolio):
    """A portfolio problem that is solved by its HJB equation, even if its keys would select another class."""


class LifePortfolio(WithFlows, Portfolio):
    """The class that `Portfolio` creates for a problem with an income or bills, in a market without factors."""

    def by_its_equation(self) -> Portfolio:
        """The same problem as an `HJBPortfolio`, or this one if it has no such form.

        That form is needed to train a model on the residual, and to read solutions that store only the value.
        """
        if self.spec.household_key or not self.is_scalable:
            return self
        other = HJBPortfolio(**self.to_dict()).with_warnings(self.implausible)
        other.source = self.source
        return other


class CostlyPortfolio(WithCosts, Portfolio):
    """The class that `Portfolio` creates for a problem with trading costs."""

    @cached_property
    def free(self) -> Portfolio:
        """The same problem without costs."""
        keys = self.to_dict()
        for asset in keys["assets"].values():
            asset.pop("cost", None)
            asset.pop("start", None)
        return Portfolio(**keys)

    def binding(self, at: Mapping[str, Array], fields: Mapping[str, Model]) -> None:  # type: ignore[override]
        return None

    def test_points(self, rng: np.random.Generator) -> Readout[Array]:
        return self.free.test_points(rng)
