"""Parse a user's formula into an expression tree, accepting only known names and functions."""

import math
import re
from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise
from typing import NoReturn

from qpinn.errors import InputError, located, quoted, suggest
from qpinn.formulas.expressions import FUNCTIONS, Node, add, apply, interpolation, multiply, power
from qpinn.limits import MAX_EXPONENT, MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING, MAX_SUMMED_TERMS
from qpinn.values.numbers import read_number
from qpinn.values.quantities import NUMBER

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?%?")
TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_REPEATED: dict[str, Callable[..., Node]] = {"sum": add, "prod": multiply}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
# Translate the minus and times signs that word processors produce into ASCII.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7", "--**")


def parse(source: float | str, names: Mapping[str, Node], key: str) -> Node:
    """Parse a formula into a tree. `names` maps each allowed name to its node: the name itself, or a constant's value.

    `key` names the formula in error messages.
    """
    return Parser(source, names, key).formula() if isinstance(source, str) else float(source)


def free_names(text: str) -> set[str]:
    """The names that a formula uses as variables."""
    tokens = TOKEN.findall(text[:MAX_FORMULA_LENGTH])
    return {name for name, after in pairwise([*tokens, ""]) if NAME.fullmatch(name) and after != "("} - {"pi"}


class Parser:
    """A recursive-descent parser with the usual precedence. Powers are right-associative, and -x^2 is -(x^2)."""

    def __init__(self, text: str, names: Mapping[str, Node], key: str, token: re.Pattern[str] = TOKEN) -> None:
        self._text, self._names, self._key = text, names, key
        if len(text) > MAX_FORMULA_LENGTH:
            self.refuse(f"it is longer than the limit of {MAX_FORMULA_LENGTH} characters. Shorten it.")
        self._tokens = ["", *reversed(token.findall(text.translate(_TYPOGRAPHY)))]
        self._depth = self._summed = 0
        self._indices: dict[str, float] = {}

    def refuse(self, reason: str) -> NoReturn:
        with located(self._key):
            raise InputError(f"in {quoted(self._text)}, {reason}")

    def formula(self) -> Node:
        node = self.sum()
        self.expect("")
        return node

    def take(self, *options: str) -> str | None:
        """Consume the next token if it is one of these."""
        return self._tokens.pop() if self._tokens[-1] in options else None

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is not None:
            return
        found = self._tokens[-1]
        if not found:
            self.refuse(f"a '{wanted}' is missing. Add it.")
        if found == "(" or NAME.fullmatch(found) or _NUMBER.fullmatch(found):
            self.refuse(f"an operator is missing before {quoted(found)}. Write products with '*'.")
        self.refuse(f"{quoted(found)} is not allowed here. Use numbers with a decimal point, names, + - * / ^ and ( ).")

    def sum(self) -> Node:
        terms = [self._product()]
        while sign := self.take("+", "-"):
            terms.append(self._product() if sign == "+" else multiply(-1.0, self._product()))
        try:
            return self._finite(add(*terms))
        except OverflowError:
            return self._finite(math.inf)

    def _product(self) -> Node:
        factors = [self._signed()]
        while sign := self.take("*", "/"):
            factors.append(self._signed() if sign == "*" else self._finite(power(self._signed(), -1.0)))
        return self._finite(multiply(*factors))

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_FORMULA_NESTING:
            self.refuse(f"the nesting is deeper than the limit of {MAX_FORMULA_NESTING}. Flatten it.")
        if sign := self.take("+", "-"):
            node = multiply(-1.0 if sign == "-" else 1.0, self._signed())
        else:
            node = self.atom()
            if self.take("^", "**"):
                exponent = self._signed()
                if isinstance(exponent, float) and abs(exponent) > MAX_EXPONENT:
                    self.refuse(f"the exponent {exponent:g} is past the limit of {MAX_EXPONENT}. Use a smaller one.")
                node = power(node, exponent)
        self._depth -= 1
        return self._finite(node)

    def atom(self) -> Node:
        token = self._tokens.pop()
        if token == "(":
            node = self.sum()
            self.expect(")")
            return node
        if _NUMBER.fullmatch(token):
            return read_number(token, NUMBER.unit) or 0.0
        if not NAME.fullmatch(token):
            self.refuse(f"{quoted(token) if token else 'the end'} stands where a number or a name should. Add one.")
        if self.take("("):
            return self._repeated(token) if token in _REPEATED else self.call(token)
        if self.take("["):
            token = self._indexed(token)
        return self._indices[token] if token in self._indices else self.name(token)

    def _indexed(self, stem: str) -> str:
        """Parse an index after its opening bracket, and return the full name: x[3] gives x3."""
        if self._tokens[-1] == "i" and not ("i" in self._indices or "i" in self._names):
            self.refuse(f"{stem}[i] stands outside a sum over i. Write sum(i, first, last, {stem}[i]).")
        name = stem + str(self._whole_number("an index", "]"))
        if name not in self._names and (known := self._indices_of(stem)):
            self.refuse(
                f"there is no {quoted(name)}: {stem} has indices from {min(known)} to {max(known)}. Keep to those."
            )
        if "_" in stem and NAME.fullmatch(self._tokens[-1]):
            self.refuse(f"an index ends the name {quoted(name)}. Write a higher derivative as diff(u, x[i], 2).")
        return name

    def _indices_of(self, stem: str) -> list[int]:
        ends = (name[len(stem) :] for name in self._names if name.startswith(stem))
        return [int(end) for end in ends if end.isascii() and end.isdigit()]

    def _whole_number(self, role: str, closing: str) -> int:
        if not (isinstance(number := self.sum(), float) and number.is_integer() and abs(number) < 1e9):
            self.refuse(f"{role} is not a whole number. Write one, or a formula in an index such as i + 1.")
        self.expect(closing)
        return int(number)

    def _repeated(self, name: str) -> Node:
        """Parse sum(i, first, last, term) or prod(...). The term is parsed again for each value of the index."""
        index = self._tokens.pop()
        if not (NAME.fullmatch(index) and self.take(",")):
            self.refuse(f"{name} needs an index and its range. Write {name}(i, 1, 10, x[i]).")
        if index in self._names or index in self._indices:
            self.refuse(f"the index {quoted(index)} is already in use. Choose another.")
        first, last = (self._whole_number(f"an end of {name}", ",") for _ in range(2))
        # An inner sum may be empty for some values of the outer index.
        if last < first - 1 and not self._indices:
            self.refuse(f"{name} runs backward, from {first} to {last}. Put the lower end first.")
        self._summed += max(last - first + 1, 0)
        if self._summed > MAX_SUMMED_TERMS:
            self.refuse(f"it has more than the limit of {MAX_SUMMED_TERMS:,} terms. Use fewer.")
        depths = accumulate(({"(": 1, ")": -1}.get(token, 0) for token in reversed(self._tokens)), initial=1)
        if (length := next((count for count, depth in enumerate(depths) if not depth), None)) is None:
            self.refuse("a ')' is missing. Add it.")
        rest, term, terms = self._tokens[:-length], self._tokens[-length:], []
        for value in range(first, last + 1):
            self._tokens, self._indices[index] = ["", *term], float(value)
            terms.append(self.sum())
            self.expect(")")
        self._tokens = rest
        self._indices.pop(index, None)
        return self._finite(_REPEATED[name](*terms))

    def name(self, name: str) -> Node:
        if name in self._names:
            return self._names[name]
        if name != "pi":
            hint = "Write exp(1) for Euler's number." if name in ("e", "E") else suggest(name, [*self._names, "pi"])
            self.refuse(f"the name {quoted(name)} is not known here. {hint}")
        return math.pi

    def call(self, name: str) -> Node:
        """Parse a function call, after its name and opening bracket."""
        function = _ALIASES.get(name, name)
        if function not in FUNCTIONS:
            hint = "Write products with '*'." if name in self._names else suggest(name, [*FUNCTIONS, *_REPEATED])
            hint = f"Write an index as {name}[i]." if self._indices_of(name) else hint
            self.refuse(f"{quoted(name)} is not a function. {hint}")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")")
        if function == "interp":
            return self._interpolation(arguments[0], arguments[1::2], arguments[2::2])
        if function not in ("max", "min"):
            if len(arguments) != 1:
                self.refuse(f"{name} takes one argument, not {len(arguments)}.")
            return self._finite(apply(function, *arguments))
        if len(arguments) == 1:
            self.refuse(f"{name} takes two or more arguments.")
        while len(arguments) > 1:
            pairs = [arguments[start : start + 2] for start in range(0, len(arguments), 2)]
            arguments = [apply(function, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return arguments[0]

    def _interpolation(self, x: Node, knots: list[Node], values: list[Node]) -> Node:
        if len(knots) != len(values) or len(knots) < 2:
            self.refuse("interp takes a variable and two or more pairs. Write interp(x, x0, y0, x1, y1, ...).")
        for left, right in pairwise(knot for knot in knots if isinstance(knot, float)):
            if left >= right:
                self.refuse(f"interp's knot {right:g} follows {left:g}. Make them ascend, and write a jump with step.")
        return self._finite(interpolation(x, knots, values))

    def _finite(self, node: Node) -> Node:
        if any(
            isinstance(part, float) and not math.isfinite(part)
            for part in (node if isinstance(node, tuple) else [node])
        ):
            self.refuse("a part has no finite value. Look for a division by zero, an overflow or a negative root.")
        return node
