"""The HJB equation with an income, in which wealth may run out."""

import math
from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.evolution import HJB, Prepared
from qpinn.portfolio.income import UNREAD, IncomeInvestor
from qpinn.portfolio.market import column
from qpinn.problems.domain import Axis
from qpinn.problems.evolution import ConstrainedEvolution, State

# Simulated paths leave the range of wealth. So the model covers wealth down to _LEAST_YEARS years of income, and up to
# _MOST_TIMES times the larger of the range's top and the present value of all income.
_LEAST_YEARS, _MOST_TIMES = 0.1, 10
# The coefficient of the artificial viscosity, as a share of income.
_VISCOSITY = 0.01


class SavingHJB(HJB, ConstrainedEvolution):
    """The HJB equation with an income, by upwind differences in wealth.

    Only income and spending can take wealth to zero or away from it in finite time, so only their terms are upwinded.
    """

    def __init__(self, dynamics: Dynamics, axes: Sequence[Axis], edges: Array) -> None:
        super().__init__(dynamics, axes, edges)
        self.kinks = self.kinks or "the weights at low wealth, which are large without bounds"

    @property
    def _investor(self) -> IncomeInvestor:
        assert isinstance(self._dynamics.investor, IncomeInvestor)
        return self._dynamics.investor

    def _wealth_state(self) -> State:
        dynamics, investor, survey = self._dynamics, self._investor, self._dynamics.survey(128)
        assert investor.wealth_axis
        offsets = np.concatenate([[0.0], *(post_jump.offsets for post_jump in dynamics.post_jumps)])
        low = math.log(investor.wealth_axis.low) + offsets.min()
        high = math.log(investor.wealth_axis.high) + offsets.max()
        usual = float(column(investor.amount, survey).mean()) or math.exp(low)
        most = float(investor.to_come(survey, dynamics.horizon(survey) - survey["t"]).max()) + usual
        self.constrained = len(dynamics.factor_axes)
        # Go at most a factor e^7 below the range: so small an income, beside wealth, does not affect the policy.
        least = max(math.log(_LEAST_YEARS * usual), low - 7)
        self.covered = min(low, least) - UNREAD, max(high, math.log(most)) + math.log(_MOST_TIMES)
        self.fine = min(low - 1, least), self.covered[1] - 1.5
        return State(Axis("x", low, high), self.covered)

    def upwind_rate(self, prepared: Prepared, inputs: Array, is_lowest: Array) -> tuple[Array, Array]:
        """The rate and its slopes, with Godunov's flux for income and spending.

        The forward difference is used where it implies saving, and the backward one where it implies spending more than
        the income. If both apply, the one with the larger Hamiltonian is used, and if neither does, the slope at which
        spending equals income.
        """
        setting, investor, curvature = prepared.setting, self._investor, self.order(*[self.constrained] * 2)
        inputs, known = setting.time_unit * inputs, investor.known_part(setting.baseline)
        inputs[curvature, is_lowest] = -known[2][is_lowest]
        f, ahead, baseline = inputs[0] + known[0], inputs[-2] + known[1], setting.baseline
        total, slopes = self._dynamics.hamiltonian(setting, inputs[:-2], saving=False)
        resting = investor.slope_that_spends(baseline, f, baseline.inflow)
        # Boundary condition: at the lowest point, wealth is spent no faster than would use it up by the horizon, or
        # than it would be with no income.
        lasting = investor.slope_that_spends(baseline, f, baseline.inflow + 1 / setting.remaining)
        behind = np.where(is_lowest, np.maximum(ahead, lasting).clip(max=0), inputs[-1] + known[1])
        saved, spent = (
            np.array(np.broadcast_arrays(*investor.saving(baseline, f, slope)))
            for slope in (np.maximum(ahead, resting), np.minimum(behind, resting))
        )
        saves = (ahead > resting) & ~((behind < resting) & (spent[0] > saved[0]))
        spends, (added, in_f, in_slope) = ~saves & (behind < resting), np.where(saves, saved, spent)
        slopes[0] += in_f
        if investor.consumes:
            lasts = spends & is_lowest & (behind == lasting)
            slopes[0] += lasts * in_slope * (1 + behind) * (1 / investor.own.elasticity(baseline.own) - 1)
        slopes[curvature, is_lowest] = 0
        sides = saves | (spends & is_lowest & (behind == ahead)), spends & ~is_lowest
        # Where spending equals income, a point would be decoupled from its neighbours. An artificial viscosity couples
        # them, and vanishes with the difference between the two one-sided slopes.
        viscosity = _VISCOSITY * investor.consumes * baseline.inflow * ~is_lowest
        added += viscosity * (ahead - behind)
        slopes = np.vstack([slopes, in_slope * sides + [viscosity, -viscosity]])
        return (total + added) * prepared.speed, slopes * (setting.time_unit * prepared.speed)

    def local_sensitivities(self, prepared: Prepared) -> Array:
        baseline = prepared.setting.baseline
        elasticity = np.maximum(self._investor.own.elasticity(baseline.own), 1 / baseline.own.aversion)
        return prepared.setting.time_unit * np.array([baseline.sensitivity, elasticity / baseline.liquid])
