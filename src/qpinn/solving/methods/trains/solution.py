"""Refine a tensor train method to its goal, and turn the best train into a field."""

import math

import numpy as np

from qpinn.models.compressed import TrainCounterpart
from qpinn.solution.diagnostics import Reason
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.loop import adapt
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.fitting.fit import WarmStart
from qpinn.solving.found import Found
from qpinn.solving.methods.trains.levels import Solved, TrainMethod
from qpinn.solving.pieces.conversion import MOST_REGISTERS, convert
from qpinn.solving.pieces.terms import Terms
from qpinn.solving.request import Request

# The most Chebyshev terms of a train for which a sum of a few products is tried.
_MOST_TERMS = 3000


def on_a_train(search: Search, method: TrainMethod) -> Found:
    history = adapt(method, search)
    fault, shortfall = method.fault(), method.shortfall(history)
    if not (level := history.best) or shortfall.reason is Reason.BLOW_UP:
        return Found.nothing(search, fault if fault.error else shortfall)
    return Found(method.search, [OnTrain(method.search, level, shortfall)], fault=fault, answered=method.answered)


class OnTrain:
    """A `Discretised` whose solution is a tensor train."""

    can_be_polished = False

    def __init__(self, search: Search, level: Solved, shortfall: Shortfall) -> None:
        self._search, self._train, self._unit, self.shortfall = search, level.train, level.unit, shortfall
        self.answers, self.error, self.residual = level.answers, level.error, level.residual

    def field(self, request: Request) -> tuple[Field, float]:
        """The field and the error that it adds. In few inputs it is a sum of a few products, if that is accurate.
        Otherwise it is the train itself, which is compressed later."""
        search, train = self._search, self._train
        allowance, whole = search.allowance(min(self.error, 1)), Field((Piece(train.box, TrainCounterpart.of(train)),))
        box = search.problem.range_box()
        if len(box) > MOST_REGISTERS or search.problem.is_simulated:
            return whole, 0.0
        if not (found := train.on(box).largest_terms(budget := self._unit * allowance / 1000, _MOST_TERMS)):
            return whole, 0.0
        terms = Terms([np.eye(max(degree, 1) + 1) for degree in np.max(found[0], axis=0)], *found, budget)
        field = Field((Piece(box, convert(request, box, terms)),))
        gap = distance(search.answers(field), self.answers) / self._unit
        search.record("pieces", field.size, math.nan, self.error + gap)
        return (field, gap) if gap < allowance / 2 and field.largest.format == "cp" else (whole, 0.0)

    def warm_start(self) -> WarmStart:
        raise AssertionError("A search that `wants_products` takes no train.")
