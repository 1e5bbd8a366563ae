"""Parses and applies a user's views on the drifts, such as 'A = 0.06' or 'A - B = 0.02 +- 0.01'."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.priors import Posterior, given
from qpinn.errors import InputError, quoted
from qpinn.formulas.linear import comparisons
from qpinn.portfolio.constraints import members_of
from qpinn.values.quantities import EXPECTED_RETURN
from qpinn.values.reader import Reader


class View(NamedTuple):
    """The sum of the named drifts times their coefficients is `value`, with a standard error of `deviation`."""

    text: str
    coefficients: Mapping[str, float]
    value: float
    deviation: float


def read_view(text: str, assets: Sequence[str], groups: Mapping[str, Sequence[str]], reader: Reader) -> View:
    """Parse a view. A group's name stands for the mean of its assets' drifts."""
    claim, *doubt = re.split(r"\+/?-|\u00b1", text, maxsplit=1)
    members, key = members_of(assets, groups), f"view {quoted(text)}"
    (terms, floor, ceiling), *_ = comparisons(claim, members, {}, "view")
    if floor != ceiling or not isinstance(floor, float):
        raise InputError(f"{key}: it is no equation. Write, for example, A - B = 0.02 +- 0.01.")
    coefficients: dict[str, float] = {}
    for name, coefficient in terms.items():
        assert isinstance(coefficient, float)
        for asset in (assets[place] for place in members[name]):
            coefficients[asset] = coefficients.get(asset, 0.0) + coefficient / len(members[name])
    if not any(coefficients.values()):
        raise InputError(f"{key}: its assets cancel out. Change it.")
    reader.number(key, floor / max(abs(each) for each in terms.values() if isinstance(each, float)), EXPECTED_RETURN)
    deviation = reader.number(f"{key}, its error", doubt[0], EXPECTED_RETURN.within(0, 1, "[)")) if doubt else 0.0
    return View(text.strip(), coefficients, floor, deviation)


def with_views(premiums: Posterior, views: Sequence[View], assets: Sequence[str], rate: float) -> Posterior:
    for view in views:
        if missing := view.coefficients.keys() - set(assets):
            raise InputError(f"view {quoted(view.text)}: {min(missing)} cannot be held in these dates. Leave it out.")
    rows = np.array([[view.coefficients.get(name, 0.0) for name in assets] for view in views])
    values, deviations = np.array([(view.value, view.deviation) for view in views]).T
    found = given(premiums, rows, values := values - rate * rows.sum(axis=1), deviations)
    _refuse_unmet(views, (deviations == 0) & (np.abs(rows @ found.mean - values) > 1e-8))
    return found


def _refuse_unmet(views: Sequence[View], is_unmet: Array) -> None:
    if unmet := [quoted(view.text) for view, own in zip(views, is_unmet, strict=True) if own]:
        raise InputError(
            f"view: {' and '.join(unmet)} cannot hold together with what else is sure. Give each an error, as +- 0.01."
        )
