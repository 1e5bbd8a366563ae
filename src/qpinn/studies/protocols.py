"""The paper's three training protocols, as trainers to run or to change."""

import math
import threading
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
import optax

from qpinn.arguments import checked
from qpinn.arrays import Array, Box
from qpinn.errors import choose
from qpinn.models import MODELS, CounterpartModel, InspiredModel, MLPModel, TrainableModel
from qpinn.models.couplings import Coupling
from qpinn.problems.approximation import Approximation
from qpinn.problems.base import Equations
from qpinn.studies.merton import PaperProblem
from qpinn.training.trainer import Trainer, capped_lamb

POLYNOMIAL = (
    "0.35*(x1^2 - 1/2)*(2*x2^3 - 3/2*x2) + 0.25*(2*x1^3 - 3/2*x1)*(x2/2)"
    " + 0.25*(1/2)*(x2^2 - 1/2) + 0.15*(x1/2)*(2*x2^3 - 3/2*x2)"
)
_OUTPUT_SCALE = 5.0


@checked()
def paper_trainer(experiment: str, model: str = "qpinn") -> Trainer:
    """Return a `Trainer` with the problem, random start, optimiser and settings of one of the paper's experiments.

    Call its `run` method to repeat the experiment, or first change a setting with `dataclasses.replace`.

    Args:
        experiment: 'fixed-volatility' is Merton's HJB equation in wealth and time. 'volatility-input' is the same with
            the volatility as a third input. 'polynomial' fits the paper's polynomial in two variables.
        model: 'qpinn', 'inspired', 'counterpart' or 'mlp'. The 'polynomial' experiment always trains 'inspired'.

    Raises:
        InputError: If the experiment or the model is not one of these.
    """
    choose("experiment", experiment, ("fixed-volatility", "volatility-input", "polynomial"))
    choose("model", model, MODELS)
    if experiment == "polynomial":
        problem = _UniformlySampled(formula=POLYNOMIAL)
        return Trainer(problem, _polynomial_start, optimizer=optax.adam(0.1), epochs=2500, points=2000, keep_best=True)
    varying = experiment == "volatility-input"
    frozen = {"weights": math.inf} if model in ("qpinn", "inspired") else {}
    return Trainer(
        PaperProblem(volatility_input=varying),
        partial(_hjb_start, model, varying),
        optimizer=capped_lamb(lambda epoch: 5e-3 * 0.995**epoch),
        epochs=2000,
        starts=8,
        screening_epochs=70,
        points=50,
        loss_weights={"wealth": 5},
        frozen=frozen | ({"coupling_*": 500} if model == "qpinn" and varying else {}),
    )


_trainers = cache(paper_trainer)
_building = threading.Lock()


def shared_trainer(experiment: str, model: str) -> Trainer:
    """Return a cached `paper_trainer`, so that the runs in one process compile their code only once."""
    with _building:
        return _trainers(experiment, model)


def _phases(rank: int, degrees: tuple[int, ...], deviation: float, rng: np.random.Generator) -> dict[str, Array]:
    return {
        f"{chain}_{axis}": rng.normal(0, deviation, (rank, degree + extra))
        for axis, degree in enumerate(degrees)
        for extra, chain in enumerate(("short", "long"))
    }


def _hjb_start(name: str, varying: bool, rng: np.random.Generator) -> TrainableModel:
    """Return the paper's random start for a model. Its inputs are x, t and, if `varying`, sigma, with no rescaling."""
    box, rank = Box.unit(2 + varying), 1 + varying
    model: TrainableModel
    if name == "mlp":
        parameters = {}
        for layer, (inputs, outputs) in enumerate(pairwise([len(box), *[10] * 5, 1])):
            parameters[f"matrix_{layer}"] = rng.uniform(-1, 1, (outputs, inputs)) / math.sqrt(inputs)
            parameters[f"bias_{layer}"] = rng.uniform(-1, 1, outputs) / math.sqrt(inputs)
        model = MLPModel(box=box, parameters=parameters)
    elif name == "counterpart":
        factors = (
            [rng.normal(0, 0.1, (2, n + 1)) for n in (4, 2, 6)] if varying else list(rng.uniform(0, 0.1, (2, 1, 3)))
        )
        parameters = {f"factor_{axis}": factor for axis, factor in enumerate(factors)}
        model = CounterpartModel(box=box, parameters=parameters, basis="monomial", scale=1 / rank)
    else:
        parameters = _phases(rank, (2, 1, 3) if varying else (1, 1), 2 * math.pi, rng) | {
            "weights": np.full(rank, 1 / rank)
        }
        # Draw this angle for both circuit models, so that with one seed their starts have the same phases.
        angle = rng.normal(0, 0.05, 1)
        model = MODELS[name](box=box, parameters=parameters)
        if varying:
            model = model.coupled(Coupling((of_t, of_sigma)) for of_t in (2, 3) for of_sigma in (4, 5))
        elif model.has_layer:
            model = model.coupled([Coupling((1, 2))]).with_parameters({"coupling_0": angle})
    return replace(model, scale=_OUTPUT_SCALE * model.scale, shift=float(varying))


def _polynomial_start(rng: np.random.Generator) -> TrainableModel:
    weights = rng.uniform(0.1, 1.1, 4)
    return InspiredModel(
        box=Box.unit(2),
        parameters=_phases(4, (3, 3), 0.9 * math.pi, rng) | {"weights": weights / weights.sum()},
        normalised=True,
    )


class _UniformlySampled(Approximation):
    def equations(self) -> Equations:
        return self.equations_on(lambda count, rng: rng.uniform(-1, 1, (count, 2)))
