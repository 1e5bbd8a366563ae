"""Check a solution by bounding its value, and by simulating its policy in the market."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.display import Tabular, frame
from qpinn.errors import InputError
from qpinn.portfolio.problem import CostlyPortfolio, Portfolio
from qpinn.problems.domain import labelled
from qpinn.solution.solution import Solution
from qpinn.verification.bounds import LEAST_EFFECTIVE_SHARE, Bounds, NoBoundsError, find_bounds
from qpinn.verification.drag import measure_drag, solve_without_costs
from qpinn.verification.extrapolation import Extrapolated, effective_share, refinements
from qpinn.verification.fans import Fan, fan
from qpinn.verification.lives import simulator_of
from qpinn.verification.paths import Paths
from qpinn.verification.rivals import Rivals
from qpinn.verification.simulation import Simulator
from qpinn.verification.steps import plan_steps
from qpinn.verification.timeline import Timeline
from qpinn.verification.trading import BandSimulator

if TYPE_CHECKING:
    import pandas as pd

VERIFIED, REJECTED, INCONCLUSIVE = "verified", "rejected", "inconclusive"
_STANDARD_ERRORS_ALLOWED = 4
# Two errors relative to the value: a time-step bias that is too small to be worth removing, even with no noise; and an
# error so large that the check is inconclusive.
_NEGLIGIBLE, _TOO_NOISY = 1e-5, 0.1
_SEARCHING_PATHS = 256


@dataclass(frozen=True)
class Verification(Tabular):
    """The result of `qpinn.verify`: a portfolio's solved value at one point, checked by simulation and by bounds.

    The simulation follows wealth under the solved policy, and does not use the HJB equation. The bounds say how far
    that policy can be from the best one. Gains and costs are in basis points of wealth, and of any income, a year. They
    are None if the verdict is 'inconclusive', if `simulated` is None, or if the investor has an `eis`. The "solved box"
    is the region of states that the solution covers, which is usually wider than the problem's ranges.

    Attributes:
        verdict: 'verified', 'rejected' or 'inconclusive'. It is 'verified' if the simulated and solved values agree
            within four standard errors plus the solve's tolerance, the bounds do not contradict them, and the value
            is confirmed to 10% or better. It is 'rejected' if the simulation or the bounds differ from the solved
            value by more than their own errors and the tolerance can explain. Otherwise it is 'inconclusive', which
            does not mean that the solution is wrong.
        reason: The reason for the verdict, in words. If the value is verified, it says to what accuracy.
        bounds: Monte Carlo bounds on the true value, or None. `bounds.policy_value` is the value that the solved
            policy earns, and `bounds.dual_value` is one that no policy exceeds. `bounds.standard_error` is the error
            of each, and `bounds.lower` and `bounds.upper` lie three standard errors further out. `bounds.left_box` is
            the share of their paths that left the solved box. There are no bounds with a `utility` formula, an income,
            `eis` or trading costs; if paths reach an edge past which the market is undefined; or if the solution is
            so wrong that a few paths outweigh the rest.
        no_bounds: Why `bounds` is None, if it is.
        at: The point that was checked, as the value of each variable by name.
        solved: The solution's value at that point.
        simulated: The expected utility of the solved policy, by simulation. None if not even one digit is sure.
        standard_error: The error of `simulated`, from the noise and the remaining time-step bias together. None if
            `simulated` is.
        time_step_bias: The estimated size of that bias alone. None if `simulated` is.
        gain_over_myopic: The solved policy's gain over one with no hedging demand, which consumes in the same way.
            None with trading costs, or if that policy has no finite utility.
        gain_over_constant_mix: The gain over the best constant weights, which are found numerically and are adjusted
            wherever they would break a limit. None with trading costs, or if they have no finite utility, as when
            wealth must stay above a floor.
        constant_mix: Those constant weights, by asset. None if `gain_over_constant_mix` is.
        cost_of_trading: With trading costs, what the best policy would earn if trading were free, less what the
            solved policy earns. None without costs, or if the problem without them could not be solved in time.
        gain_over_monthly: With trading costs, the solved policy's gain over trading each month to the weights that
            would be best without costs. None if `cost_of_trading` is.
        left_box: The share of simulated paths that left the solved box, outside which the policy is extrapolated.
        paths, steps: The number of paths simulated, and the number of time steps in the finest run.
        fan: The 5th, 25th, 50th, 75th and 95th percentiles of the paths at each of `fan.times`. `fan.wealth`,
            `fan.invested` (the share of wealth in risky assets) and `fan.spending` (money a year) each have the shape
            (times, 5).
    """

    at: dict[str, Any]
    solved: float
    simulated: float | None
    standard_error: float | None
    time_step_bias: float | None
    verdict: str
    reason: str
    bounds: Bounds | None
    no_bounds: str | None
    gain_over_myopic: float | None
    gain_over_constant_mix: float | None
    constant_mix: dict[str, float] | None
    left_box: float
    paths: int
    steps: int
    fan: Fan = field(repr=False)
    cost_of_trading: float | None = None
    gain_over_monthly: float | None = None

    @property
    def agrees(self) -> bool:
        """Whether the verdict is 'verified'."""
        return self.verdict == VERIFIED

    @property
    def optimality_gap(self) -> float | None:
        """The most that any policy earns above the solved one, in basis points of wealth a year.

        It is the gap between the two bounds, plus three of its standard errors. It is None if `bounds` is None.
        """
        return self.bounds.gap if self.bounds else None

    def summary(self) -> dict[str, Any]:
        """The results as a dict that can be written as JSON.

        Returns:
            Every attribute by name except `fan`, with `agrees` and `optimality_gap`. `bounds` is a nested dict or None.
        """
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "fan"}
        bounds = {key: value for key, value in asdict(self.bounds).items() if key != "gap"} if self.bounds else None
        return own | {"agrees": self.agrees, "bounds": bounds, "optimality_gap": self.optimality_gap}

    def to_frame(self) -> "pd.DataFrame":
        """The main figures as a pandas table.

        Returns:
            A DataFrame with one column, `value`. It has a row for each float in `summary()`, and the rows `lower` and
            `upper` if there are bounds. Figures that are None are left out.
        """
        figures = self.summary() | ({"lower": self.bounds.lower, "upper": self.bounds.upper} if self.bounds else {})
        return frame({"value": {key: each for key, each in figures.items() if isinstance(each, float)}}, "figure")

    def _remarks(self) -> list[str]:
        return [f"{self.verdict.capitalize()}. {self.reason}"]


def verify_solution(
    solution: Solution,
    at: Mapping[str, float],
    count: int,
    steps: int | None,
    seed: int,
    progress: Callable[[str], None],
) -> Verification:
    problem, tolerance = solution.problem, solution.diagnostics.tolerance
    if not isinstance(problem, Portfolio):
        raise InputError("Only a portfolio's solution can be simulated. Its report shows this one's error.")
    solved, years = solution.value(at), _years_that_count(solution, problem, at)
    paths = Paths(problem, at, -(-count // 2) * 2, seed, years=years)
    if paths.years <= 0:
        raise InputError("t: at the horizon there is nothing left to simulate. Give an earlier time.")
    timeline, finest, is_resolved, rough = plan_steps(paths, solution.wide_field, steps)
    # A no-trade band next to a limit can be too narrow for any time step to resolve.
    is_resolved &= not (isinstance(problem, CostlyPortfolio) and problem.has_forced_trades)
    simulator = (
        BandSimulator(paths, problem, solution.fields)
        if isinstance(problem, CostlyPortfolio)
        else simulator_of(solution, paths)
    )

    @cache
    def run(level: int) -> Array:
        progress(f"Simulating {paths.count} paths of {timeline.at_level(level).steps} steps")
        return simulator.run(timeline.at_level(level))

    with np.errstate(all="ignore"):
        scale = _Scale.of(simulator, solved)
        for found in refinements(lambda level: scale.errors(run(level)), finest):
            share = effective_share(np.abs(run(found.level)) + scale.unit * (not scale.is_logarithmic))
            verdict, reason, is_final = _verdict_of(found, share, tolerance, is_resolved)
            # With trading costs, refine further: steps are cheap, and the noise, which falls with the step, could hide
            # the whole effect of the costs.
            if is_final and not (isinstance(simulator, BandSimulator) and found.noise > tolerance / 20):
                break
        simulated, slope = scale.value(found.mean)
        progress("Bounding the value")
        try:
            # The bounds' noise is proportional to the residual, so half as many paths are enough.
            fewer = Paths(problem, at, paths.count // 4 * 2, seed, exact=True, years=years)
            bounds, no_bounds = find_bounds(fewer, solution.wide_field, timeline, min(finest, 4), tolerance), None
        except NoBoundsError as why:
            bounds, no_bounds = None, str(why)
        verdict, reason = _overall(verdict, reason, found, bounds, scale, tolerance)
        # If not even one digit is sure, report neither the simulated value nor its error, which is unreliable too.
        is_finite = math.isfinite(simulated) and found.standard_error < 1 and share >= LEAST_EFFECTIVE_SHARE
        gains, drag = (None, None, None), None
        # With Epstein-Zin preferences, a rival policy's utility would need a value function of its own.
        has_rivals = is_finite and verdict != INCONCLUSIVE and problem.spec.investor.eis is None
        if has_rivals and isinstance(problem, CostlyPortfolio):
            progress("Simulating trading for free, and monthly")
            drag = measure_drag(solution, free, at, seed) if (free := solve_without_costs(problem)) else None
        elif has_rivals and isinstance(simulator, Simulator):
            progress("Simulating the myopic policy and constant mixes")
            level = max(found.level - 2, 1)
            gains = _gains(solution, at, Rivals(simulator, timeline.at_level(level), run(level)), paths, rough)
        spread = simulator.fan(rough) if isinstance(simulator, BandSimulator) else fan(simulator, rough)
    return Verification(
        at=labelled(at, problem.labels),
        solved=solved,
        simulated=simulated if is_finite else None,
        standard_error=slope * math.hypot(found.standard_error, 1e-12) if is_finite else None,
        time_step_bias=slope * found.bias if is_finite else None,
        verdict=verdict,
        reason=reason,
        bounds=bounds,
        no_bounds=no_bounds,
        gain_over_myopic=gains[0],
        gain_over_constant_mix=gains[1],
        constant_mix=gains[2],
        left_box=spread.left_box,
        paths=paths.count,
        steps=timeline.at_level(found.level).steps,
        fan=spread,
        cost_of_trading=drag and drag.cost,
        gain_over_monthly=drag and drag.saving,
    )


def _years_that_count(solution: Solution, problem: Portfolio, at: Mapping[str, float]) -> float:
    """The years to simulate if there is no horizon: until about exp(-6), or 0.25%, of the value is still to come."""
    if not problem.dynamics.is_perpetual:
        return math.inf
    paths = Paths(problem, at, 2, 0)
    jet, _, valuation = simulator_of(solution, paths).policy(paths.point)[1]
    assert valuation.consumption is not None
    return float(np.clip(6 / np.abs(valuation.consumption * (1 + jet.slope))[0], 1, 2000))


class _Scale(NamedTuple):
    """The scale, linear or logarithmic, on which the simulated value is compared with the solved one.

    Errors are relative to `unit`, the value's size. With power utility the errors of successive steps multiply, so the
    bias is of first order in the logarithm of the value.
    """

    solved: float
    unit: float
    is_logarithmic: bool

    @classmethod
    def of(cls, simulator: Simulator | BandSimulator, solved: float) -> "_Scale":
        if isinstance(simulator, BandSimulator):
            k = simulator.risk_sensitivity
            return cls(solved, max(abs(solved), k == 0), abs(k) >= 1)
        policy = simulator.policy(simulator.paths.point)[1]
        is_power = simulator.paths.problem.dynamics.investor.is_homothetic
        if is_power and abs(policy.choice.preferences.risk_sensitivity[0]) >= 1:
            return cls(solved, abs(solved), True)
        return cls(solved, max(abs(solved), abs(float(policy.valuation.slope[0]))), False)

    def errors(self, samples: Array) -> Array:
        if self.is_logarithmic:
            return np.log(samples.mean() / self.solved) + samples / samples.mean() - 1
        return (samples - self.solved) / self.unit

    def value(self, error: float) -> tuple[float, float]:
        """The value that has this error, and the change in that value per unit of further error."""
        if self.is_logarithmic:
            return (value := self.solved * float(np.exp(error))), abs(value)
        return self.solved + error * self.unit, self.unit


def _verdict_of(found: Extrapolated, share: float, tolerance: float, is_resolved: bool) -> tuple[str, str, bool]:
    """The simulation's verdict, the reason, and whether it is final, so that the steps need not be halved again.

    The values agree if they are within four standard errors plus the tolerance. The solution is rejected only if,
    beyond that, a bias of order one half in the step could not explain the difference, and the steps resolve the
    market. Agreement is final once the bias left after extrapolation is below the noise, and the noise is below 1%.

    `share` is the effective sample size, as a share of the paths. The verdict is inconclusive if that is under 5%, or
    if the error is over 10% of the value. This can happen to a correct solution: with a very strong predictor and high
    risk aversion over decades; with a factor that reaches an edge at which the solution is on a log scale; with an
    income, a bequest and almost no wealth; or where savings must last many years until a pension.
    """
    if not math.isfinite(found.mean + found.standard_error):
        return INCONCLUSIVE, "Some paths end in ruin or overflow, so the simulation has no finite value.", False
    if share < LEAST_EFFECTIVE_SHARE:
        return INCONCLUSIVE, f"The paths' weights degenerate: {share:.1%} of them count in effect.", False
    miss = abs(found.mean) - _STANDARD_ERRORS_ALLOWED * found.standard_error - max(tolerance, 1e-11)
    if miss > found.worst_bias and is_resolved:
        return REJECTED, "The two differ by more than the noise, the time steps and the tolerance can explain.", True
    if miss > 0:
        return INCONCLUSIVE, "The two differ, but time steps that are too long could explain it. Raise --steps.", False
    is_final = found.bias <= max(found.noise, _NEGLIGIBLE) and found.noise < _TOO_NOISY / 10
    if (error := found.standard_error) > _TOO_NOISY:
        return INCONCLUSIVE, f"The simulation's error is {error:.0%} of the value. Raise --paths or --steps.", False
    return VERIFIED, "The two agree within four standard errors plus the tolerance.", is_final


def _overall(
    verdict: str, reason: str, found: Extrapolated, bounds: Bounds | None, scale: _Scale, tolerance: float
) -> tuple[str, str]:
    """The final verdict and reason: the simulation's, revised in the light of the bounds."""
    accuracy = abs(found.mean) + _STANDARD_ERRORS_ALLOWED * found.standard_error
    if bounds:
        below, above = (bounds.lower - scale.solved) / scale.unit, (scale.solved - bounds.upper) / scale.unit
        outside = f"The solved value is outside the bounds by {max(below, above):.1e} of itself"
        # The bounds include three standard errors, which correct solutions sometimes exceed. Two more are allowed
        # before rejecting, as they almost never exceed five.
        if max(below, above) > tolerance + 2 * bounds.standard_error / scale.unit:
            return REJECTED, f"{outside}, at a tolerance of {tolerance:g}."
        if max(below, above) > tolerance and verdict == VERIFIED:
            return INCONCLUSIVE, f"{outside}, which their noise might explain. Raise --paths."
        accuracy = min(accuracy, max(abs(below), abs(above)))
    if verdict != VERIFIED:
        return verdict, reason
    if accuracy > _TOO_NOISY:
        return INCONCLUSIVE, f"The value is confirmed to {accuracy:.0%} only. Raise --paths or --steps."
    return VERIFIED, f"{reason} In all, the value is confirmed to a relative error of {max(accuracy, 1e-13):.0e}."


def _gains(solution: Solution, at: Mapping[str, float], rivals: Rivals, paths: Paths, rough: Timeline) -> Any:
    """The gains over the myopic policy and over the best constant mix, and that mix.

    The search for the mix uses fewer paths and steps.
    """
    count, dynamics = min(paths.count, _SEARCHING_PATHS), paths.problem.dynamics
    few = Paths(paths.problem, at, count, paths.seed, years=paths.years)
    mix = Rivals(simulator_of(solution, few), rough).best_constant_mix()
    over_myopic = rivals.gain(rivals.myopic) if dynamics.can_hedge else 0.0
    if mix is None or math.isinf(over_mix := rivals.gain_over(mix)[0]):
        return over_myopic, None, None
    return over_myopic, over_mix, dict(zip(dynamics.market.assets, mix.tolist(), strict=True))
