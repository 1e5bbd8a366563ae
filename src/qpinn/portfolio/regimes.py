"""Observed regimes: the values that formulas take in each, and the rates of switching between them.

The regime is a discrete variable, whose value is its index in the problem file. A name that has a value in each regime
becomes a formula in that variable.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, located, quoted, suggest
from qpinn.formulas.expressions import Node, add, apply, multiply, names_in, substitute, subtract
from qpinn.formulas.parser import parse
from qpinn.formulas.program import Program
from qpinn.portfolio.market import State, column, require
from qpinn.portfolio.specification import REGIME, RegimeSpec
from qpinn.problems.domain import Axis
from qpinn.problems.schema import declare


def declare_values(
    names: dict[str, Node], specs: Mapping[str, RegimeSpec], parameters: Mapping[str, Node]
) -> list[str]:
    """Add the names that the regimes give values to, and return them."""
    if specs and REGIME in names:
        raise InputError(f"regimes: a factor or a parameter is named '{REGIME}', as queries name these. Rename that.")
    given = list(dict.fromkeys(name for spec in specs.values() for name in spec.values))
    for name in given:
        values = []
        for regime, spec in specs.items():
            if name not in spec.values:
                raise InputError(f"regimes.{regime}.values: {quoted(name)} is missing. Give it in every regime.")
            values.append(parse(spec.values[name], {**parameters, "t": "t"}, f"regimes.{regime}.values.{name}"))
        declare(names, name, joined(values), f"regimes.{next(iter(specs))}.values")
    return given


def joined(values: list[Node]) -> Node:
    """A formula in the regime that equals `values[k]` in regime k."""
    if all(each == values[0] for each in values):
        return values[0]
    is_own = (apply("step", subtract(0.25, apply("abs", subtract(REGIME, float(k))))) for k in range(len(values)))
    return add(*map(multiply, is_own, values))


class Regimes:
    """`rates[i][j]` is the number of switches a year from regime i to regime j."""

    def __init__(self, specs: Mapping[str, RegimeSpec], names: Mapping[str, Node], factors: Iterable[str]) -> None:
        self.names, self.factors, self.formulas = tuple(specs), tuple(factors), dict[str, Node]()
        for place, (regime, spec) in enumerate(specs.items()):
            for other, source in spec.to.items():
                if other not in specs or other == regime:
                    others = [name for name in specs if name != regime]
                    raise InputError(
                        f"regimes.{regime}.to: {quoted(other)} is no other regime. {suggest(other, others)}"
                    )
                key = f"regimes.{regime}.to.{other}"
                self.formulas[key] = substitute(parse(source, names, key), {REGIME: float(place)})
        self.rates = [[self.formulas.get(f"regimes.{old}.to.{new}", 0.0) for new in specs] for old in specs]
        self.axes = [Axis(REGIME, 0, len(specs) - 1, is_discrete=True)] * (len(specs) > 1)
        self.labels = {REGIME: self.names} if self.axes else {}
        self.shifts = range(1, len(specs))
        """The kinds of switch: a shift of k goes from regime i to regime i + k, modulo the number of regimes."""
        self._program = Program([row[(old + k) % len(row)] for old, row in enumerate(self.rates) for k in self.shifts])

    def differ(self, *formulas: Node) -> bool:
        """Whether any of the formulas differs between regimes."""
        return bool(self.axes) and any(REGIME in names_in(each) for each in formulas)

    def by_regime(self, formula: Node) -> list[Node]:
        return [substitute(formula, {REGIME: float(place)}) for place in range(len(self.names))]

    def in_each(self, formulas: Iterable[Node]) -> list[Node]:
        """The formulas with the regime substituted: one copy for each regime, of those that depend on it."""
        return [own for each in formulas for own in (self.by_regime(each) if self.differ(each) else [each])]

    def check_each(self, survey: State, check: Callable[[State], None]) -> None:
        """Run `check` on the whole survey in each regime in turn, and name the regime in any error."""
        for place, name in enumerate(self.names if self.axes else [None]):
            with located(name and f"in the regime {quoted(name)}"):
                check({**survey, REGIME: np.full_like(survey["t"], place)} if name else survey)

    def after(self, shift: Array | int, regime: Array) -> Array:
        return np.asarray((np.round(regime) + shift) % len(self.names))

    def rates_at(self, state: State) -> Array:
        """The rate of each kind of switch out of each state's regime: shape (shifts, N)."""
        regime = state[REGIME].astype(int)
        table = self._program.rows(state, len(regime)).reshape(len(self.names), -1, len(regime))
        return np.asarray(table[regime, :, np.arange(len(regime))]).T

    def check(self, state: State) -> None:
        for key, formula in self.formulas.items():
            rate, remedy = column(formula, state), "Change the formula, as to max(0, ...)."
            require(np.isfinite(rate) & (rate >= 0), state, key, "it is not a finite rate of zero or more", remedy)
