"""Train the model that the user asked for, from the warm start or from random parameters.

Either way, a candidate's error is measured against the warm start. With a random start, the warm start also supplies
the box and the degrees, but no parameter. From a warm start, a circuit is trained in its angles while that helps,
unless it is already accurate enough and has more than `MOST_POLISHED` parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qpinn.arrays import Box
from qpinn.limits import MAX_TRAINED_PARAMETERS
from qpinn.models import CounterpartModel, Shape, TrainableModel
from qpinn.models.base import circuit_margins
from qpinn.polynomials.tensor import TensorPolynomial
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.fitting.compression import compress
from qpinn.solving.fitting.fit import Fit, WarmStart, assess, train
from qpinn.solving.fitting.levenberg import Schedule
from qpinn.solving.request import Request

_POLISH = Schedule(steps=4, damping=1e-9, gain=0.1)
_TRAIN = Schedule(steps=300, damping=1e-3, patience=15, gain=0.1, scale_floor=1e-2)
_SCREEN = replace(_TRAIN, steps=20)
_RANDOM_STARTS = 4
_FIRST_DEGREE = 4
_KICK = 1e-2
_FRUITLESS_ROUNDS = 3
MOST_POLISHED = 1000
_MOST_GROWN_PARAMETERS = 1200
# The limit on one training run, in steps times parameters squared. It takes about ten seconds.
_WORK = 1e8


class Fitter:
    """Trains candidate models, and keeps the best so far in `best`."""

    best: Fit[TrainableModel]

    def __init__(self, search: Search, start: WarmStart, request: Request) -> None:
        self._search, self._start, self._request = search, start, request
        self._equations = start.fit.equations
        self._allowance = search.allowance(start.error)

    def _gap(self, fit: Fit[TrainableModel]) -> float:
        return fit.distance(self._start.fit.answers)

    def run(self) -> Fit[TrainableModel]:
        if self._request.fixed:
            return self._of_fixed_size(self._request.fixed)
        # Drop less if there is a kink: the errors of the dropped terms add up there, where the answers matter most.
        polynomial = compress(
            self._search, self._start.fit, self._allowance / (4 if self._equations.can_be_met else 16)
        )
        degrees = self._request.degrees or tuple(max(degree, 1) for degree in polynomial.degrees)
        if self._request.random_start:
            self._grow_from_random(degrees)
        else:
            self._convert(polynomial.with_degrees(degrees))
        return self.best

    def _assess(self, stage: str, model: TrainableModel) -> Fit[TrainableModel]:
        fit = assess(self._search, model, self._equations)
        self._search.record(stage, model.size, fit.residual, self._start.error + self._gap(fit))
        return fit

    def _offer(self, fit: Fit[TrainableModel]) -> None:
        """Keep `fit` if its error is smaller. Within a third of the allowance, the smaller residual wins instead."""

        def rating(fit: Fit[TrainableModel]) -> tuple[float, float]:
            return max(self._gap(fit), self._allowance / 3), fit.residual

        self.best = min(self.best, fit, key=rating)

    def _train(self, model: TrainableModel, schedule: Schedule) -> TrainableModel:
        if model.size > MAX_TRAINED_PARAMETERS:
            return model
        steps = min(schedule.steps, max(3, int(_WORK / model.size**2)))
        goal = min(self._start.fit.residual, self._allowance / 1000)
        return train(self._search, model, self._equations, replace(schedule, steps=steps, goal=goal)).model

    def _of_fixed_size(self, start: Callable[[Box, np.random.Generator], Any]) -> Fit[Any]:
        search, equations = self._search, self._equations
        screened = (self._train(start(equations.box, search.rng), _SCREEN) for _ in range(_RANDOM_STARTS))
        best = min((assess(search, model, equations) for model in screened), key=lambda fit: fit.residual)
        fit = self._assess("random start", self._train(best.model, _TRAIN))
        if fit.model.can_be_stored:
            return fit
        from qpinn.solving.fitting.stand_in import stand_in

        series = stand_in(search, fit.model, equations.box, self._gap(fit))
        return replace(fit, model=series, answers=search.answers(series))  # type: ignore[arg-type]

    def _convert(self, polynomial: TensorPolynomial) -> None:
        rank = self._request.rank or polynomial.rank
        model = CounterpartModel.computing(self._equations.box, polynomial.leading(rank))
        model = model.grown(Shape(rank, polynomial.degrees), self._search.rng, 1e-5 * self._allowance)
        self.best = self._assess("products", model)
        if self._gap(self.best) > self._allowance:
            self._offer(self._assess("products", self._train(self.best.model, _TRAIN)))
        if self._request.model.is_circuit:
            self._continue_in_phases(model.with_parameters(self.best.model.parameters).polynomial)

    def _continue_in_phases(self, polynomial: TensorPolynomial) -> None:
        circuit = self._request.computing(self._equations.box, polynomial)
        self.best = self._assess("phases", circuit)
        if self._gap(self.best) > self._allowance:
            # While all factors are real the circuit is at a saddle point, as imaginary parts enter only at second
            # order. So perturb the phases before training.
            kicks = {
                name: group + _KICK * self._search.rng.normal(size=group.shape)
                for name, group in circuit.parameters.items()
                if name != "weights"
            }
            self._offer(self._assess("phases", self._train(circuit.with_parameters(kicks), _TRAIN)))
        elif circuit.size <= MOST_POLISHED:
            self._offer(self._assess("phases", self._train(circuit, _POLISH)))

    def _random(self, box: Box, shape: Shape) -> TrainableModel:
        model = self._request.model.random(box, shape, self._search.rng).coupled(self._request.couplings)
        return self._train(model, _SCREEN)

    def _grow_from_random(self, degrees: tuple[int, ...]) -> None:
        request, search = self._request, self._search
        box = self._equations.box.scaled(circuit_margins(degrees))
        # A circuit's degrees rise in steps of two, so each starts with the parity of its final value.
        first = request.degrees or tuple(min(degree, _FIRST_DEGREE - degree % 2) for degree in degrees)
        shape = Shape(request.rank or 1, first)
        starts = [assess(search, self._random(box, shape), self._equations) for _ in range(_RANDOM_STARTS)]
        self.best = fit = min(starts, key=lambda fit: fit.residual)
        model, stalled_solves = fit.model, 0
        while True:
            residual = fit.residual
            fit = self._assess("random start", self._train(model, _TRAIN))
            self._offer(fit)
            stalled_solves = 0 if fit.residual < 0.7 * residual else stalled_solves + 1
            if (
                self._gap(self.best) <= self._allowance
                or stalled_solves == _FRUITLESS_ROUNDS
                or not search.budget.has_time()
            ):
                return
            raised = tuple(
                min(last + 2, now + 2 * (1 + now // 6)) for now, last in zip(shape.degrees, degrees, strict=True)
            )
            rank = shape.rank + 1 + (shape.rank // 4 if raised == shape.degrees else 0)
            shape = Shape(request.rank or rank, request.degrees or raised)
            model = fit.model.grown(shape, search.rng, min(fit.residual, 1.0) / 100)
            if model.size > max(_MOST_GROWN_PARAMETERS, fit.model.size):
                return
