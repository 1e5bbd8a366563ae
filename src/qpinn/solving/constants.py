"""Fit a problem's unknown constants to its data."""

from collections.abc import Callable
from itertools import chain, combinations, islice

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Data, FitQuality, Problem
from qpinn.problems.domain import hammersley
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import NONE, Shortfall, largest
from qpinn.solving.choice import find
from qpinn.solving.found import Found
from qpinn.solving.misfit import is_unexplained

_ROUNDS = 4
# If the first fit is poor: the number of other guesses for each constant, the factor within which they lie of the first
# guess, and how many of the best are optimised.
_GUESSES, _FACTOR, _FOLLOWED = 40, 10.0, 3
# The number of starting points for each constant, when looking for a second set of values that fits as well.
_OTHER_STARTS = 10
_STEP = 1e-4

_UNDETERMINED = Shortfall(
    Reason.ILL_POSED, "The constants are undetermined: others fit the data as well. Fix one, or add data.", 1.0
)

Prediction = Callable[[Array], Array]
"""Maps values of the constants to the solution's values at the data points."""


def solve_with_constants(search: Search) -> Found:
    """Fit the unknown constants to the data, and solve the problem with them.

    A mesh that suits the first guess may not suit the fitted values, so the mesh and the fit are repeated until the
    constants settle.
    """
    problem, data = search.problem, search.problem.data()
    assert data
    guesses = constants = np.array(list(problem.constants.values()))
    units, quiet = np.where(guesses == 0, 1.0, np.abs(guesses)), search.quiet(0.7)
    for number in range(_ROUNDS):
        found = find(quiet.about(_with(problem, constants), max(search.tolerance / 10, 1e-10)))
        if not found.starts:
            return found._replace(search=search)
        fitter = _Fitter(_prediction(found, data), data, units, search)
        before, constants = constants, fitter.descend(constants)
        if not number and fitter.is_doubtful(constants):
            constants = fitter.search(guesses, constants)
        if (is_settled := np.abs((constants - before) / units).max() < 1e-3) or not quiet.budget.has_time():
            break
    misfit, errors = fitter.misfit(constants), fitter.standard_errors(constants)
    quality = FitQuality(
        fitter.misfit(constants, data.sizes),
        dict(zip(problem.constants, np.nan_to_num(errors, posinf=1e300).tolist(), strict=True)),
    )
    # The last solve may rightly run past the fit's share of the time.
    reason = quiet.budget.reason_to_stop()
    found = find(search.about(_with(problem, constants).with_quality(quality), search.tolerance))
    if reason:
        fault = Shortfall(reason, "The time limit stopped the fit of the constants; allow more time.", 1.0)
    elif fitter.is_unexplained(constants):
        advice = (
            f"No constants found explain the data: a misfit of {quality.misfit:.3g} remains, and does not look like "
            "noise. Check the equation, or try other first guesses."
        )
        fault = Shortfall(Reason.NO_SOLUTION, advice, misfit)
    else:
        fault = NONE if is_settled and np.isfinite(errors).all() else _UNDETERMINED
    rival = fitter.rival(constants) if fault is NONE else None
    warnings = [] if rival is None else [_second_answer(dict(zip(problem.constants, rival.tolist(), strict=True)))]
    return found._replace(fault=largest(fault, found.fault), warnings=[*found.warnings, *warnings])


def _second_answer(constants: dict[str, float]) -> str:
    values = ", ".join(f"{name} = {value:.6g}" for name, value in constants.items())
    return f"The data are fitted as well by {values}. If that is meant, give it as the first guess; or add data."


def _with(problem: Problem, constants: Array) -> Problem:
    return problem.with_constants(dict(zip(problem.constants, constants.tolist(), strict=True)))


def _prediction(found: Found, data: Data) -> Prediction:
    """Predict the data with the method and the mesh that gave `found`. A prediction is NaN if its solve fails."""
    again, rows = found.again, np.arange(len(data.points))
    assert again
    return lambda constants: again(_with(found.search.problem, constants), data.points)[data.unknowns, rows]


