"""The `Problem` interface: the residuals that a problem gives the solver, and how it turns models into answers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from qpinn.arrays import Array, Box, Orders, order_of
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, evaluate
from qpinn.problems.boundary import BoundaryProblem
from qpinn.values.quantities import NUMBER, Quantity

Answers = dict[str, Any]
"""Named results at N points. Each is an array (N,), or a dict or list of such arrays, as for an allocation."""

Ranges = dict[str, tuple[float, float]]
"""A box in a problem's variables, as (low, high) by name. A variable that is not named may have any value."""

VALUE = "value"
"""The name of the field (the unknown function) from which a problem's value is computed."""

DATA_WEIGHT = 1e-3
"""The default weight on the residual of data. It is small, so that data settle only what the equations leave open."""

Model = Callable[[Array, Orders], Array]

Result = TypeVar("Result")


class Term(ABC):
    """One equation or condition, as a residual that depends on the model's derivatives at each point.

    The residual is scaled so that its size is comparable with the error that it causes in the answer.
    """

    name: str
    orders: Orders
    unknowns: tuple[int, ...] = ()
    """In a system, the index of the unknown that each derivative in `orders` is taken of."""
    share: float = 1.0
    """The number of points that this term needs, relative to an equation that holds on the whole box."""
    period: Array | None = None
    """If set, the term is periodic: it receives each derivative minus its value at the point plus this vector."""
    vanishes: bool = True
    """Whether a good model makes the residual zero. That of noisy data stays, so it cannot show convergence."""
    traceable: bool = False
    """Whether `linearize` also works on JAX arrays, so that a first-order trainer can compile it."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw points (count, inputs), and return them with the weight (count,) of the residual at each."""

    @abstractmethod
    def prepare(self, points: Array) -> Any:
        """The arrays that `linearize` needs at these points."""

    @abstractmethod
    def linearize(self, prepared: Any, derivatives: Array) -> tuple[Array, Array]:
        """The residual (N,), and its partial derivative (orders, N) in each of the model's derivatives (orders, N)."""

    def with_constants(self, prepared: Any, constants: Mapping[str, Any]) -> Any:
        """The result of `prepare`, updated for other values of the unknown constants."""
        return prepared

    def post_jumps(self, points: Array) -> list[Array]:
        """The states after a jump from these points. The model's values there are passed after its derivatives."""
        return []

    def describe(self, point: Array) -> str:
        """Describe a point in the model's coordinates, for a message."""
        return f"the model's inputs {point.round(6).tolist()}"

    def require_finite(self, points: Array, is_finite: Array) -> None:
        if not is_finite.all():
            raise InputError(
                f"{self.name}: it is not a finite number at {self.describe(points[is_finite.argmin()])}. "
                "Look for a division by zero, or a root or logarithm of a negative number."
            )


@dataclass(frozen=True)
class Equations:
    """The terms whose residuals a model on `box` must make zero."""

    box: Box
    terms: tuple[Term, ...]
    start: tuple[Term, ...] = ()
    """Easier terms whose solution is a better first guess than zero."""

    @property
    def can_be_met(self) -> bool:
        """Whether every residual can reach zero. It cannot with noisy data, or with a condition that has a kink."""
        return all(term.vanishes for term in self.terms)


@dataclass(frozen=True)
class Readout(Generic[Result]):
    """The derivatives to take from a model, and the function that turns them into a result."""

    points: Array
    orders: Orders
    convert: Callable[[Array], Result]
    post_jumps: tuple[Array, ...] = ()
    """The states after each jump from `points`. `convert` receives the model's values there after its derivatives."""
    others: Mapping[str, Array] = field(default_factory=dict)
    """The points at which to read other fields, by field name. `convert` receives their values last."""
    first: str = VALUE
    """The name of the field that is read at `points` and `post_jumps`."""

    @property
    def parts(self) -> list[tuple[str, Array, Orders]]:
        further = [*((self.first, points) for points in self.post_jumps), *self.others.items()]
        return [(self.first, self.points, self.orders), *((n, at, (order_of(at.shape[1]),)) for n, at in further)]

    def __call__(self, model: Model) -> Result:
        return self.of({self.first: model})

    def of(self, fields: Mapping[str, Model]) -> Result:
        found = [fields[name](points, orders) for name, points, orders in self.parts]
        return self.convert(np.vstack(found) if len(found) > 1 else found[0])


