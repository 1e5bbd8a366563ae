"""An estimated market with its investor, and the allocation that solves it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qpinn.calibration.backtest import Backtest, policy_weights, walk_forward
from qpinn.calibration.estimates import Estimates
from qpinn.calibration.estimation import Method, estimate
from qpinn.calibration.mandate import Mandate
from qpinn.calibration.remarks import doubts, on_the_method
from qpinn.errors import InputError, quoted
from qpinn.files import write_atomically
from qpinn.market_data.history import Assembly
from qpinn.portfolio.problem import Portfolio
from qpinn.solution.solution import Solution
from qpinn.solving.solver import solve_problem

# The gap in any weight, cash included, from which the careful weights are recommended.
_FAR_APART = 0.1


class Calibration:
    """An estimated market with an investor.

    `notes` say what was read, left out and assumed, and end with the `warnings`: what looks wrong or weak.
    """

    def __init__(self, assemble: Callable[..., Assembly], sources: list[str], mandate: Mandate, method: Method) -> None:
        """`assemble` gives the history: `ragged`, with each asset's own span, or on the dates that all share."""
        self._assemble, self.sources, self.mandate, self.method = assemble, sources, mandate, method
        self._history, self.decisions, warnings = assemble(ragged=method.careful)
        self.estimates: Estimates = estimate(self._history, mandate, method)
        self.assumptions = on_the_method(self._history, self.estimates, mandate, method)
        self.warnings = warnings + doubts(self.estimates, method)
        self.notes = [*self.assumptions, *self.decisions, *self.warnings]

    @cached_property
    def problem(self) -> Portfolio:
        return Portfolio(**self.estimates.problem_keys(self.mandate))

    @property
    def market(self) -> dict[str, Any]:
        """The annual estimates, as plain data. With a predictor, each drift is today's."""
        return self.estimates.summary() | {"careful": self.method.careful}

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the problem as a TOML file to edit and solve."""
        import tomli_w

        comments = "".join(f"# {''.join(c if c.isprintable() else '?' for c in line)}\n" for line in self.notes)
        write_atomically(Path(path), comments + tomli_w.dumps(self.estimates.problem_keys(self.mandate)))
        return Path(path)

    def allocate(
        self, *, backtest: bool = True, cost: float = 0.001, tol: float | None = None, **options: Any
    ) -> "Allocation":
        """Solve the problem, with the `options` of `qpinn.solve`, and test the method on the history.

        `cost` is paid on each unit of wealth traded in the backtest. `tol` is 1e-6 by default, or 1e-3 where factors
        and limits put kinks in the policy.
        """
        if not 0 <= cost < 0.5:
            raise InputError(
                f"cost: {quoted(cost)} is not a share of the amount traded. Give, say, 0.001 for 10 basis points."
            )
        kinked = self.estimates.is_dynamic and self.problem.dynamics.constraints.exist
        solution = solve_problem(self.problem, tol=(1e-3 if kinked else 1e-6) if tol is None else tol, **options)
        weights = solution.allocation(self.problem.typical_point)
        intervals = self.estimates.weight_intervals(self.mandate, np.array(list(weights.values()))).tolist()
        found = Allocation(self, solution, weights, dict(zip(weights, intervals, strict=True)), None, None, [])
        if solution.diagnostics.interrupted:
            return found
        if not self.method.careful:
            found = self._beside_careful(found)
        if not backtest:
            return found
        try:
            tested = walk_forward(self._history, self.mandate, self.method, cost)
        except InputError as error:
            return replace(found, warnings=[*found.warnings, f"There is no backtest: {str(error).rstrip('.')}."])
        return replace(found, backtest=tested, warnings=found.warnings + tested.warnings)

    def _beside_careful(self, found: "Allocation") -> "Allocation":
        try:
            careful = self._careful_weights()
        except InputError:
            return replace(
                found, warnings=["These weights take the estimates as exact, and --careful gave none to compare."]
            )
        careful = {name: careful.get(name, 0.0) for name in found.weights}
        gaps = np.array(list(careful.values())) - list(found.weights.values())
        if (gap := max(np.abs(gaps).max(), abs(gaps.sum()))) < _FAR_APART:
            return found
        advice = (
            "These weights take the past averages as exact. With --careful, which allows for their errors, they "
            f"differ by up to {100 * gap:.0f} points. The careful weights are recommended."
        )
        return replace(found, careful_weights=careful, warnings=[advice])

    def _careful_weights(self) -> dict[str, float]:
        method = replace(self.method, careful=True, shrink_means=False)
        fit = estimate(self._assemble(ragged=True).history, self.mandate, method)
        weights = policy_weights(fit, self.mandate, fit.today)[0]
        return dict(zip(fit.history.assets, weights.tolist(), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Today's `weights`, each with a 90% interval for the error in the estimated drifts.

    `careful_weights` are given where they are ten points or more away. `warnings` add to the calibration's.
    """

    calibration: Calibration
    solution: Solution
    weights: dict[str, float]
    intervals: dict[str, list[float]]
    backtest: Backtest | None
    careful_weights: dict[str, float] | None
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        calibration = self.calibration
        return (
            self.solution.summary()
            | self.solution.evaluate(self.solution.problem.typical_point)
            | {"intervals": self.intervals, "careful_allocation": self.careful_weights, "market": calibration.market}
            | {"notes": calibration.notes + self.warnings, "data_warnings": self.warnings + calibration.warnings}
            | {"backtest": self.backtest.summary() if self.backtest else None}
        )
