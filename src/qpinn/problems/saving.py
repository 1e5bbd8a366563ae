"""The consumption-saving problem with an income, in the form that the method of endogenous grids solves.

The state is the surplus z >= 0, which is wealth above its floor. The surplus gains a sure income, and a risky income in
proportion to the income level. The sure income includes what a falling floor releases, and is never negative. With
needs n, spending n k from the surplus gives utility n U(k). The value is a known weight times U(e), and the marginal
utility of wealth is U'(k). The unknowns e and k are nearly linear in z.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import VALUE, Problem, Ranges

SPENDING, TOLERANCE, HEDGE = "spending", "risk_tolerance", "hedge"
FIELDS = (VALUE, SPENDING, TOLERANCE, HEDGE)
"""The fields: log e and log k, each minus `log_scale`; log(-V'/(z V'')); and the elasticity of k in the level."""

BELOW = 3.0
"""How far the fields extend, in log z, below the smallest surplus at which answers are wanted."""


class Rates(NamedTuple):
    """The coefficients of the problem at K times in R regimes, each of shape (K, R)."""

    sure: Array
    risky: Array
    needs: Array
    essential: Array
    """Essential spending, which is not paid from the surplus."""
    interest: Array
    level_volatility: Array
    bequest: Array
    """The weight a year on the utility of total wealth: the mortality rate times the bequest weight."""
    decay: Array
    """Shape (K, R, R): the regimes' generator matrix, minus the discount and mortality rates on its diagonal."""


class SavingModel(ABC):
    aversion: float
    horizon: float
    spends: bool
    """Whether the investor spends. If not, only the bequest gives utility."""
    final: Array
    """The weight of the utility of wealth at the horizon, in each regime."""
    dates: Array
    """The times at which a coefficient or the surplus may jump, from 0 to the horizon."""
    wanted: tuple[float, float]
    """The range of wealth on which answers are wanted."""
    margin: float
    """The smallest surplus at which answers are checked. Today's surplus is checked even if it is smaller."""
    least: float
    """The smallest surplus at which answers are wanted."""
    start: float | None
    """Today's wealth, if it is known."""
    levels: tuple[float, float] | None
    """The range of the income level, if that is a state variable. If not, all amounts are per unit of the level."""
    is_hedged: bool
    """Whether the income level is correlated with any asset."""

    @abstractmethod
    def rates(self, times: Array) -> Rates: ...

    @abstractmethod
    def floor(self, times: Array) -> Array:
        """The floor on wealth, of shape (K, R). On one of the `dates`, it is the floor after any payment."""

    @abstractmethod
    def paid(self, date: float) -> float:
        """The lump sum that is added to wealth on this date."""

    @abstractmethod
    def markets(self, times: Array) -> Array:
        """The market coefficients (K, R, figures). Where two rows are equal, `best_portfolios` gives equal results."""

    @abstractmethod
    def best_portfolios(self, time: float, regime: int, aversions: Array, elasticities: Array) -> tuple[Array, Array]:
        """The optimal portfolios for N pairs of a relative risk aversion -x V''/V' and an elasticity of k in the level.

        Returns the weights (N, assets), and an array (3, N) of each portfolio's risk premium, variance and loading on
        the noise of the income level.
        """

    @abstractmethod
    def log_scale(self, times: Array, surplus: Array) -> Array:
        """The log of the function that e and k tend to at the horizon."""


class SavingProblem(Problem):
    """A problem with a `SavingModel`.

    Its models' inputs are time, log z, `level_coordinate` if the income level is a state variable, and any regime.
    """

    has_residual = False

    @property
    @abstractmethod
    def saving(self) -> SavingModel: ...

    @abstractmethod
    def with_abrupt(self, boxes: Sequence[Ranges]) -> Self:
        """A copy that also reports these boxes, in which the solution changes abruptly, as `unchecked`."""


def level_coordinate(level: Array) -> Array:
    """The model's coordinate for the income level. It compresses levels far from 1, which few paths reach."""
    return np.asarray(np.arcsinh(np.log(level) / 2))
