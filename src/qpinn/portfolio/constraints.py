"""The limits that a problem puts on the fractions of wealth: their formulas, their names and their values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qpinn.errors import InputError, quoted, suggest
from qpinn.formulas.expressions import Node
from qpinn.formulas.linear import Comparison, comparisons
from qpinn.formulas.parser import parse
from qpinn.portfolio.limits import Cap, Limits
from qpinn.portfolio.market import Risk, State, column, columns
from qpinn.portfolio.specification import InvestorSpec
from qpinn.problems.domain import MOST_NAMED, some_of

TOTAL = "total"
"""The name that stands for the sum of all weights in a limit."""


class Named(NamedTuple):
    """A limit as the user stated it. `places` are the columns of `Limits.room` that it covers."""

    text: str
    places: list[int]


class _Row(NamedTuple):
    text: str
    comparison: Comparison


class _Cap(NamedTuple):
    key: str
    text: str
    radius: Node


class Constraints:
    """Each asset's `bounds`, and the investor's `max_invested`, `limits`, `max_volatility` and `max_tracking_error`."""

    def __init__(
        self,
        bounds: Mapping[str, Any],
        investor: InvestorSpec,
        groups: Mapping[str, Sequence[str]],
        names: Mapping[str, Node],
    ) -> None:
        self.assets = list(bounds)
        self._members = members_of(self.assets, groups)
        self._bounds: list[Any] = [pair or (None, None) for pair in bounds.values()]
        self.low, self.high = (
            [
                none if pair[side] is None else parse(pair[side], names, f"assets.{name}.bounds")
                for name, pair in zip(bounds, self._bounds, strict=True)
            ]
            for side, none in enumerate((-np.inf, np.inf))
        )
        self.total: Node = np.inf
        self._rows: list[_Row] = []
        if (most := investor.max_invested) is not None:
            self.total = parse(most, names, "investor.max_invested")
            self._rows.append(_Row(f"max_invested = {_shown(most)}", Comparison({"": 1.0}, -np.inf, self.total)))
        for text in investor.limits:
            self._rows += [_Row(text.strip(), each) for each in comparisons(text, self._members, names, "limit")]
        self._members[""] = list(range(len(bounds)))
        self._caps = [
            _Cap(key, f"{key} = {_shown(given)}", parse(given, names, f"investor.{key}"))
            for key in ("max_volatility", "max_tracking_error")
            if (given := getattr(investor, key)) is not None
        ]
        self.benchmark = None if investor.benchmark is None else self._read_benchmark(investor.benchmark, names)
        self.formulas = [each for each in self._formulas() if each not in (-np.inf, np.inf)]
        self.exist, self._is_constant = bool(self.formulas), all(isinstance(each, float) for each in self.formulas)

    def _read_benchmark(self, weights: Mapping[str, Any], names: Mapping[str, Node]) -> list[Node]:
        for name in weights.keys() - set(self.assets):
            raise InputError(f"benchmark: {quoted(name)} is not an asset. {suggest(name, self.assets)}")
        return [parse(weights.get(name, 0.0), names, f"investor.benchmark.{name}") for name in self.assets]

    def _formulas(self) -> Iterator[Node]:
        yield from (*self.low, *self.high)
        for _, (coefficients, floor, ceiling) in self._rows:
            yield from (*coefficients.values(), floor, ceiling)
        for cap in self._caps:
            yield from (cap.radius, *(self.benchmark or ()))

    def at(self, state: State, risk: Risk) -> Limits:
        """The limits at these states, expressed on the exposures: each weight times its volatility."""
        volatility, (count, size) = risk.volatility, risk.volatility.shape
        if count > 1 == len(risk.matrix) and self._is_constant and (volatility == volatility[0]).all():
            return self.at({"t": np.zeros(1)}, Risk(volatility[:1], risk.matrix)).repeated(count)
        rows = np.zeros((len(self._rows), size, count))
        for row, (_, comparison) in zip(rows, self._rows, strict=True):
            for name, coefficient in comparison.coefficients.items():
                row[self._members[name]] += column(coefficient, state)
        floors = columns([row.comparison.floor for row in self._rows], state)
        ceilings = columns([row.comparison.ceiling for row in self._rows], state)
        centres = {"max_tracking_error": self.benchmark or (), "max_volatility": [0.0] * size}
        caps = (
            Cap(risk.matrix, columns(centres[c.key], state) * volatility, column(c.radius, state)) for c in self._caps
        )
        low, high = (columns(ends, state) * volatility for ends in (self.low, self.high))
        return Limits(low, high, (rows / volatility.T).transpose(2, 0, 1), floors, ceilings, tuple(caps))

    @cached_property
    def named(self) -> list[Named]:
        """The limits with their texts, for messages.

        Equal bounds on several assets count as one limit. So do all lower bounds, or all upper bounds, if they have
        more than `MOST_NAMED` different values.
        """
        size, found = len(self.assets), dict[str, list[int]]()
        for side, (sign, word) in enumerate([(">=", "lower"), ("<=", "upper")]):
            alike: dict[str, list[int]] = {}
            for place, pair in enumerate(self._bounds):
                if pair[side] is not None:
                    alike.setdefault(_shown(pair[side]), []).append(place)
            for end, places in alike.items():
                who = "each weight" if len(places) == size > 1 else some_of([self.assets[k] for k in places])
                text = f"{who} {sign} {end}" if len(alike) <= MOST_NAMED else f"the {word} bounds"
                found.setdefault(text, []).extend(side * size + k for k in places)
        for place, text in enumerate([row.text for row in self._rows] + [cap.text for cap in self._caps], 2 * size):
            found.setdefault(text, []).append(place)
        return [Named(*pair) for pair in found.items()]

    def levels(self) -> Iterator[tuple[str, float]]:
        """Each constant side of a linear limit, divided by its largest coefficient to be a share of wealth."""
        for text, (coefficients, *ends) in self._rows[self.total != np.inf :]:
            sizes = [abs(each) if isinstance(each, float) else math.inf for each in coefficients.values()]
            yield from ((text, end / max(sizes)) for end in ends if isinstance(end, float) and math.isfinite(end))


def members_of(assets: Sequence[str], groups: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """For each name that a limit may use, the indices of the assets whose weights it sums."""
    places = {name: place for place, name in enumerate(assets)}
    members = {TOTAL: list(places.values())} | {name: [place] for name, place in places.items()}
    for group, own in groups.items():
        if group in members:
            meaning = "an asset" if group in places else "the sum of all weights"
            raise InputError(f"groups.{group}: that name already stands for {meaning}. Choose another.")
        for name in (name for name in own if name not in places):
            raise InputError(f"groups.{group}: {quoted(name)} is not an asset. {suggest(name, assets)}")
        if len(set(own)) < len(own):
            raise InputError(f"groups.{group}: {quoted(max(own, key=own.count))} is listed twice. List it once.")
        members[group] = [places[name] for name in own]
    if TOTAL in places:
        del members[TOTAL]
    return members


def _shown(given: float | str) -> str:
    return given if isinstance(given, str) else f"{given:.10g}"