class Data(NamedTuple):
    """Measurements to fit, with `points` and `values` in the models' coordinates and units.

    For each measurement, `unknowns` is the index of the unknown measured, and `sizes` the factor from model units to
    the user's. Sorting by `along` puts them in order of time, or of the first axis. `weight` multiplies their residual,
    if the user has chosen one.
    """

    points: Array
    values: Array
    unknowns: Array
    sizes: Array
    along: Array
    weight: float | None


class FitQuality(NamedTuple):
    """The root mean square distance from the data, and the standard error of each fitted constant."""

    misfit: float
    standard_errors: dict[str, float]


class Problem(ABC):
    """A question that the solver can answer."""

    kind: ClassVar[str]

    source: str | None = None
    """The file that the problem was read from, for messages."""

    inputs: tuple[str, ...]
    """The names of the model's inputs, in order."""

    coordinates: tuple[Node, ...]
    """Each of the model's inputs, as a formula in the variables."""

    ranges: Mapping[str, tuple[float, float]]
    """The variables at which answers can be asked for, with the interval of each."""

    defaults: Mapping[str, float]
    """Values for the variables that a query may leave out."""

    fields: tuple[str, ...] = (VALUE,)
    """The names of the fields, which are the problem's unknown functions. The first gives the value."""

    wanted: Mapping[str, float] = {}
    """If answers are wanted at one time only, that time under its variable's name."""

    shares: tuple[str, ...] = ()
    """The variables that are shares of a whole, whose ranges therefore cannot be widened."""

    labels: Mapping[str, Sequence[str]] = {}
    """For each discrete variable, the names of its values 0, 1, and so on."""

    logarithmic: tuple[str, ...] = ()
    """The variables that the user has put on a logarithmic scale."""

    may_be_undetermined: ClassVar[bool] = False
    """Whether the solver should check that the equations single out one solution."""

    has_residual: ClassVar[bool] = True
    """Whether the problem has `equations` to train on."""

    is_simulated: ClassVar[bool] = False
    """Whether simulated paths evaluate the solution outside `ranges`."""

    usual_tolerance: float | None = None
    """The default tolerance for this problem, if the usual 1e-6 is out of reach."""

    implausible: Sequence[str] = ()
    """A warning for each value given by the user that is probably a mistake."""

    quality: FitQuality | None = None
    """How well the solution fits the data. It is set once a problem with data has been solved."""

    def with_quality(self, quality: FitQuality) -> Self:
        changed = copy.copy(self)
        changed.quality = quality
        return changed

    def with_warnings(self, implausible: Sequence[str]) -> Self:
        """A copy with these `implausible` warnings in place of its own, for a problem derived from other user input."""
        changed = copy.copy(self)
        changed.implausible = list(implausible)
        return changed

    def data(self) -> Data | None:
        """The measurements, if any. They determine the unknown constants, and whatever the conditions leave open."""
        return None

    @property
    def constants(self) -> Mapping[str, float]:
        """The constants to be fitted to data, with their current values."""
        return {}

    def with_constants(self, constants: Mapping[str, float]) -> Self:
        return self

    def warnings(self) -> list[str]:
        """Warnings about the problem that do not prevent a solve."""
        return []

    def unchecked(self) -> list[Ranges]:
        """The boxes in which a solve does not keep the error within its tolerance."""
        return []

    def by_its_equation(self) -> "Problem":
        """The same problem in a form that has a residual, and one field for each unknown of that residual."""
        return self

    def with_strips(self, *, narrow: bool) -> Self:
        """The problem with narrow or wide `unchecked` strips beside its kinks.

        They can be narrow only if the solution may be cut into pieces.
        """
        return self

    def lies_in(self, box: Ranges, at: Mapping[str, Array]) -> Array:
        """Whether each of N points lies in the box or on its boundary."""
        inside = np.ones(len(next(iter(at.values()))), bool)
        for name, (low, high) in box.items():
            inside &= (low <= at[name]) & (at[name] <= high)
        return inside

    def kind_of(self, variable: str) -> Quantity:
        """The kind of quantity that a variable is, which decides how text such as '20%' is read for it."""
        return NUMBER

    def error_unit(self, answers: Array) -> float:
        """The scale that a difference in the answers at the test points is divided by, to give the error."""
        return 1.0

    @property
    def typical_point(self) -> dict[str, float]:
        """A point with each variable at its default, or else in mid-range. For a portfolio this is today."""
        return {name: self.defaults.get(name, (low + high) / 2) for name, (low, high) in self.ranges.items()}

    def check_posed(self) -> None:  # noqa: B027 (most problems have nothing to check)
        """Raise `InputError` if there is no solution. It may take a moment, so only a solve calls it."""

    def boundary_problem(self) -> BoundaryProblem | None:
        """The problem as equations with side conditions, or None. With these the solver need not use least squares."""
        return None

    def widened_equations(self, box: Box, weight: Callable[[Array], Array]) -> Equations:
        """The equations on a box that extends past the open sides, with the residual weighted by `weight(points)`."""
        raise NotImplementedError

    def frame(self) -> dict[str, Any]:
        """The choices that determine `coordinates`, as plain data. A solution stores them, so that it keeps its meaning
        in a later release that would choose differently."""
        return {}

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:  # noqa: B027 (most problems make no such choices)
        """Restore the coordinates from a stored result of `frame`."""

    def inputs_of(self, field: str) -> dict[str, Node]:
        """The inputs of a field's models, each by name with its formula in the variables."""
        return dict(zip(self.inputs, self.coordinates, strict=True))

    def range_box(self) -> Box:
        """The box that the models' inputs cover when the variables lie within `ranges`."""
        ends = self.model_points({name: np.array(ends) for name, ends in self.ranges.items()})
        return Box.of(ends.min(axis=0), ends.max(axis=0))

    def model_points(self, at: Mapping[str, Array], field: str = VALUE) -> Array:
        count = len(next(iter(at.values())))
        return np.column_stack([np.broadcast_to(evaluate(each, at), count) for each in self.inputs_of(field).values()])

    def field_formula(self, field: str, point: Mapping[str, float], output: Node) -> Node:
        """The quantity that a field represents at one point, as a formula in its model's output."""
        return self.value_formula(point, output)

    def binding(self, at: Mapping[str, Array], fields: Mapping[str, Model]) -> list[dict[str, Any]] | None:
        """The limits that bind at one point, with their costs. None if this kind of problem does not compute them."""
        return None

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        """The value at one point, as a formula in the model's output."""
        return output

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The problem as plain data, with the keys of its file."""

    @abstractmethod
    def equations(self) -> Equations: ...

    def training_equations(self) -> Equations:
        """The equations for training models from a random start. They cover all unknowns at once, and omit no term."""
        return self.equations()

    @abstractmethod
    def test_points(self, rng: np.random.Generator) -> Readout[Array]:
        """A readout of the answers throughout `ranges`, scaled so that their largest difference is the error."""

    @abstractmethod
    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        """A readout of the answers at N points, which are given as one array for each variable in `ranges`."""


def size_of(values: Array) -> float:
    """The largest magnitude of the values, or 1 if they are all nearly zero.

    In model units, 1 is the size that the problem's conditions imply.
    """
    largest = float(np.abs(values).max())
    return largest if largest > 1e-6 else 1.0
