"""Measure what the solved policy gains over simpler rivals: the myopic policy, and the best constant mix."""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.limits import times
from qpinn.portfolio.quadratic import best_within
from qpinn.verification.simulation import Moment, Rule, Simulator
from qpinn.verification.timeline import Timeline


class Rivals:
    """Simulates rival policies on the same noise and steps as the solved one, so that most of the error cancels.

    The rivals differ only in their weights: they consume as the solved policy does.
    """

    def __init__(self, simulator: Simulator, timeline: Timeline, own: Array | None = None) -> None:
        """`own` holds the samples of the solved policy's run on this timeline, if that run has already been made."""
        self._simulator, self._timeline, self._start = simulator, timeline, simulator.paths.point
        self._dynamics = simulator.paths.problem.dynamics
        self._own = self._as_charge(float((simulator.run(timeline) if own is None else own).mean()))

    def myopic(self, setting: Setting, policy: Policy) -> Array:
        return self._dynamics.hamiltonian.choose(setting, policy.jet, hedging=False).exposure

    def gain(self, rule: Rule, watch: Callable[[Moment], None] | None = None) -> float | None:
        """The solved policy's gain over a rule, or None if the rule has no finite utility.

        It is the charge on wealth and any income, in basis points a year, that would make the two equally good.
        """
        charge = self._as_charge(float(self._simulator.run(self._timeline, rule, watch=watch).mean())) - self._own
        return round(1e4 * charge / self._simulator.paths.years, 4) + 0.0 if np.isfinite(charge) else None

    def _as_charge(self, target: float) -> float:
        """The log of the factor by which wealth and income must be divided for the solved value to equal `target`."""
        if not np.isfinite(target):
            return np.nan
        if self._dynamics.investor.has_income:
            # With bills, wealth and income cannot be scaled, so the charge is on the money that is left to spend.
            _, choice, valuation = self._simulator.policy(self._start)[1]
            k, change = choice.preferences.risk_sensitivity[0], ((target - valuation.value) / valuation.slope)[0]
            return -float(np.log1p(k * change) / k if k else change)
        low, high = -1.0, 20.0
        for _ in range(5):
            charges = np.linspace(low, high, 65)
            state = {name: np.full_like(charges, value[0]) for name, value in self._start.items()}
            state["x"] = state["x"] * np.exp(-charges)
            values = self._simulator.policy(state)[1].valuation.value
            place = int(np.clip(np.argmin(np.append(values > target, False)), 1, 64))
            low, high = charges[place - 1 : place + 1]
        return float(low + high) / 2

    def best_constant_mix(self) -> Array | None:
        """The constant weights with the highest simulated utility, or None if wealth must stay above a floor.

        At each instant, a mix's loss is a quadratic in its weights. The mean of that loss along the mix's own paths is
        minimised, twice over, and then a line search scales the result.
        """
        setting, policy, _ = self._simulator.policy(self._start)
        mix = (policy.choice.exposure / setting.per_weight)[0]
        if self._dynamics.investor.reserve(self._start, setting.remaining)[0] > 0:
            # A fixed fraction of all wealth can fall through a subsistence floor.
            return None
        for _ in range(2):
            mix = self._improved(mix, setting)
        tried = {scale: self.gain_over(self._allowed(scale * mix, setting)) for scale in (0.9, 1.0, 1.1)}
        less, same, more = (gain for gain, _ in tried.values())
        if np.isfinite(less + same + more) and less + more - 2 * same > 0:
            scale = float(np.clip(1 + 0.05 * (less - more) / (less + more - 2 * same), 0.5, 1.5))
            tried[scale] = self.gain_over(self._allowed(scale * mix, setting))
        return min(tried.values(), key=lambda pair: pair[0])[1]

    def gain_over(self, mix: Array, watch: Callable[[Moment], None] | None = None) -> tuple[float, Array]:
        def held(setting: Setting, _: Policy) -> Array:
            """The mix's exposures or, where it breaks a limit, the allowed ones that track it most closely."""
            exposure, matrix = mix * setting.per_weight, setting.market.asset_correlation
            return best_within(matrix, times(matrix, exposure), setting.limits) if setting.limits else exposure

        gain = self.gain(held, watch)
        return np.inf if gain is None else gain, mix

    def _allowed(self, reward: Array, start: Setting, matrix: Array | None = None) -> Array:
        """The mix w in today's limits that maximises reward.w - w.matrix.w/2; by default, the nearest to `reward`."""
        matrix, units = np.eye(len(reward)) if matrix is None else matrix, start.per_weight
        return best_within((matrix / (units.T * units))[None], reward / units, start.limits)[0] / units[0]

    def _improved(self, mix: Array, start: Setting) -> Array:
        reward, matrix = np.zeros(len(mix)), np.zeros((len(mix),) * 2)

        def watch(moment: Moment) -> None:
            choice, per_weight = moment.policy.choice, moment.setting.per_weight
            worth = moment.importance * moment.policy.valuation.slope
            reward[:] += worth @ (per_weight * choice.reward)
            products = (per_weight.T * worth * np.abs(choice.aversion)) @ per_weight
            matrix[:] += products * moment.setting.market.asset_correlation.mean(axis=0)
            if jumps := choice.jumps:
                own_reward, own_matrix = jumps.quadratic(choice.exposure, jumps.at(choice.exposure))
                reward[:] += worth @ (per_weight * own_reward)
                matrix[:] += np.einsum("n,ni,nik,nk->ik", worth, per_weight, own_matrix, per_weight)

        self.gain_over(mix, watch)
        size = matrix.trace()
        return (
            self._allowed(reward / size, start, matrix / size)
            if 0 < size < np.inf and np.isfinite(reward).all()
            else mix
        )
