"""Prices decisions in equivalent spending a year: any change to a plan's options, and the best annuity."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from qpinn.errors import InputError, located, quoted
from qpinn.planning.case import Case
from qpinn.planning.household import FIGURES, LISTS, OPTIONS, OTHER_PREFERENCES, PREFERENCES
from qpinn.planning.lives import Gain
from qpinn.planning.options import OF_THE_MARKET, from_text, joined, option_named, updated
from qpinn.planning.posing import UnaffordableError, pose, problem_keys
from qpinn.planning.real_market import is_left_out
from qpinn.planning.rules_of_thumb import SpendingRule, saving_exactly, saving_more
from qpinn.values.quantities import MONEY
from qpinn.values.reader import Reader

_RULES = {"save": saving_more, "saving": saving_exactly}
_RIGID = (
    "The sum is the same each year, whatever the pay, the bills and the markets do. The plan's own saving follows "
    "them, so even this year's best sum can lose more than a smaller one."
)
# The step in the search for the best annuity, as a share of the savings.
_ANNUITY_STEP = 0.02


class WhatIf(NamedTuple):
    """The effect of one change to a plan. Money is in today's terms, a year.

    `spending`, `equivalent_spending` and `gain` are None if the change could not be priced: if its bills cannot be
    afforded, if it can leave nothing to live on, or if a solve did not converge. The `note` then says why.

    Attributes:
        changes: The options that were changed, with their new values.
        spending: This year's spending with the changes.
        equivalent_spending: The sure, constant spending that is as good as the plan with the changes.
        gain: That figure less the original plan's. It is negative for a loss. Leisure is not priced, so extra work
            counts only for its money.
        note: Any remarks on the result, or an empty string.
        status: 'converged', unless the solve of the what-if, or of the plan itself, fell short or was stopped.
    """

    changes: dict[str, Any]
    spending: float | None
    equivalent_spending: float | None
    gain: float | None
    note: str = ""
    status: str = "converged"


def read_changes(given: Any) -> dict[str, Any]:
    """Read a what-if's changes from a dict, or from text such as 'retire=68,pension=24,000'. If a list option such as
    `expense` is repeated, its entries are collected."""
    if isinstance(given, Mapping):
        pairs = [(str(name), value) for name, value in given.items()]
    else:
        parts = [each.partition("=") for each in re.split(r",\s*(?=-*[A-Za-z][\w -]*=)", str(given))]
        if not all(name.strip() and value.strip() for name, _, value in parts):
            raise InputError(f"what if: {quoted(given)} is not a change. Write, for example, retire=68,pension=24000.")
        pairs = [(name, value.strip()) for name, _, value in parts]
    changes: dict[str, Any] = {}
    for typed, value in pairs:
        with located("what if"):
            name = option_named(typed, [*OPTIONS, *OF_THE_MARKET, *_RULES])
        if name in changes and name not in (*LISTS, "expect"):
            raise InputError(f"what if: {quoted(given)} changes {name} twice. Give each as a what-if of its own.")
        changes[name] = joined(name, changes.get(name), from_text(name, value))
    if not changes or (changes.keys() & _RULES and len(changes) > 1):
        raise InputError(f"what if: {quoted(given)} cannot be priced. Give a change, and a sum to save by itself.")
    return changes


class Decision:
    """A what-if that has been read and checked. It is either a spending `rule` to simulate, or a changed case to
    solve."""

    def __init__(self, base: Case, given: Any) -> None:
        changes, reader = read_changes(given), Reader(base.options.get("decimal"))
        self.rule: SpendingRule | None = None
        self._case: Case | str = base
        with located(f"what if {quoted(given)}"):
            kinds = FIGURES | dict.fromkeys(_RULES, MONEY)
            self.changes = {
                name: reader.number(name, value, kinds[name]) if name in kinds and value is not None else value
                for name, value in changes.items()
            }
            for name in changes.keys() & _RULES:
                if not base.household.works:
                    raise InputError("a sum is saved until retirement, and no work is left. Leave it out.")
                self.rule = _RULES[name](base.household, self.changes[name])
            try:
                self._case = base if self.rule else changed(base, self.changes)
                # Pose the problem now, so that a what-if that cannot be posed is refused before any solve.
                pose(self._case.household, self._case.market.keys, is_narrow=True)
            except UnaffordableError as error:
                self._case = str(error).partition(": ")[2].partition(" Give ")[0]

    def priced(self, baseline: "Baseline", gains: Iterator[Gain]) -> WhatIf:
        """Price the what-if against the plan. `gains` yields the plan's simulated gain over each rule, in order, and a
        decision that is a rule takes the next one."""
        own = baseline.own
        assert own.spending is not None
        assert own.equivalent_spending is not None
        if isinstance(case := self._case, str):
            return WhatIf(self.changes, None, None, None, case[:1].upper() + case[1:])
        if not self.rule:
            return baseline.beside(case, self.changes)
        if (gain := next(gains).gain) is None:
            return WhatIf(self.changes, None, None, None, "It can leave nothing to live on.")
        income = np.full(1, case.household.paid_now - case.bills)
        spending = float(self.rule({"t": np.zeros(1)}, income, np.full(1, own.spending))[0])
        loss = (own.equivalent_spending - case.household.essential) * gain / (1 + gain)
        return WhatIf(
            self.changes, spending, own.equivalent_spending - loss, 0.0 - loss, _RIGID * ("saving" in self.changes)
        )

    def unpriced(self) -> WhatIf:
        return WhatIf(self.changes, None, None, None, "The plan itself was not solved.", "not_converged")


def changed(base: Case, changes: Mapping[str, Any]) -> Case:
    options = updated(base.options, changes)
    has_returns = not all(is_left_out(base.options.get(name)) for name in ("rate", "expect"))
    if "inflation" in changes and has_returns and base.household.inflation is None and not base.sources:
        raise InputError(
            "the plan's returns are after inflation, and these would be before. Give the plan --inflation."
        )
    for person in base.household.people:
        # Retiring now, or earlier, ends the pay.
        if changes.get(f"{person.prefix}retire", 1e9) <= changes.get(f"{person.prefix}age", person.age):
            options[f"{person.prefix}income"] = changes.get(f"{person.prefix}income", 0.0)
    return Case.read(base.sources, options)


def for_today(case: Case, tol: float) -> WhatIf:
    """Solve a case for today's savings alone, and return its figures as a WhatIf with no changes and no gain."""
    solution = case.solve(tol, is_narrow=True)[0]
    if solution.status != "converged":
        return WhatIf({}, None, None, None, f"Not converged. {solution.message}", solution.status)
    today = solution.evaluate(solution.problem.typical_point)
    return WhatIf({}, case.spending(today), case.equivalent_spending(today["certainty_equivalent"]), None)


