"""Solves an estimated market's problem, and adds the careful weights, today's trades and the backtest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qpinn.allocation.allocation import Allocation
from qpinn.allocation.backtest import best_weights, solved_forecast, walk_forward
from qpinn.allocation.fitted_market import FittedMarket
from qpinn.allocation.outlook import Forecast, forecast_of, risk_of
from qpinn.allocation.small_costs import SmallCostBand
from qpinn.allocation.trading import (
    APPROXIMATE,
    EXACT,
    USUAL_COST,
    Costs,
    Friction,
    Trading,
    beyond_exact,
    cost_in_words,
    read_holdings,
    region_of,
    with_costs,
)
from qpinn.arguments import BY_NAME, FLAG, check_keywords, checked, keywords_of
from qpinn.arrays import Array
from qpinn.calibration.estimation import estimate
from qpinn.errors import InputError
from qpinn.portfolio.binding import POINT, Binding
from qpinn.portfolio.limits import TIGHT
from qpinn.solution.solution import Solution
from qpinn.solving.solver import check_tolerance, solve_problem
from qpinn.values.quantities import Figure
from qpinn.values.reader import Reader, explained_by

# The least difference in any weight, cash included, at which the careful weights are recommended.
_FAR_APART = 0.1
# The default tolerance of an exact no-trade band with a factor or two assets. The estimation error is far larger.
_BAND_TOLERANCE = 1e-2


class Calibration(FittedMarket):
    """The result of `qpinn.calibrate`: an estimated market with an investor, ready to be solved by `allocate`.

    Attributes:
        notes: Sentences that say what was assumed, read and left out. They end with the `warnings`.
        warnings: Sentences on what looks wrong or weak in the options, the data or the estimates.
    """

    @checked(backtest=FLAG, holdings=BY_NAME)
    def allocate(
        self,
        *,
        backtest: bool = True,
        cost: Costs = USUAL_COST,
        tol: Figure | None = None,
        trading_cost: Costs | None = None,
        holdings: Mapping[str, Figure] | None = None,
        max_turnover: Figure | None = None,
        **options: Any,
    ) -> Allocation:
        """Solve the problem for today's weights, and backtest the method on the history.

        Args:
            backtest: Whether to run the backtest. With fewer than 48 returns it is skipped, with a warning.
            cost: The cost paid in the backtest, as a share of each amount traded. It does not change the policy. Give
                one number for all assets, or a dict by asset in which the name '' stands for the rest.
            tol: The error allowed in the solve. By default it is 1e-6, or 1e-3 if there are both factors and limits,
                which put kinks in the policy. An exact no-trade band is solved to 1e-3 by default, or to 1e-2 with a
                factor or two assets.
            trading_cost: A cost, given like `cost`, that the policy allows for by leaving weights alone inside a
                no-trade band. The backtest then follows that band and pays this cost, so leave `cost` out.
            holdings: A dict of the weights held today, from which the trades start. By default, all is in cash.
            max_turnover: The most that may be bought and sold in a year, as a share of wealth. Today's trades may use
                all of it, and a first purchase from cash does not count.
            **options: Further options of `qpinn.solve`, such as `model`, `seed` and `time_limit`.

        Returns:
            An `Allocation`. It has today's trades if `trading_cost` or `holdings` is given.

        Raises:
            InputError: If an option cannot be used, or if meeting the limits takes more than `max_turnover`.
        """
        known = {*keywords_of(self.allocate), *keywords_of(solve_problem)} - {"problem", "interruptible"}
        check_keywords(options, sorted(known))
        reader, options, fit = Reader(self._decimal), options | {"interruptible": True}, self.estimates
        friction = Friction.read(cost, trading_cost, max_turnover, self._history.assets, reader)
        tol = None if tol is None else check_tolerance(tol)
        held = read_holdings({} if holdings is None else holdings, fit.history.assets, self.mandate, reader)
        kinked = fit.is_dynamic and self.problem.dynamics.constraints.exist
        problem = self.problem.with_warnings(self.implausible + reader.warnings)
        solution = solve_problem(problem, tol=(1e-3 if kinked else 1e-6) if tol is None else tol, **options)
        # An overflow in the answers nearly always comes from misread data, so add the warnings about the data to the
        # error.
        with explained_by(self.warnings):
            found = self._untraded(solution, reader.warnings)
        if solution.diagnostics.interrupted:
            return found
        if not self.method.careful:
            found = self._beside_careful(found)
        if trading_cost is not None or holdings is not None:
            found = self._traded(found, friction, held, tol, options)
        if not backtest or found.solution.diagnostics.interrupted:
            return found
        try:
            tested = walk_forward(self._history, self.mandate, self.method, friction)
        except InputError as error:
            return replace(found, warnings=[*found.warnings, f"There is no backtest: {str(error).rstrip('.')}."])
        return replace(found, backtest=tested, warnings=found.warnings + tested.warnings)

    def _by_asset(self, values: Array) -> dict[str, Any]:
        return dict(zip(self.estimates.history.assets, values.tolist(), strict=True))

    def _risk(self, weights: Mapping[str, float]) -> dict[str, Any]:
        fit = self.estimates
        return risk_of(np.array(list(weights.values())), fit.mandate, fit.outlook(fit.today), fit.rate)

    def _untraded(self, solution: Solution, warnings: list[str]) -> Allocation:
        fit, point = self.estimates, self.problem.typical_point
        weights, by_regime, today = solution.allocation(point), None, forecast_of(solution)(fit.today)
        if fit.regimes:
            by_regime = {name: solution.allocation(point, regime=name) for name in fit.regimes.names}
            weights = self._by_asset(fit.mandate.best_weights(today)[0])
        return Allocation(
            calibration=self,
            solution=solution,
            weights=weights,
            intervals=self._by_asset(fit.weight_intervals(today, np.array(list(weights.values())))),
            backtest=None,
            careful_weights=None,
            warnings=warnings,
            risk=self._risk(weights),
            binding=[each._asdict() for each in fit.mandate.binding(today)],
            regime_weights=by_regime,
        )

    def _traded(
        self, free: Allocation, friction: Friction, held: dict[str, float], tol: float | None, options: dict[str, Any]
    ) -> Allocation:
        """Add today's trade from the holdings to the allocation `free`, which ignores costs. If the no-trade band is
        solved exactly, its solution replaces the one without costs."""
        costs, beyond = friction.charged(list(held)), beyond_exact(self.problem, self.mandate, friction)
        method, note = (
            EXACT,
            f"Each trade costs {cost_in_words(friction.cost)} of its amount."
            if friction.is_banded
            else "Trades are free.",
        )
        solution, region = free.solution, None
        if costs.any() and not beyond:
            problem = with_costs(self.estimates, costs, held).with_warnings(solution.problem.implausible)
            solution = solve_problem(
                problem, tol=tol or (_BAND_TOLERANCE if len(problem.inputs) > 2 else 1e-3), **options
            )
            answers = solution.evaluate(problem.typical_point)
            region = region_of(solution, list(held)) if len(held) == 2 else None
        else:
            free, answers = self._by_small_costs(free, forecast_of(solution), costs, held, friction.max_turnover)
        if costs.any() and beyond:
            method = APPROXIMATE
            note += f" The band is the {method}, as the exact one cannot be solved with {beyond}."
            note += " The saved solution ignores costs."
        trading = Trading(method, note, held, free.weights, answers["band"], region, answers["trades"], answers["cost"])
        weights = answers["allocation"]
        return replace(free, solution=solution, weights=weights, trading=trading, risk=self._risk(weights))

    def _by_small_costs(
        self, free: Allocation, forecast: Forecast, costs: Array, holdings: dict[str, float], most: float
    ) -> tuple[Allocation, dict[str, Any]]:
        """Find today's trade by the small-cost approximation. Return the allocation with any further warnings and
        binding limits, and the band's `answers`."""
        fit, held = self.estimates, np.array(list(holdings.values()))
        band, most = SmallCostBand(self.problem, forecast, fit.mandate, costs), most if held.any() else np.inf
        today = {name: float(values[0]) for name, values in fit.today.items()}
        answers, binding = band.answers(today, held, most), free.binding
        if (turnover := sum(map(abs, answers["trades"].values()))) > most + 10 * TIGHT:
            raise InputError(
                f"max turnover: from these holdings, meeting the other limits takes {turnover:.2%} of wealth, which is "
                f"more than {most:.2%}. Raise it, or loosen them."
            )
        if turnover > most - 10 * TIGHT:
            after = np.array([band.weights(today, held, most + more) for more in (0, np.inf, POINT)])
            gains = fit.mandate.gain(forecast(fit.today), after)
            own = Binding(f"max_turnover = {most:g}", *(gains[1:] - gains[0]).clip(0).tolist())
            binding = sorted([*binding, own._asdict()], key=lambda each: -each["cost"])
        warnings = free.warnings + [
            f"'{name}' reverts too fast to be followed in full at this cost, so the band leans toward its average. The "
            "approximation is rough there, and may be off by ten points or more."
            for name, share in zip(self.problem.spec.factors, band.followed, strict=True)
            if share < 0.75
        ]
        return replace(free, warnings=warnings, binding=binding), answers

    def _beside_careful(self, found: Allocation) -> Allocation:
        try:
            careful = self._careful_weights()
        except InputError:
            warning = "These weights take the estimates as exact, and --careful gave none to compare."
            return replace(found, warnings=[*found.warnings, warning])
        careful = {name: careful.get(name, 0.0) for name in found.weights}
        gaps = np.array(list(careful.values())) - list(found.weights.values())
        if (gap := max(np.abs(gaps).max(), abs(gaps.sum()))) < _FAR_APART:
            return found
        advice = (
            "These weights take the past averages as exact. With --careful, they "
            f"differ by up to {100 * gap:.0f} points. The careful weights are recommended."
        )
        return replace(found, careful_weights=careful, warnings=[*found.warnings, advice])

    def _careful_weights(self) -> dict[str, float]:
        method = replace(self.method, careful=True, shrink_means=False)
        history = self._history if self._is_complete else self._assemble(ragged=method.is_ragged).history
        fit = estimate(history, self.mandate.on(history.assets), method)
        weights = best_weights(fit, solved_forecast(fit), fit.today)[0]
        return dict(zip(fit.history.assets, weights.tolist(), strict=True))
