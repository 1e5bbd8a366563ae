"""Time steps of a tensor train, by Lawson's integrating factor method with the Dormand-Prince Runge-Kutta pair.

The propagator's part of the equation is solved exactly, so it does not limit the steps. The rest, the remainder, is
evaluated on fibres and made a train by cross approximation. Along the paths the remainder changes slowly, even where
the solution at a fixed point changes fast.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.train import TensorTrain
from qpinn.problems.evolution import Evolution
from qpinn.solving.adaptivity.loop import BreakdownError
from qpinn.solving.methods.trains.fibres import Fibres, Needs
from qpinn.solving.methods.trains.propagator import Propagator
from qpinn.solving.stepping.control import NEAR_A_DATE, StepSizeController, just_before

_TIMES = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# The shortest step, as a share of the time since the last stop. With shorter ones the march would run out of work.
_SHORTEST = 2e-3
# The cap on a first derivative, as a multiple of its largest size at the samples.
_STEEPEST = 2


class Reached(NamedTuple):
    """The solution `train` at a `time`, and its `remainder`. The train is the cross approximation of the sum of the
    weighted `terms`."""

    time: float
    train: TensorTrain
    terms: list[tuple[float, TensorTrain]]
    remainder: TensorTrain


class TrainStepper:
    """Marches a train in time. `fibres` gives the fibres to use at a time. Dropped singular values and the error of a
    step may each be as large as `tolerance`.

    `watch` is called with the time reached and the work about to be done, and may raise to stop.

    A polynomial oscillates at its outer nodes, where a term in its squared gradient can blow up. Few paths go there, so
    with `is_capped` the first derivatives are clipped.
    """

    def __init__(
        self,
        evolution: Evolution,
        propagator: Propagator,
        fibres: Callable[[float], Fibres],
        tolerance: float,
        watch: Callable[[float, float], None],
        *,
        is_capped: bool,
    ) -> None:
        self._evolution, self._propagator, self._fibres = evolution, propagator, fibres
        self._tolerance, self._watch, self.needs = tolerance, watch, Needs(np.zeros(len(evolution.states)))
        self._is_capped = is_capped

    def remainder(self, time: float, train: TensorTrain, points: Array) -> Array:
        """The equation's dF/ds less the propagator's part, at any points."""
        rate = self._rate(time, points, train(points, self._evolution.orders))
        return np.asarray(rate - self._propagator(train).values(points))

    def _rate(self, time: float, points: Array, derivatives: Array) -> Array:
        self._watch(time, derivatives.size)
        return self._evolution.rate_alone(self._evolution.prepare(np.full(len(points), time), points), derivatives)

    def _remainder(self, time: float, train: TensorTrain) -> TensorTrain:
        fibres, orders = self._fibres(time), self._evolution.orders
        cap = None
        if self._is_capped:
            steepest = np.abs(train(fibres.samples, orders)).max(axis=1)
            cap = np.where(np.sum(orders, axis=1) == 1, _STEEPEST * steepest, np.inf)[:, None]
        rate = fibres.evaluate(
            lambda at, own: self._rate(time, at, own if cap is None else own.clip(-cap, cap)), train, orders
        )
        return fibres.cross(rate - fibres.values(self._propagator(train)), self._tolerance, self.needs)

    def march(self, stops: list[float]) -> Iterator[Reached]:
        """Yield the solution at s = 0 and after each step. A step ends at each of the `stops`. Raises `BreakdownError`
        if the march cannot reach the end."""
        evolution, fibres, controller = self._evolution, self._fibres(0), StepSizeController(1.0, stops, 5)
        try:
            train = fibres.cross(fibres.evaluate(lambda at, _: evolution.initial(at)), self._tolerance, self.needs)
            reached = Reached(0.0, train, [], self._remainder(NEAR_A_DATE, train))
        except FloatingPointError:
            raise BreakdownError from None
        yield reached
        since = 0.0
        while controller.is_running:
            since = controller.now if controller.is_at_stop else since
            needs, length = Needs(self.needs.tails.copy(), self.needs.bond), controller.propose()
            if length < _SHORTEST * (controller.now - since):
                break
            try:
                following, error = self._step(reached, length)
            except FloatingPointError:
                controller.fail()
            else:
                if controller.accept(error, self._tolerance):
                    yield (reached := following._replace(time=controller.now))
                    if reached.time in evolution.dates:
                        reached = reached._replace(remainder=self._remainder(reached.time + NEAR_A_DATE, reached.train))
                    continue
            # The bonds and tails of a rejected step say nothing about the solution, so restore the earlier ones.
            self.needs = needs
        if controller.now < 1:
            raise BreakdownError(controller.now)

    def _step(self, start: Reached, length: float) -> tuple[Reached, float]:
        remainders, advanced = [start.remainder], self._propagator.advanced
        for share, weights in zip(_TIMES[1:], _WEIGHTS, strict=True):
            time = start.time + length * share
            fibres, terms = self._fibres(time), [(1.0, advanced(start.train, length * share))]
            terms += [
                (length * weight, advanced(each, length * (share - then)))
                for weight, each, then in zip(weights, remainders, _TIMES, strict=False)
            ]
            self._watch(time, 2 * len(terms) * fibres.work)
            values = np.array([fibres.values(each) for _, each in terms])
            train = fibres.cross(np.array([weight for weight, _ in terms]) @ values, self._tolerance, self.needs)
            remainders.append(self._remainder(just_before(time, length), train))
        error = length * (_ERRORS[:-1] @ values[1:] + _ERRORS[-1] * fibres.values(remainders[-1]))
        return Reached(time, train, terms, remainders[-1]), float(np.sqrt(np.mean(fibres.at_cuts(error) ** 2)))
