"""Formulas that are evaluated many times, compiled once into a list of array operations."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import ASSOCIATIVE, Node, operation

_Step = tuple[str, tuple[int, ...]]


class Program:
    """A list of array operations that evaluates several formulas together.

    Equal subtrees are computed once. A temporary array is freed after its last use, so that a long sum stays in cache.
    """

    def __init__(self, formulas: Sequence[Node]) -> None:
        self._places: dict[Node | _Step, int] = {}
        known: dict[int, int] = {}
        self._results = [self._compile(formula, known) for formula in formulas]
        self._start = [key if isinstance(key, float) else None for key in self._places]
        self._names = [(place, key) for key, place in self._places.items() if isinstance(key, str)]
        steps = [(place, key[0], key[1]) for key, place in self._places.items() if isinstance(key, tuple)]
        last_use = {argument: place for place, _, arguments in steps for argument in arguments}
        last_use |= dict.fromkeys(self._results, -1)
        self._steps: list[tuple[int, str, tuple[int, ...], list[int]]] = [
            (place, name, arguments, [each for each in arguments if last_use[each] == place])
            for place, name, arguments in steps
        ]

    def _place(self, key: Node | _Step) -> int:
        return self._places.setdefault(key, len(self._places))

    def _compile(self, node: Node, known: dict[int, int]) -> int:
        if not isinstance(node, tuple):
            return self._place(node if isinstance(node, str) else float(node))
        if id(node) not in known:
            place = self._compile(node[1], known)
            if node[0] in ASSOCIATIVE:
                for argument in node[2:]:
                    place = self._place((node[0], (place, self._compile(argument, known))))
            elif node[0] == "^" and node[2] == 2:
                place = self._place(("*", (place, place)))
            else:
                place = self._place((node[0], (place, *(self._compile(each, known) for each in node[2:]))))
            known[id(node)] = place
        return known[id(node)]

    def __call__(self, values: Mapping[str, Any], xp: ModuleType = np) -> list[Any]:
        """The value of each formula, with NaN or infinity where it is undefined."""
        known: list[Any] = self._start.copy()
        for place, name in self._names:
            known[place] = values[name]
        with np.errstate(all="ignore"):
            for place, name, arguments, spent in self._steps:
                known[place] = operation(name, xp)(*[known[each] for each in arguments])
                for each in spent:
                    known[each] = None
        return [known[place] for place in self._results]

    def rows(self, values: Mapping[str, Any], count: int) -> Array:
        """The values of the formulas, as one array (formulas, count)."""
        found = np.empty((len(self._results), count))
        for row, value in zip(found, self(values), strict=True):
            row[:] = value
        return found
