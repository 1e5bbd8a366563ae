"""Singular control: equations in which some states can be changed instantly, at a proportional cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from qpinn.arrays import Array
from qpinn.problems.evolution import EvolvingProblem


class Diffusion(NamedTuple):
    """The coefficients of a diffusion, as arrays that broadcast to a grid. `covariance[i][j]` is for states i and j."""

    source: Array
    drift: list[Array]
    covariance: list[list[Array]]


class SingularEquation(ABC):
    """An HJB equation with gradient constraints. From F = 0 at s = 0, wherever no control acts,

        dF/ds = source + drift.grad F + tr(covariance hess F)/2 + risk_sensitivity grad F.covariance.grad F/2

    Everywhere, the slope of F along each controlled state lies within its `slope_limits`. Where the slope is at a
    limit, the control moves the state to the edge of the no-action region. There are at most two states, with the
    controlled ones last. Those are shares of a whole: none is negative, and the diffusion cannot take their sum past 1.
    """

    limits: Array
    """The bounds within which each controlled state must be kept, of shape (controlled, 2)."""
    total: float
    """The upper bound on the sum of the controlled states."""
    risk_sensitivity: float
    sensitivity: float
    """The error in the answer that a unit error in F causes."""

    @abstractmethod
    def diffusion(self, time: float, states: Sequence[Array]) -> Diffusion:
        """The coefficients at one value of s, on an open mesh of the states' values (not of their coordinates)."""

    @abstractmethod
    def slope_limits(self, axis: int, shares: Sequence[Array], slopes: Sequence[Array]) -> tuple[Array, Array]:
        """The slopes of F along one controlled state at which the control raises that state, and at which it lowers it.

        They may depend weakly on the slopes along the other controlled states.
        """

    @abstractmethod
    def invariant(self, axis: int, side: int, own: Array, other: Array) -> Array:
        """With two controlled states, the quantity that is conserved as one is raised (side 0) or lowered (side 1).

        It ranges from 0 to 1.
        """


class SingularProblem(EvolvingProblem):
    """A problem of singular control.

    Its `evolution` is the equation with costless control, which gives the dates and the region that the other states
    reach. The value field is F, as a function of transformed time and all states. Each edge of the no-action region is
    also a field. Its inputs are that time and the other state's coordinate, or the `invariant` if the other state is
    controlled too. Where an edge has reached a limit, its model may go past the limit.
    """

    has_residual = False
    edge_names: list[tuple[str, str]]
    """For each controlled state, the names of the fields of its low and high edges."""

    @property
    @abstractmethod
    def equation(self) -> SingularEquation: ...
