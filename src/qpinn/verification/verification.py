"""Independent evidence for a solution: follow its policy in a simulated market, and see what utility results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.portfolio.dynamics import Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.quadratic import best_within
from qpinn.solution.solution import Solution
from qpinn.verification.simulation import Fan, Moment, Rule, Simulator, fan, reversion_rates

_STANDARD_ERRORS_ALLOWED = 4
_STEPS_A_YEAR = 12
_STEP_COUNTS = (64, 1200)


@dataclass(frozen=True)
class Verification:
    """`agrees` if the two values differ by at most four standard errors plus the solution's tolerance.

    Gains are in basis points of wealth a year. One is None where the other policy has no finite utility.
    """

    at: dict[str, float]
    solved: float
    simulated: float
    standard_error: float
    """Of the simulation's noise and of what is left of its time-step bias, together."""
    agrees: bool
    time_step_bias: float
    gain_over_myopic: float | None
    gain_over_constant_mix: float | None
    constant_mix: dict[str, float] | None
    left_box: float
    paths: int
    steps: int
    fan: Fan = field(repr=False)

    def summary(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "fan"}


def verify_solution(
    solution: Solution,
    at: Mapping[str, float],
    paths: int,
    steps: int | None,
    seed: int,
    progress: Callable[[str], None],
) -> Verification:
    problem = solution.problem
    if not isinstance(problem, Portfolio):
        raise InputError("Only a portfolio's solution can be simulated. Its report shows this one's error.")
    solved, start = solution.value(at), {name: np.array([value]) for name, value in at.items()}
    years = float(problem.dynamics.horizon(start)[0]) - at["t"]
    if years <= 0:
        raise InputError("t: at the horizon there is nothing left to simulate. Give an earlier time.")
    steps = steps or int(
        np.clip(years * max(_STEPS_A_YEAR, 12 * reversion_rates(problem.dynamics).max(initial=0)), *_STEP_COUNTS)
    )
    paths = -(-paths // 2) * 2
    simulator = Simulator(problem, solution.field, at, paths, -(-steps // 4) * 4, seed, dated=True)
    steps = simulator.steps
    with np.errstate(all="ignore"):
        progress(f"Simulating {paths} paths of {steps} steps")
        fine, middle, coarse = (simulator.run(stride=stride)[0] for stride in (1, 2, 4))
        # Euler's bias is first order in the step, so extrapolation removes most of it. Doing the same from the two
        # coarser runs leaves four times the remaining bias, which measures it.
        estimates = 2 * fine - middle
        bias = abs(float(np.mean(estimates - (2 * middle - coarse)))) / 3
        _, policy, _ = simulator.policy(start)
        unit = max(abs(solved), abs(float(policy.valuation.slope[0])))
        simulated = float(estimates.mean())
        error = float(np.sqrt(estimates.var(ddof=1) / len(estimates) + bias**2 + (1e-12 * unit) ** 2))
        if not np.isfinite(simulated + error):
            # Ruin under the policy: report a number that fails, rather than NaN.
            simulated, error, bias = -1e300, 0.0, 0.0
        progress("Simulating the myopic policy and constant mixes")
        rivals = _Rivals(problem, simulator, start, solved, float(middle.mean()))
        mix, over_mix = rivals.best_constant_mix()
        spread = fan(simulator, stride=2)
        return Verification(
            at=dict(at),
            solved=solved,
            simulated=simulated,
            standard_error=error,
            agrees=abs(simulated - solved) <= _STANDARD_ERRORS_ALLOWED * error + solution.diagnostics.tolerance * unit,
            time_step_bias=bias,
            gain_over_myopic=rivals.gain(rivals.myopic) if problem.dynamics.factor_axes else 0.0,
            gain_over_constant_mix=over_mix,
            constant_mix=None
            if over_mix is None
            else dict(zip(problem.dynamics.market.assets, mix.tolist(), strict=True)),
            left_box=spread.left_box,
            paths=paths,
            steps=steps,
            fan=spread,
        )


class _Rivals:
    """Other policies on the same noise and step as `own`, so that most of the error cancels. They consume as the
    solved policy does."""

    def __init__(
        self, problem: Portfolio, simulator: Simulator, start: dict[str, Array], solved: float, own: float
    ) -> None:
        self._dynamics, self._simulator, self._start, self._offset = problem.dynamics, simulator, start, solved - own

    def myopic(self, setting: Setting, policy: Policy) -> Array:
        return self._dynamics.hamiltonian.choose(setting, policy.jet, hedging=False).exposure

    def gain(self, rule: Rule, watch: Callable[[Moment], None] | None = None) -> float | None:
        """The yearly charge on wealth at which the solved policy would be only as good as this rule."""
        target = self._offset + self._simulator.run(rule, stride=2, watch=watch)[0].mean()
        if not np.isfinite(target):
            return None
        low, high = -1.0, 20.0
        for _ in range(50):
            charge = (low + high) / 2
            _, policy, _ = self._simulator.policy(self._start | {"x": self._start["x"] * np.exp(-charge)})
            value = policy.valuation.value[0]
            low, high = (charge, high) if value > target else (low, charge)
        return round(1e4 * charge / self._simulator.years, 4) + 0.0

    def best_constant_mix(self) -> tuple[Array, float | None]:
        """A mix loses, each instant, a quadratic in its weights. Minimise the mean of those along its own paths,
        twice, and then search along the scale of the result."""
        setting, policy, _ = self._simulator.policy(self._start)
        mix = (policy.choice.exposure / setting.per_weight)[0]
        if self._dynamics.investor.reserve(self._start, setting.remaining)[0] > 0:
            # A fixed fraction of all wealth can fall through a subsistence floor.
            return mix, None
        for _ in range(2):
            mix = self._improved(mix, setting)
        tried = {scale: self._try(self._allowed(scale * mix, setting)) for scale in (0.9, 1.0, 1.1)}
        less, same, more = (gain for gain, _ in tried.values())
        if np.isfinite(less + same + more) and less + more - 2 * same > 0:
            scale = float(np.clip(1 + 0.05 * (less - more) / (less + more - 2 * same), 0.5, 1.5))
            tried[scale] = self._try(self._allowed(scale * mix, setting))
        gain, mix = min(tried.values(), key=lambda pair: pair[0])
        return mix, gain if np.isfinite(gain) else None

    def _try(self, mix: Array, watch: Callable[[Moment], None] | None = None) -> tuple[float, Array]:
        def held(setting: Setting, _: Policy) -> Array:
            """A limit that tightens later binds the mix too."""
            if setting.bounds is None:
                return mix * setting.per_weight
            (low, high, total), ones = setting.bounds, np.ones_like(setting.per_weight)
            return best_within(np.eye(len(mix))[None], mix * ones, low, high, ones, total) * setting.per_weight

        gain = self.gain(held, watch)
        return np.inf if gain is None else gain, mix

    def _allowed(self, reward: Array, start: Setting, matrix: Array | None = None) -> Array:
        """The best mix within today's limits; without a matrix, the nearest to `reward`."""
        matrix = np.eye(len(reward)) if matrix is None else matrix
        if start.bounds is None:
            return np.linalg.solve(matrix, reward)
        return best_within(
            matrix[None],
            reward[None],
            start.bounds.low,
            start.bounds.high,
            np.ones((1, len(reward))),
            start.bounds.total,
        )[0]

    def _improved(self, mix: Array, start: Setting) -> Array:
        reward, matrix = np.zeros(len(mix)), np.zeros((len(mix),) * 2)

        def watch(moment: Moment) -> None:
            choice, per_weight = moment.policy.choice, moment.setting.per_weight
            worth = moment.importance * moment.policy.valuation.slope
            reward[:] += worth @ (per_weight * choice.reward)
            products = (per_weight.T * worth * np.abs(choice.aversion)) @ per_weight
            matrix[:] += products * moment.setting.market.asset_correlation.mean(axis=0)

        self._try(mix, watch)
        size = matrix.trace()
        return (
            self._allowed(reward / size, start, matrix / size)
            if 0 < size < np.inf and np.isfinite(reward).all()
            else mix
        )