@dataclass(frozen=True)
class Baseline:
    """The plan that what-ifs are compared with: its `case`, and its `own` figures.

    A what-if is solved for today's savings alone, on a different grid from the plan's. So the plan is solved again in
    that way, and the ratio of the two results is applied to the plan's own figures. Most of the error cancels.
    """

    case: Case
    own: WhatIf
    tol: float

    @cached_property
    def _alike(self) -> WhatIf:
        return found if (found := for_today(self.case, self.tol)).spending else self.own

    def beside(self, case: Case, changes: dict[str, Any]) -> WhatIf:
        if problem_keys(case.household, case.market.keys) == problem_keys(self.case.household, self.case.market.keys):
            return self.own._replace(changes=changes, note="It changes nothing for this household.")
        if (found := for_today(case, self.tol)).spending is None:
            return found._replace(changes=changes)
        spending, equivalent = np.array(found[1:3]) * np.divide(self.own[1:3], self._alike[1:3])  # type: ignore[arg-type]
        notes = [*case.implausible, *self._remarks(case, changes)]
        gain = equivalent - self.own.equivalent_spending
        return WhatIf(changes, float(spending), float(equivalent), float(gain), " ".join(notes))

    def _remarks(self, case: Case, changes: Mapping[str, Any]) -> Iterator[str]:
        if changes.keys() & PREFERENCES:
            yield OTHER_PREFERENCES
        for new_person, old_person in zip(case.household.people, self.case.household.people, strict=False):
            is_moved = new_person.has_pension and new_person.pension_age != old_person.pension_age
            if is_moved and f"{new_person.prefix}pension_age" not in changes:
                whose = "The partner's" if new_person.prefix else "The"
                yield f"{whose} pension starts at retirement, so it moves to {new_person.pension_age:g} too."
        for name, words in (("safe_pay", "counts on"), ("life_cover", "insures")):
            new, old = (getattr(each.household, name) for each in (case, self.case))
            if new != old and name not in changes and case.household.works:
                yield f"To meet the bills it {words} {new:.0%} of the pay, where the plan {words} {old:.0%}."


def best_annuity(baseline: Baseline) -> WhatIf:
    """Find the best total sum to annuitise today, priced against the plan with any annuity that it already buys.

    The value is concave in the sum, so each comparison of two sums rules out a part of the range.
    """
    household, tried = baseline.case.household, list[WhatIf]()
    most = household.savings + household.annuity

    @cache
    def with_steps(steps: int) -> WhatIf:
        changes = {"annuity": float(f"{steps * _ANNUITY_STEP * most:.12g}")}
        if changes["annuity"] == household.annuity:
            return baseline.own._replace(changes=changes)
        try:
            return baseline.beside(changed(baseline.case, changes), changes)
        except UnaffordableError:
            return WhatIf(changes, None, None, None)

    def worth(steps: int) -> float:
        if not 0 <= steps * _ANNUITY_STEP <= 1:
            return -abs(steps)
        tried.append(found := with_steps(steps))
        return found.equivalent_spending or -steps

    # A Fibonacci search over the number of steps. Its range extends past all of the savings.
    low, (short, long) = -1, (21, 34)
    while long > 1:
        low += short * (worth(low + short) < worth(low + long))
        short, long = long - short, short
    return next((each for each in tried if each.status != "converged"), None) or with_steps(low + 1)
