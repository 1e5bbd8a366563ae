"""Shared by the comparisons of models: the largest random start that fits a budget, and a common optimiser."""

from collections.abc import Callable, Sequence
from itertools import count, takewhile

import numpy as np

from qpinn.arrays import Box
from qpinn.models import MODELS, MLPModel, Shape
from qpinn.models.base import Model
from qpinn.models.couplings import Coupling
from qpinn.models.kinds import RIVALS
from qpinn.problems.base import Equations
from qpinn.solving.fitting.collocation import Collocation
from qpinn.solving.fitting.levenberg import Descent, Schedule

WARM_UP = Schedule(steps=30, damping=1e-2, patience=10, gain=0.1, scale_floor=1e-2)
TRAIN = Schedule(steps=150, damping=1e-3, patience=25, gain=0.02, scale_floor=1e-2)


def largest(
    name: str, structure: int, shares: Sequence[float], domain: Box, seed: int, fits: Callable[[Model], bool]
) -> Model | None:
    """Return the largest randomly initialised model of this kind that `fits` accepts, or None.

    `structure` is the rank, a network's depth, or a rival's qubits for each input. A sum of products divides its
    degrees among the inputs in proportion to `shares`.
    """
    box = domain.scaled(np.array(1.05))

    def build(steps: int) -> Model:
        rng = np.random.default_rng([seed, structure])
        if name in RIVALS:
            return RIVALS[name].start(domain, structure, 1 + steps, rng)
        if name == "mlp":
            return MLPModel.with_layers(box, [1 + (steps + layer) // structure for layer in range(structure)], rng)
        degrees = np.ones(len(shares), int)
        for _ in range(steps):
            degrees[np.argmin((degrees + 0.5) / shares)] += 1
        model = MODELS[name].random(box, Shape(structure, tuple(degrees.tolist())), rng)
        # Couple all four pairs of qubits between the last two registers, as in the paper's second experiment.
        last = 2 * len(box) - 4
        return model.coupled(Coupling((last + a, last + 2 + b)) for a in (0, 1) for b in (0, 1) if last >= 0)

    return [None, *takewhile(fits, map(build, count()))][-1]


def descend(model: Model, equations: Equations, schedule: Schedule, seed: int, points: int) -> tuple[float, Model]:
    """Train by Levenberg-Marquardt, and return the loss and the model. The seed fixes the collocation points."""
    collocation = Collocation(equations, model, np.random.default_rng(seed), count=points)
    model = Descent(model, collocation, schedule).run().model
    return float(np.sum(collocation.residual(model) ** 2)), model
