"""The HJB equation with an income, in which wealth may run out."""

import math

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.evolution import HJB, Prepared
from qpinn.portfolio.income import IncomeInvestor
from qpinn.portfolio.market import column
from qpinn.problems.domain import Axis
from qpinn.problems.evolution import ConstrainedEvolution, State

# Simulated paths leave the range, and read the policy down to this many years of income, and up to this many times
# the larger of the range's end and all income.
_LEAST_YEARS, _MOST_TIMES = 0.03, 10


class SavingHJB(HJB, ConstrainedEvolution):
    """Only income and spending carry wealth to zero or away from it in finite time, so only they are upwinded."""

    @property
    def _investor(self) -> IncomeInvestor:
        assert isinstance(self._dynamics.investor, IncomeInvestor)
        return self._dynamics.investor

    def _wealth_state(self) -> State:
        dynamics, investor, survey = self._dynamics, self._investor, self._dynamics.survey(128)
        assert investor.wealth_axis
        offsets = np.concatenate([[0.0], *(landing.offsets for landing in dynamics.landings)])
        low = math.log(investor.wealth_axis.low) + offsets.min()
        high = math.log(investor.wealth_axis.high) + offsets.max()
        usual = float(column(investor.amount, survey).mean()) or math.exp(low)
        most = float(investor.to_come(survey, dynamics.horizon(survey) - survey["t"]).max()) + usual
        self.constrained = len(dynamics.factor_axes)
        # Against wealth this many times larger, an income no longer bears on the policy.
        least = max(math.log(_LEAST_YEARS * usual), low - 7)
        self.covered = min(low - 1, least), max(high, math.log(most)) + math.log(_MOST_TIMES)
        self.fine = min(low - 1, least + 1), self.covered[1] - 1.5
        return State(Axis("x", low, high), self.covered)

    def upwind_rate(self, prepared: Prepared, inputs: Array, is_lowest: Array) -> tuple[Array, Array]:
        """Godunov's flux: the slope from ahead where that gives saving, the one from behind where that gives spending
        beyond income, the better if both do, and otherwise the one at which wealth rests."""
        setting, investor, curvature = prepared.setting, self._investor, self.order(*[self.constrained] * 2)
        inputs, known = setting.horizon * inputs, investor.known_part(setting.baseline)
        # Below the lowest point the value falls as if there were no income, which keeps wealth from going there.
        inputs[curvature, is_lowest] = -known[2][is_lowest]
        f, ahead, behind = inputs[0] + known[0], inputs[-2] + known[1], np.where(is_lowest, 0, inputs[-1] + known[1])
        total, slopes = self._dynamics.hamiltonian(setting, inputs[:-2], saving=False)
        resting = investor.resting_slope(setting.baseline, f)
        saved, spent = (
            np.array(np.broadcast_arrays(*investor.saving(setting.baseline, f, slope)))
            for slope in (np.maximum(ahead, resting), np.minimum(behind, resting))
        )
        saves = (ahead > resting) & ~((behind < resting) & (spent[0] > saved[0]))
        added, in_f, in_slope = np.where(saves, saved, spent)
        slopes[0] += in_f
        slopes[curvature, is_lowest] = 0
        slopes = np.vstack([slopes, saves * in_slope, (~saves & (behind < resting) & ~is_lowest) * in_slope])
        return (total + added) * prepared.speed, slopes * (setting.horizon * prepared.speed)

    def local_sensitivities(self, prepared: Prepared) -> Array:
        baseline = prepared.setting.baseline
        return prepared.setting.horizon * np.array([baseline.sensitivity, 1 / baseline.liquid / baseline.own.aversion])
