"""The result of a method: an accurate classical solution that is not yet a model.

A "start" is that solution for one field (one unknown function), from which the field's model is built.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from qpinn.arrays import Array
from qpinn.problems.base import Problem, Ranges
from qpinn.solution.fields import Field
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import NONE, Shortfall, largest
from qpinn.solving.fitting.fit import WarmStart
from qpinn.solving.request import Request


class Discretised(Protocol):
    """One field on a method's own mesh. `error` is the estimated error of its `answers` at the test points."""

    answers: Array
    error: float
    residual: float
    shortfall: Shortfall
    can_be_polished: bool
    """Whether training on the residual may improve its model."""

    def field(self, request: Request) -> tuple[Field, float]:
        """Convert to the requested model, in as many pieces as needed. Returns it with the error that this adds."""

    def warm_start(self) -> WarmStart:
        """The solution as one sum of products, to start training from and to measure the trained model against."""


Start = WarmStart | Discretised


class Found(NamedTuple):
    """A method's result: one start for each field, or none if it failed. `search` holds the problem as solved."""

    search: Search
    starts: Sequence[Start]
    again: Callable[[Problem, Array], Array] | None = None
    """Solves a nearby problem on the same mesh. Returns its values (fields, N) at some points, or NaN on failure."""
    fault: Shortfall = NONE
    """A shortfall of the problem as a whole, rather than of one field."""
    warnings: Sequence[str] = ()
    answered: Ranges | None = None
    """The part of the domain that the solve reached, or None if it reached all of it."""

    @classmethod
    def nothing(cls, search: Search, shortfall: Shortfall) -> "Found":
        return cls(search, [], fault=shortfall.of(math.inf))

    @property
    def inherent(self) -> Shortfall:
        """The largest shortfall that comes from the problem itself, rather than from the discretisation."""
        return largest(self.fault, *(start.shortfall for start in self.starts))

    @property
    def error(self) -> float:
        return max([self.inherent.error, *(start.error for start in self.starts)])

    def warm_start(self) -> WarmStart:
        """The first field as one sum of products."""
        first = self.starts[0]
        return first if isinstance(first, WarmStart) else first.warm_start()
