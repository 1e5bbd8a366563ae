"""Choose which variables to show when a problem has too many."""

from functools import lru_cache

import numpy as np

from qpinn.problems.domain import MOST_NAMED
from qpinn.solution.solution import Solution

_SHOWN = 6
_STOPS = 5


@lru_cache(maxsize=1)
def shown_variables(solution: Solution) -> list[str]:
    """The variables that have a range of answers or, if there are too many, the few that affect the value most.

    Each is varied across its range, from the typical point and from two random points. Time and any variable that is
    not a model's input come first, and then the others in order of their effect.
    """
    problem = solution.problem
    ranges = {**problem.ranges, **(solution.diagnostics.answered or {})}
    names = [name for name, (low, high) in ranges.items() if low < high]
    if len(names) <= MOST_NAMED or solution.diagnostics.answered is None:
        return names
    moved, rng = [name for name in names if name in problem.inputs], np.random.default_rng(0)
    at = {name: np.full((len(moved), 3, _STOPS), value) for name, value in problem.typical_point.items()}
    for row, name in enumerate(moved):
        at[name][:, 1:] = rng.uniform(*ranges[name], (2, 1))
        at[name][row] = np.linspace(*ranges[name], _STOPS)
    points = problem.model_points({name: values.ravel() for name, values in at.items()})
    values = solution.field(points, ((0,) * points.shape[1],)).reshape(len(moved), 3, _STOPS)
    strongest = [moved[row] for row in np.argsort(-np.ptp(values, axis=2).mean(axis=1), kind="stable")]
    kept = [name for name in names if name == "t" or name not in moved]
    return [*kept, *(name for name in strongest if name not in kept)][:_SHOWN]


def others_in_words(solution: Solution) -> list[str]:
    """The sentence that a report shows if it leaves variables out, as a list of one or none."""
    if (count := len(solution.problem.ranges)) <= MOST_NAMED:
        return []
    return [f"Of the {count} variables, those shown move the value most. The others stay at their typical values."]
