"""The parameter-shift rule for a variational circuit, to any order in its inputs and its parameters."""

from functools import lru_cache

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, add, differentiate, multiply, names_in
from qpinn.formulas.program import Program
from qpinn.models.template import Template

Shifts = tuple[tuple[int, int], ...]
"""The shifts of one run: pairs of an angle's index and the number of quarter turns added to that angle."""


@lru_cache(maxsize=4096)
def _rule(template: Template, names: tuple[str, ...]) -> dict[Shifts, Node]:
    """Return the derivative in these variables as a sum over shifted circuits: for each set of shifts, a formula for
    the coefficient of that circuit's expectation.

    The derivative in one angle is half the difference between the expectations with it shifted by pi/2 and by -pi/2.
    """
    if not names:
        return {(): 1.0}
    slopes = {
        k: differentiate(angle, names[-1]) for k, angle in enumerate(template.angles) if names[-1] in names_in(angle)
    }
    terms: dict[Shifts, list[Node]] = {}
    for shifts, factor in _rule(template, names[:-1]).items():
        terms.setdefault(shifts, []).append(differentiate(factor, names[-1]))
        for place, slope in slopes.items():
            for sign in (1, -1):
                turns = dict(shifts) | {place: (dict(shifts).get(place, 0) + sign) % 4}
                moved = tuple(sorted(each for each in turns.items() if each[1]))
                terms.setdefault(moved, []).append(multiply(sign / 2, slope, factor))
    return {shifts: total for shifts, parts in terms.items() if (total := add(*parts)) != 0}


def shifted_runs(template: Template, names: tuple[str, ...], inputs: Array, parameters: Array) -> tuple[Array, Array]:
    """Return the angles (N, runs, angles) to run, and the coefficients (N, runs) of their results, that give the
    derivative in the variables `names` at `inputs` (N, count)."""
    rule, named = _rule(template, names), template.named(inputs.T, parameters)
    turns = np.zeros((len(rule), len(template.angles)))
    for row, shifts in zip(turns, rule, strict=True):
        row[[place for place, _ in shifts]] = [np.pi / 2 * count for _, count in shifts]
    angles = template.program.rows(named, len(inputs)).T
    return angles[:, None] + turns, Program(list(rule.values())).rows(named, len(inputs)).T
