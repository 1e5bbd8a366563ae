"""Parse linear constraints as people write them, such as '0.2 <= equity <= 3*bonds'."""

import math
import re
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

from qpinn.errors import quoted, suggest
from qpinn.formulas.expressions import Node, add, multiply, names_in, subtract
from qpinn.formulas.parser import NAME, TOKEN, Parser
from qpinn.values.numbers import as_python_reads

_ONE_COMPARISON = "one comparison is needed, or a range. Write A + B <= 0.6, A = 2*B or 0.2 <= A <= 0.6."
_SIGNS = {"<=": 1, "=<": 1, "<": 1, "\u2264": 1, ">=": -1, "=>": -1, ">": -1, "\u2265": -1, "==": 0, "=": 0}
_QUOTED = r"'[^']+'|\"[^\"]+\"|`[^`]+`"
# The prefix of an unknown's name in a tree. No name in a formula can start with it.
_MARK = "@"


class Comparison(NamedTuple):
    """The constraint floor <= sum(coefficient * unknown) <= ceiling. The floor or the ceiling may be infinite."""

    coefficients: dict[str, Node]
    floor: Node
    ceiling: Node


def comparisons(text: str, unknowns: Collection[str], names: Mapping[str, Node], key: str) -> list[Comparison]:
    """Parse a constraint into one comparison, or two if it is a chain a <= b <= c with unknowns in a or c.

    `names` are the names that coefficients may use, as in `parse`.
    """
    return _LinearParser(text, unknowns, names, key).chain()


class _LinearParser(Parser):
    """A parser whose unknowns may have any name, such as BRK-B. A name that reads as a number must be quoted."""

    def __init__(self, text: str, unknowns: Collection[str], names: Mapping[str, Node], key: str) -> None:
        odd = (name for name in unknowns if name in text and not NAME.fullmatch(name) and as_python_reads(name) is None)
        spelled = [rf"(?<![\w.]){re.escape(name)}(?![\w.])" for name in sorted(odd, key=len, reverse=True)]
        signs = sorted(_SIGNS, key=len, reverse=True)
        super().__init__(text, names, key, re.compile("|".join([*spelled, _QUOTED, *signs, TOKEN.pattern])))
        self._unknowns, self._has_sign = unknowns, any(sign in text for sign in _SIGNS)

    def chain(self) -> list[Comparison]:
        if not self._has_sign:
            self.refuse(_ONE_COMPARISON)
        sides, signs = [self._terms(self.sum())], []
        while sign := self.take(*_SIGNS):
            signs.append(_SIGNS[sign])
            sides.append(self._terms(self.sum()))
        self.expect("")
        if not (len(signs) == 1 or signs in ([1, 1], [-1, -1])):
            self.refuse(_ONE_COMPARISON)
        sides = sides[::-1] if signs[0] < 0 else sides
        if len(sides) == 3 and sides[0].keys() == sides[2].keys() == {""}:
            constant = sides[1].get("", 0.0)
            return [self._between(sides[1], subtract(sides[0][""], constant), subtract(sides[2][""], constant))]
        found = []
        for left, right in pairwise(sides):
            terms = {name: subtract(left.get(name, 0.0), right.get(name, 0.0)) for name in {**left, **right}}
            end = multiply(-1.0, terms.get("", 0.0))
            found.append(self._between(terms, -math.inf if signs[0] else end, end))
        return found

    def _between(self, terms: dict[str, Node], floor: Node, ceiling: Node) -> Comparison:
        if not (coefficients := {name: each for name, each in terms.items() if name and each != 0}):
            self.refuse("no weight is compared. Name an asset or a group; one that is named by a number needs quotes.")
        return Comparison(coefficients, floor, ceiling)

    def _terms(self, node: Node) -> dict[str, Node]:
        """The coefficient of each unknown in a linear expression, with the constant term under ''."""
        if not _has_unknowns(node):
            return {"": node}
        if not isinstance(node, tuple):
            return {str(node).removeprefix(_MARK): 1.0}
        if node[0] == "+":
            parts: dict[str, list[Node]] = {}
            for name, each in (pair for term in node[1:] for pair in self._terms(term).items()):
                parts.setdefault(name, []).append(each)
            return {name: add(*each) for name, each in parts.items()}
        varying = [factor for factor in node[1:] if _has_unknowns(factor)]
        if node[0] != "*" or len(varying) > 1:
            self.refuse("it is not linear in the weights. Add multiples of them; write A/B <= 2 as A <= 2*B.")
        constant = multiply(*(factor for factor in node[1:] if factor is not varying[0]))
        return {name: multiply(constant, each) for name, each in self._terms(varying[0]).items()}

    def atom(self) -> Node:
        token = self._tokens[-1]
        if is_quoted := token not in self._unknowns and bool(re.fullmatch(_QUOTED, token)):
            if token[1:-1] not in self._unknowns:
                self.refuse(f"{quoted(token[1:-1])} is not known here. {suggest(token[1:-1], self._unknowns)}")
        elif token not in self._unknowns or as_python_reads(token) is not None:
            return super().atom()
        elif token in self._names:
            self.refuse(f"{quoted(token)} has two meanings. For the weight, put it in quotes; or rename one.")
        self._tokens.pop()
        return _MARK + (token[1:-1] if is_quoted else token)

    def name(self, name: str) -> Node:
        if name in self._unknowns:
            return _MARK + name
        if name not in self._names and name != "pi":
            advice = suggest(name, [*self._unknowns, *self._names])
            advice = "Cash is 1 - total." if name.casefold() == "cash" else advice
            self.refuse(f"the name {quoted(name)} is not known here. {advice}")
        return super().name(name)


def _has_unknowns(node: Node) -> bool:
    return any(name.startswith(_MARK) for name in names_in(node))
