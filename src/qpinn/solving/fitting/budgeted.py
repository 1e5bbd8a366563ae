"""Find the most accurate circuit within a budget of CNOTs, by successive halving.

Circuits of many shapes are fitted briefly to the solved answers, and then ever fewer of them for ever longer. Their
phases are perturbed to make the factors complex, since with real factors the gradient in an entangling layer's angles
is zero. The layer is then trained together with the phases.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.models import CounterpartModel, InspiredModel, Shape
from qpinn.models.base import circuit_margins
from qpinn.models.couplings import Coupling
from qpinn.polynomials.tensor import TensorPolynomial
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.fitting.compression import compress
from qpinn.solving.fitting.fit import Fit, WarmStart, assess
from qpinn.solving.fitting.levenberg import Descent, NormalEquations, Schedule
from qpinn.solving.fitting.matching import Answers, Match
from qpinn.solving.request import Request
from qpinn.solving.shapes import Design, compact_cnots, designs, possible_couplings, varied

_TRAIN = Schedule(steps=12, damping=1e-2, patience=15, gain=0.03, scale_floor=1e-2)
# The number of candidates at first; and for each later round, how many are kept and how many steps they get.
_CANDIDATES, _ROUNDS = 24, ((10, 40), (4, 100), (2, 150))
# The rounds of Lawson's method, each of which gives more weight to the largest errors.
_LAWSON_ROUNDS = 5
_KICK = 0.1
# Numbers of parameters: the most with which a circuit gets all of its steps, and the most with which it is trained.
_SMALL, _LARGEST = 120, 1500


class _Candidate(NamedTuple):
    loss: float
    design: Design
    model: InspiredModel


class BudgetFitter:
    def __init__(self, search: Search, start: WarmStart, request: Request) -> None:
        assert request.max_cnots is not None
        self._search, self._start, self._request, self._budget = search, start, request, request.max_cnots
        self._box, self._polynomial = start.fit.equations.box, compress(search, start.fit, start.error / 4)
        self._answers = Answers.of(search.problem, start.fit.model, search.rng)
        self._couplings = possible_couplings(len(self._box)) if request.model.has_layer else []
        self._couplings = self._couplings if request.couplings is None else request.couplings

    def run(self) -> tuple[Fit[Any], float]:
        """Return the best circuit, and its distance from the start's answers."""
        search, polynomial = self._search, self._polynomial
        if compact_cnots(Shape(polynomial.rank, tuple(max(d, 1) for d in polynomial.degrees))) <= self._budget:
            return self._best([self._typed(InspiredModel.computing(self._box, polynomial))])
        options = list(designs(self._budget, self._tails(), polynomial.rank, len(self._couplings)))
        # Keep the untrained circuits too: a large one may still be the best, and they exist even if time runs out.
        kept = [self._typed(InspiredModel.computing(self._box, self._cut(shape))) for shape in dict(options)]
        options = [each for each in options if _size(each.shape) <= _LARGEST][-_CANDIDATES // 2 :]
        found = [self._begin(design, is_warm=True) for design in options if search.budget.has_time()]
        while found and len(found) < _CANDIDATES and search.budget.has_time():
            # More starts go to the designs that have done best.
            ranked = list(dict.fromkeys(each.design for each in sorted(found, key=lambda each: each.loss)))
            design = ranked[len(found) % min(4, len(ranked))]
            design = varied(design, search.rng) if search.rng.random() < 0.5 else design
            found.append(self._begin(design, is_warm=len(found) % 3 == 0))
        for count, steps in _ROUNDS:
            found = [
                self._train(each.design, each.model, steps) for each in sorted(found, key=lambda c: c.loss)[:count]
            ]
            self._note(found)
        return self._best([*kept, *(model for each in found for model in self._levelled(each.model))])

    def _typed(self, model: Any) -> InspiredModel:
        """The same circuit as an instance of the requested class, with no entangling layer yet."""
        return self._request.model(box=model.box, parameters=model.parameters)  # type: ignore[return-value]

    def _cut(self, shape: Shape) -> TensorPolynomial:
        return self._polynomial.leading(shape.rank).with_degrees(shape.degrees)

    def _tails(self) -> list[Array]:
        polynomial, answers, tails = self._polynomial, self._answers.first(256), []
        for axis, most in enumerate(polynomial.degrees):
            lower = ([*polynomial.degrees[:axis], d, *polynomial.degrees[axis + 1 :]] for d in range(most + 1))
            cuts = [polynomial.with_degrees(each).with_degrees(polynomial.degrees) for each in lower]
            models = [CounterpartModel.computing(self._box, each) for each in cuts]
            match = Match(answers, models[0])
            errors = [np.linalg.norm(match.residual(model)) for model in models]
            # Allow two extra degrees, with which the phases can make up for what a lower rank leaves out.
            tails.append(np.append(np.maximum.accumulate(errors[::-1])[::-1], [0, 0]))
        return tails

    def _match(self, model: Any, rows_a_parameter: int = 4) -> Match:
        return Match(self._answers.first(rows_a_parameter * (model.size + 25)), model)

    def _descend(self, model: Any, match: Match, steps: int) -> Any:
        steps = max(round(steps * min(_SMALL / model.size, 1) ** 2), 2)
        return Descent(model, match, replace(_TRAIN, steps=steps)).run(self._search.budget.has_time).model

    def _train(self, design: Design, model: InspiredModel, steps: int) -> _Candidate:
        model = self._descend(model, match := self._match(model), steps)
        return _Candidate(float(np.nan_to_num(np.linalg.norm(match.residual(model)), nan=np.inf)), design, model)

    def _begin(self, design: Design, *, is_warm: bool) -> _Candidate:
        rng, shape = self._search.rng, design.shape
        if is_warm:
            products = CounterpartModel.computing(self._box, self._cut(shape))
            products = products.grown(shape, rng, 1e-3 * self._answers.size)
            products = self._descend(products, self._match(products), _TRAIN.steps)
            model = self._typed(InspiredModel.computing(self._box, products.polynomial))
            phases = {name: group for name, group in model.parameters.items() if name != "weights"}
            model = model.with_parameters({n: g + _KICK * rng.normal(size=g.shape) for n, g in phases.items()})
        else:
            model = self._typed(InspiredModel.random(self._box.scaled(circuit_margins(shape.degrees)), shape, rng))
            model = model.with_parameters({"weights": model.weights * self._answers.size * 2.0 ** len(shape.degrees)})
        model = self._train(design, model, _TRAIN.steps).model
        if design.couplings:
            model = model.coupled(self._best_couplings(model, design.couplings))
        return self._train(design, model, _TRAIN.steps)

    def _best_couplings(self, model: InspiredModel, count: int) -> list[Coupling]:
        """Choose greedily the `count` couplings that would cut the residual most, with all parameters refitted."""
        match = self._match(model)
        jacobian = match.jacobian(model.coupled(self._couplings))
        system = NormalEquations(jacobian[: model.size], _TRAIN.scale_floor)
        if not system.factorise(1e-6):
            return self._couplings[:count]
        rows, residual = system.remainder(jacobian[model.size :]), system.remainder(match.residual(model))
        chosen: list[int] = []
        for _ in range(count):
            sizes = np.linalg.norm(rows, axis=1) + 1e-300
            gains = np.abs(rows @ residual) / sizes
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            direction = rows[chosen[-1]] / sizes[chosen[-1]]
            rows = rows - np.outer(rows @ direction, direction)
        return [self._couplings[place] for place in sorted(chosen)]

    def _levelled(self, model: InspiredModel) -> list[InspiredModel]:
        """Reduce the largest error by Lawson's iteratively reweighted least squares. Returns every iterate."""
        match, models = self._match(model, 12), [model]
        for _ in range(_LAWSON_ROUNDS):
            models.append(self._descend(models[-1], match, _TRAIN.steps))
            misses = np.abs(match.misses(models[-1]))
            match.weights = match.weights * np.sqrt(misses / (misses.mean() + 1e-300) + 0.1)
        return models

    def _gap(self, model: InspiredModel) -> float:
        """The model's largest distance from the start's answers, both at the fitted points and at the test points."""
        fitted = np.abs(Match(self._answers.first(2048), model).misses(model)).max()
        return max(self._start.fit.distance(self._search.answers(model)), float(np.nan_to_num(fitted, nan=np.inf)))

    def _note(self, found: list[_Candidate]) -> None:
        if found:
            loss, _, model = min(found, key=lambda each: each.loss)
            self._search.record("phases", model.size, loss, self._start.error + self._gap(model))

    def _best(self, models: list[InspiredModel]) -> tuple[Fit[Any], float]:
        gap, model = min(((self._gap(each), each) for each in models), key=lambda pair: pair[0])
        fit = assess(self._search, model, self._start.fit.equations)
        self._search.record("phases", model.size, fit.residual, self._start.error + gap)
        return fit, gap


def _size(shape: Shape) -> int:
    return shape.rank * (1 + sum(2 * degree + 1 for degree in shape.degrees))
