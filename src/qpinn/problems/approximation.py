"""The problem of approximating a given function on [-1, 1]^D by a model."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from qpinn.arrays import Array, Box, order_of
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, evaluate
from qpinn.formulas.parser import free_names, parse
from qpinn.limits import MAX_PRODUCT_INPUTS
from qpinn.problems.base import Answers, Equations, Problem, Readout, Term
from qpinn.problems.domain import Sampler, draw_test_points, hammersley, toward_ends
from qpinn.problems.geometry import Geometry
from qpinn.problems.schema import FormulaText, Section, declare


class _Spec(Section):
    variables: list[str] = Field(default_factory=list, max_length=MAX_PRODUCT_INPUTS)
    formula: FormulaText = None


class Approximation(Problem):
    """Approximation of a function, which is `formula` if it was given as one.

    By default the variables are the formula's own, in natural order: x2 before x10.
    """

    kind = "approximation"

    def __init__(self, **keys: Any) -> None:
        spec = _Spec.check(keys)
        self.text = spec.formula
        found = sorted(free_names(str(spec.formula or "")), key=_natural_order)
        self.inputs = tuple(_Spec.check({"variables": spec.variables or found or ["x"]}).variables)
        names: dict[str, Node] = {}
        for name in self.inputs:
            declare(names, name, name, "variables")
        self.formula = None if spec.formula is None else parse(spec.formula, names, "polynomial")
        self.coordinates = self.inputs
        self.ranges = dict.fromkeys(self.inputs, (-1.0, 1.0))
        self.defaults = {}
        self._box, self._value = Box.unit(len(self.inputs)), (order_of(len(self.inputs)),)

    def to_dict(self) -> dict[str, Any]:
        return {"variables": list(self.inputs)} | ({} if self.text is None else {"formula": self.text})

    def target(self, points: Array) -> Array:
        if self.formula is None:
            raise InputError(
                "This function was not given as a formula, so it cannot be solved for. Compile it instead."
            )
        # Long doubles, where the platform has them, keep the digits that cancellation loses in an expanded polynomial.
        values = evaluate(self.formula, dict(zip(self.inputs, points.T.astype(np.longdouble), strict=True)))
        with np.errstate(over="ignore"):
            return np.broadcast_to(values, len(points)).astype(float)

    def equations(self) -> Equations:
        return self.equations_on(lambda count, rng: toward_ends(hammersley(count, len(self.inputs), rng)))

    def equations_on(self, sampler: Sampler) -> Equations:
        return Equations(self._box, (_Mismatch(self.target, sampler, len(self.inputs)),))

    def test_points(self, rng: np.random.Generator) -> Readout[Array]:
        points = draw_test_points(self._box, 1024, rng)
        size = np.abs(self.target(points)).max() or 1.0
        return Readout(points, self._value, lambda model: model / size)

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        return Readout(self.model_points(at), self._value, lambda model: {"value": model[0]})


class _Mismatch(Term):
    name = "function"
    traceable = True

    def __init__(self, target: Callable[[Array], Array], sampler: Sampler, inputs: int) -> None:
        self._target, self._sampler, self.orders = target, sampler, (order_of(inputs),)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._sampler(count, rng), np.ones(count)

    def prepare(self, points: Array) -> Array:
        return self._target(points)

    def linearize(self, prepared: Array, derivatives: Array) -> tuple[Array, Array]:
        return derivatives[0] - prepared, np.ones(derivatives.shape)


def fitting_equations(geometry: Geometry, function: Callable[[Array], Array]) -> Equations:
    """Equations that make a model equal a known function.

    A single unknown of a system is trained on these, as it has no equation of its own.
    """
    sampler = partial(geometry.draw, geometry.box, None)
    return Equations(geometry.box, (_Mismatch(function, sampler, len(geometry.box)),))


def _natural_order(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]{1,9})", name))]
