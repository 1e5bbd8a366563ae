"""The interface between a discretisation in space and the time-stepping."""

from collections.abc import Sequence
from typing import Protocol

from qpinn.arrays import Array
from qpinn.problems.boundary import Relation

Errors = dict[int, Array]
"""Error indicators, one for each element or cell, in groups whose keys the method chooses."""


class EquationRows(Protocol):
    """One equation, evaluated at its `points` (rows, inputs)."""

    relation: Relation
    points: Array

    def derivatives(self, series: Sequence[Array]) -> Array:
        """The derivatives that the relation takes, with shape (orders, rows, stages)."""


class InSpace(Protocol):
    """A discretisation in space, as `ImplicitMarch` uses it.

    Coefficients have shape (size, stages), with one unknown after another. A `series` lists the coefficients of the
    unknowns, and then those of each successive time derivative.
    """

    size: int
    noise: float
    """How far the unknowns may shift in the next step, however short it is, as they adjust to the conditions."""

    @property
    def equations(self) -> Sequence[EquationRows]: ...

    def sizes(self, coefficients: Array) -> Array:
        """The largest absolute value of each unknown, with the same weights as errors."""

    def spread(self, coefficients: Array) -> float:
        """The largest variation in space of any unknown, in the same units as `sizes`."""

    def consistent(self, coefficients: Array, time: Array) -> Array | None:
        """Nearby coefficients that satisfy the side conditions, or None if the next step is left to impose them."""

    def begin(self, duration: float, powers: Array) -> None:
        """Prepare for a step of this `duration`, in which the k-th time derivative of a change is change @
        powers[k]."""

    def linearise(self, times: Array, series: Sequence[Array]) -> bool:
        """Evaluate the residual and its slopes at the stages. Returns whether the residual is finite."""

    def correction(self) -> tuple[Array, float]:
        """The Newton correction from the last linearisation, and the relative residual that the linear solver left."""

    def slopes(self) -> list[Array]:
        """Each equation's slopes (orders, points) at the last stage, at points that all the equations share."""

    def errors(self, time: Array, series: Sequence[Array]) -> Errors:
        """The error indicators at the end of a step, or at the start, where `series` has no time derivatives."""
