"""Monte Carlo simulation of wealth under a no-trade band, paying its costs. Nothing here uses the HJB equation.

At the start of each step a rule trades and pays the costs, and the shares are then held through the step. As in
`simulation`, importance sampling adds a drift towards high marginal utility, which reduces the variance and cannot bias
the result.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.portfolio.market import Coefficients, State
from qpinn.portfolio.problem import CostlyPortfolio
from qpinn.problems.base import VALUE
from qpinn.solution.fields import Field
from qpinn.verification.extension import nearest
from qpinn.verification.fans import PERCENTILES, Fan
from qpinn.verification.paths import Paths, by_pair
from qpinn.verification.timeline import Timeline

# The continuity correction of Broadie, Glasserman and Kou: a barrier that is monitored at discrete steps acts as if it
# were further away by this many standard deviations of a step.
_CONTINUITY = 0.5826

Rule = Callable[[tuple[float, float], State, Array], tuple[Array, Array]]
"""A trading rule. It takes a step's start and end, the state and the weights (paths, assets). It returns the weights
after its trade, and the share of wealth left after costs."""


class BandSimulator:
    def __init__(self, paths: Paths, problem: CostlyPortfolio, fields: Mapping[str, Field]) -> None:
        self.paths, self._problem, self._fields = paths, problem, fields
        self._market, self.risk_sensitivity = problem.dynamics.market, problem.equation.risk_sensitivity

    def band(self, span: tuple[float, float], state: State, held: Array) -> tuple[Array, Array]:
        """The solved policy as a `Rule`: trade to the nearest point of the band."""
        problem, edges = self._problem, []
        # If the edges depend only on time, they are evaluated once for all paths.
        count = 1 if len(problem.inputs) == 2 else None
        at = {name: values[:count] for name, values in (*state.items(), *zip(problem.assets, held.T, strict=True))}
        for name, points in problem.edge_points(at).items():
            edges.append(nearest(self._fields[name], points, (order_of(points.shape[1]),))[0][0])
        margins = None
        if problem.has_forced_trades:
            # Tighten the limits by the continuity correction. Passing a limit within a step would give a gain of first
            # order, whereas passing the band's edge gives a loss of only second order.
            market = self._market.at(state)
            roots, shares = self._roots(market), held.clip(*problem.limits.T)[..., None]
            noises = shares * (roots - (shares * roots).sum(axis=1, keepdims=True))
            deviations = np.linalg.norm(np.hstack([noises, noises.sum(axis=1, keepdims=True)]), axis=2)
            margins = _CONTINUITY * (span[1] - span[0]) ** 0.5 * deviations
        found = problem.best_trade(held, np.array(edges), margins)[0]
        return found.weights, found.wealth

    def run(self, timeline: Timeline) -> Array:
        """Independent estimates of the expected utility, one for each antithetic pair of paths."""
        (growth,), (control,) = self.growth(timeline, [self.band])
        point = self.paths.point
        utility = self._problem.dynamics.investor.utility(point, point["x"] * np.exp(growth))
        return by_pair(utility - (self.risk_sensitivity * utility.mean() or 1) * control)

    def growth(
        self, timeline: Timeline, rules: Sequence[Rule], watch: Callable[[State, Array, Array], None] | None = None
    ) -> tuple[Array, Array]:
        """The log growth of wealth, and a control variate with mean zero, for each rule and path.

        The growth includes the importance-sampling correction, so only its mean utility is meaningful. If `watch` is
        given, it is called at each step with the first rule's weights and wealth, and no importance sampling is used.
        """
        paths, assets, k = self.paths, self._problem.assets, self.risk_sensitivity
        state = {name: paths.start[name] for name in self._market.factors}
        held = np.tile([paths.point[name][0] for name in assets], (len(rules), paths.count, 1))
        growth, control = np.zeros((2, len(rules), paths.count))
        noises = timeline.normals(paths.seed, paths.count, len(self._market.noises))
        rng = np.random.default_rng([paths.seed, timeline.level, 1])
        for (now, then), noise in zip(pairwise(timeline.times), noises, strict=True):
            dt, state["t"] = then - now, np.full(paths.count, now + timeline.instant)
            for place, rule in enumerate(rules):
                held[place], kept = rule((now, then), state, held[place])
                growth[place] += np.log(kept)
            if watch:
                watch(state, held[0], paths.point["x"] * np.exp(growth[0]))
            market = self._market.at(state)
            roots = self._roots(market)
            loadings = np.einsum("rna,naz->rnz", held, roots)
            of_value = (not watch) * (loadings[0] + self._hedged(state, held[0], market))
            growth -= (of_value * (noise * dt**0.5 + k * of_value * dt / 2)).sum(axis=1)
            control += ((loadings - loadings[0]) * noise).sum(axis=2) * dt**0.5
            # Holding shares for a step gains half the weighted variance of their returns about the portfolio's. The
            # noise in that gain is added to the control variate.
            own = np.einsum("naz,nz->na", roots, noise) ** 2 - market.volatility**2
            pooled = (loadings * noise).sum(axis=2) ** 2 - (loadings**2).sum(axis=2)
            control += ((held * own).sum(axis=2) - pooled) * dt / 2

            step = paths.step(state, (noise + k * of_value * dt**0.5)[None], dt, rng)
            shocks = np.einsum("naz,nz->na", roots, step.innovations[0]) * dt**0.5
            shares = held * np.exp(market.volatility * (market.sharpe - market.volatility / 2) * dt + shocks)
            gross = 1 + (shares - held).sum(axis=2)
            held, state = shares / gross[..., None], state | step.factors
            growth += np.log(gross) + market.rate * dt
        return growth, control

    def _roots(self, market: Coefficients) -> Array:
        """The loadings (paths, assets, noises) of the returns on independent noises. A factor's noise comes first."""
        if len(self._market.noises) == 1:
            return market.volatility[..., None]
        is_pair = not self._market.factors
        rho = market.asset_correlation[:, 0, 1] if is_pair else market.cross_correlation[:, 0, 0]
        rows = [[rho**0, 0 * rho]] * is_pair + [[rho, np.sqrt((1 - rho**2).clip(0))]]
        return market.volatility[..., None] * np.moveaxis(np.array(rows), -1, 0)

    def _hedged(self, state: State, held: Array, market: Coefficients) -> Array | float:
        """The loadings of the solved f on the noises, through its dependence on the factor."""
        if not (axes := self._problem.axes):
            return 0.0
        points = self._problem.model_points({**state, self._problem.assets[0]: held[:, 0]})
        slope = nearest(self._fields[VALUE], points, (order_of(3, 1),))[0][0]
        return np.outer(slope * market.in_coordinates(axes, state).factor_volatility[:, 0], [1, 0])

    def fan(self, timeline: Timeline) -> Fan:
        left: list[Array] = []
        rows, box = [], self._fields[VALUE].box

        def watch(state: State, held: Array, wealth: Array) -> None:
            rows.append((state["t"][0], *np.percentile([wealth, held.sum(axis=1)], PERCENTILES, axis=1).T))
            places = [axis.coordinate(state[axis.name]) for axis in self._problem.axes]
            left.extend(np.abs(each - box.centre[1]) > 1.0001 * box.radius[1] for each in places)

        with np.errstate(all="ignore"):
            self.growth(timeline, [self.band], watch)
        moments, wealth, invested = map(np.array, zip(*rows, strict=True))
        return Fan(moments, wealth, invested, float(np.any(left, axis=0).mean()), 0 * wealth)
