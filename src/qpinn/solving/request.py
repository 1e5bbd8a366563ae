"""The model that the user asks for, and the checks on those options."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpinn.arrays import Box
from qpinn.errors import InputError, choose
from qpinn.limits import MAX_DEGREE, MAX_GATES, MAX_PRODUCT_INPUTS, MAX_RANK, MAX_TRAINED_PARAMETERS
from qpinn.models import MODELS, CounterpartModel, Shape, TrainableModel
from qpinn.models.base import Model
from qpinn.models.couplings import Coupling, parse_couplings
from qpinn.models.kinds import ModelKind, kind_of, sized
from qpinn.polynomials.tensor import TensorPolynomial
from qpinn.problems.base import Problem
from qpinn.solving.shapes import compact_cnots
from qpinn.values.quantities import Count
from qpinn.values.reader import whole_number

KEPT_AS_A_SERIES = (
    "The ansatz is a Python function, so the solution keeps a polynomial series of it, as the model 'counterpart'. Its "
    "error and its parameters are those of the series."
)
NOT_TRAINED = (
    "With trading costs, bills or needs, the models are fitted, not trained."
    " Leave out rank, degree, init and max cnots, and choose the model "
    "'inspired', 'qpinn' or 'counterpart'."
)


@dataclass(frozen=True)
class Request:
    """The kind, size and start of the model that is wanted. The solver chooses any option that is None."""

    model: type[TrainableModel]
    rank: int | None
    degrees: tuple[int, ...] | None
    couplings: list[Coupling] | None
    random_start: bool
    max_cnots: int | None = None
    fixed: Callable[[Box, np.random.Generator], Model] | None = None
    """For a model of fixed size, used in place of `model`: builds one with random parameters on a box."""

    @property
    def needs_training(self) -> bool:
        return bool(self.rank or self.degrees or self.random_start or self.max_cnots)

    def computing(self, box: Box, polynomial: TensorPolynomial) -> TrainableModel:
        return self.model.computing(box, polynomial).coupled(self.couplings)


def check_request(
    problem: Problem,
    model: str | ModelKind,
    rank: Count | None,
    degree: int | Sequence[int] | None,
    init: str,
    couplings: Iterable[str] | None,
    max_cnots: Count | None = None,
) -> Request:
    choose("init", init, ("warm", "random"))
    if (chosen := kind_of(model)) not in MODELS.values():
        if couplings is not None or max_cnots is not None:
            raise InputError(f"couplings and max cnots: the model '{chosen.name}' takes neither. Leave them out.")
        return _trainable(problem, _of_fixed_size(sized(chosen, rank, degree), rank, degree))
    kind = MODELS[chosen.name]
    if not kind.is_sum_of_products and (rank is not None or degree is not None):
        raise InputError(f"rank and degree: the model '{model}' has neither. Leave them out; it grows by itself.")
    if couplings is not None and not kind.has_layer:
        raise InputError(f"couplings: the model '{model}' has no entangling layer. Choose the model 'qpinn'.")
    degrees = None
    if degree is not None:
        listed = list(degree) if isinstance(degree, Iterable) else [degree] * len(problem.inputs)
        if len(listed) != len(problem.inputs):
            raise InputError(f"degree: give one number, or one for each input ({', '.join(problem.inputs)}).")
        degrees = tuple(whole_number("degree", each, 1, MAX_DEGREE) for each in listed)
    if rank is not None:
        rank = whole_number("rank", rank, 1, MAX_RANK)
    size = (rank or 1) * sum(2 * each + 1 for each in degrees or [1] * len(problem.inputs))
    if size > MAX_TRAINED_PARAMETERS:
        raise InputError(
            f"rank and degree: together they ask for {size} angles, and the limit is {MAX_TRAINED_PARAMETERS}. "
            "Lower them, or leave them out."
        )
    if isinstance(couplings, str):
        couplings = [couplings]
    pairs = None if couplings is None else parse_couplings(couplings, problem.inputs)
    if max_cnots is not None:
        max_cnots = whole_number("max cnots", max_cnots, 1, MAX_GATES)
        if not kind.is_circuit:
            raise InputError(f"max cnots: the model '{model}' is not a circuit. Choose 'inspired' or 'qpinn'.")
        if rank or degrees or init == "random":
            raise InputError("max cnots: it chooses the rank, the degrees and the start. Leave those out.")
        if any(len(each.qubits) != 2 for each in pairs or ()):
            raise InputError("max cnots: it chooses among couplings of two qubits. Name only such.")
        if max_cnots < (least := compact_cnots(Shape(1, (1,) * len(problem.inputs)))):
            raise InputError(
                f"max cnots: the smallest circuit of {len(problem.inputs)} inputs has {least}. Allow that many, or run "
                "any solution in the layout 'split', which needs one for each input."
            )
    return _trainable(
        problem, Request(kind, rank, degrees, pairs, init == "random" or not kind.is_sum_of_products, max_cnots)
    )


def _of_fixed_size(kind: ModelKind, rank: Any, degree: Any) -> Request:
    given = {"rank": rank, "degree": degree}
    rank, degree = (None if n is None else whole_number(name, n, 1, MAX_DEGREE) for name, n in given.items())
    return Request(CounterpartModel, None, None, None, True, fixed=lambda box, rng: kind.start(box, rank, degree, rng))


def _trainable(problem: Problem, request: Request) -> Request:
    if request.needs_training and len(problem.inputs) > MAX_PRODUCT_INPUTS:
        raise InputError(
            f"With more than {MAX_PRODUCT_INPUTS} inputs, no model is trained. Leave out rank, degree, init and max "
            "cnots, and choose the model 'inspired' or 'counterpart'."
        )
    if request.needs_training and not problem.has_residual:
        raise InputError(NOT_TRAINED)
    # Raise now any error that training would raise after the solve. Systems are exempt, as their models are fitted to
    # the classical solution instead of being trained.
    if request.random_start and (request.fixed or len(problem.fields) == 1):
        box = problem.training_equations().box
        if request.fixed and (size := request.fixed(box, np.random.default_rng(0)).size) > MAX_TRAINED_PARAMETERS:
            raise InputError(f"degree: it asks for {size} angles, and the limit is {MAX_TRAINED_PARAMETERS}. Lower it.")
    return request