class _Fitter:
    def __init__(self, predict: Prediction, data: Data, units: Array, search: Search) -> None:
        self._predict, self._data, self._units, self._search = predict, data, units, search
        self._known: dict[bytes, Array] = {}

    def _residuals(self, constants: Array) -> Array:
        if (key := constants.tobytes()) not in self._known:
            with np.errstate(all="ignore"):
                self._known[key] = np.nan_to_num(self._predict(constants) - self._data.values, nan=1e3).clip(-1e3, 1e3)
        return self._known[key]

    def _slopes(self, constants: Array) -> Array:
        """The Jacobian of the residuals by central differences, with each constant measured in its own unit."""
        steps = _STEP * np.diag(self._units)
        return (
            np.column_stack([self._residuals(constants + h) - self._residuals(constants - h) for h in steps])
            / 2
            / _STEP
        )

    def misfit(self, constants: Array, sizes: Array | float = 1.0) -> float:
        return float(np.sqrt(np.mean((sizes * self._residuals(constants)) ** 2)))

    def descend(self, constants: Array, rows: Array | slice = slice(None), steps: int = 25) -> Array:
        """Minimise the misfit on these `rows` of the data by a trust-region method, starting from `constants`.

        The first steps are short, so that a constant such as a diffusion coefficient does not jump through zero.
        """
        from scipy.optimize import least_squares

        change = least_squares(
            lambda change: self._residuals(constants + change * self._units)[rows],
            0 * constants,
            lambda change: self._slopes(constants + change * self._units)[rows],
            x_scale=0.3,
            gtol=1e-15,
            ftol=1e-6,
            xtol=1e-6,
            max_nfev=steps,
        ).x
        return np.asarray(constants + change * self._units)

    def is_unexplained(self, constants: Array) -> bool:
        return is_unexplained(self._data, self._residuals(constants), self._search.tolerance)

    def is_doubtful(self, constants: Array) -> bool:
        return self.is_unexplained(constants) or self.misfit(constants) > 0.1 * np.std(self._data.values)

    def search(self, guesses: Array, best: Array) -> Array:
        """Look for a better fit than `best`, which may be only a local minimum.

        First fit ever longer leading parts of the data, so that the phase of an oscillation cannot slip by a cycle. If
        the fit is still poor, start from other guesses.
        """
        found, order = [best, guesses], np.argsort(self._data.along, kind="stable")
        for share in (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1):
            found[1] = self.descend(found[1], order[: max(int(share * len(order)), 2 * len(guesses) + 1)], 8)
        if self.is_doubtful(min(found, key=self.misfit)):
            others = self._spread(guesses, _GUESSES)
            found += [self.descend(each, steps=10) for each in sorted(others, key=self.misfit)[:_FOLLOWED]]
        # Several values may fit equally well: -w in an equation in w^2, or aliases of evenly spaced data. Take those
        # nearest to the user's guess.
        least = min(map(self.misfit, found))
        equals = [each for each in found if self._fits_as_well(each, least)]
        return min(equals, key=lambda each: np.abs((each - guesses) / self._units).max())

    def _spread(self, around: Array, count: int) -> Array:
        unit = 2 * hammersley(count * len(around), len(around), np.random.default_rng(self._search.seed)) - 1
        return np.where(around == 0, _FACTOR * unit, around * _FACTOR**unit)

    def _fits_as_well(self, constants: Array, least: float) -> bool:
        return self.misfit(constants) <= 1.01 * least + self._search.tolerance

    def rival(self, best: Array) -> Array | None:
        """A second set of constants that fits the data as well as `best`, or None.

        The candidates come from common symmetries (a sign, a reciprocal or a swap) and from a few other starts. The fit
        must be worse halfway between the two sets, so that the second is not the same minimum found again.
        """
        count, least = len(best), self.misfit(best)
        flips = [np.where(np.arange(count) == k, other, best) for k in range(count) for other in (-best, 1 / best)]
        swaps = [
            np.where(np.arange(count) == j, best[k], np.where(np.arange(count) == k, best[j], best))
            for j, k in combinations(range(count), 2)
        ]
        # Skip starts from which the misfit falls toward `best`, as they would only lead back to it.
        starts = sorted(self._spread(best, _OTHER_STARTS), key=self.misfit)
        others = (each for each in starts if self.misfit((each + best) / 2) > self.misfit(each))
        followed = (self.descend(start, steps=10) for start in islice(others, _FOLLOWED))
        for each in chain(flips, [-best], swaps, followed):
            if self._fits_as_well(each, least) and not self._fits_as_well((each + best) / 2, 1.1 * least):
                return each
        return None

    def standard_errors(self, constants: Array) -> Array:
        """The standard error of each constant, assuming independent noise of equal variance.

        All are infinite if some combination of the constants has no effect on the predictions.
        """
        slopes = self._slopes(constants)
        _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
        freedom = len(slopes) - len(constants)
        if freedom < 0 or not sizes.min() > 1e-5 * max(sizes.max(), 1e-3):
            return np.full(len(constants), np.inf)
        noise = self.misfit(constants) * np.sqrt(len(slopes) / max(freedom, 1))
        return np.asarray(noise * self._units * np.linalg.norm(directions / sizes[:, None], axis=0))
