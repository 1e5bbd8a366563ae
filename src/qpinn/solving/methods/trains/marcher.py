"""March a tensor train in time on a domain with open sides. Nodes and samples follow the distribution of the states."""

from collections.abc import Collection
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from qpinn.arrays import Array, Box
from qpinn.polynomials.chebyshev import nodes as chebyshev_nodes
from qpinn.polynomials.train import TensorTrain
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.evolution import Evolution
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import ROUNDING_ERROR
from qpinn.solving.adaptivity.loop import History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import BACKWARD, NONE, Shortfall
from qpinn.solving.methods.trains.fibres import SAMPLES_A_BOND, Fibres, Needs
from qpinn.solving.methods.trains.levels import MOST_BOND, Sizes, Solved, TrainMethod, with_test_points
from qpinn.solving.methods.trains.paths import Paths, gauss_nodes, samples_near, starts_toward
from qpinn.solving.methods.trains.stepper import Reached, TrainStepper
from qpinn.solving.stepping.control import just_before
from qpinn.solving.stepping.stops import find_stops

# The number of paths that set the nodes and the samples; the number of starting points for the error check; and the
# number of paths from each of those.
_PATHS, _CHECKED, _EACH = 16 * MOST_BOND, 6, 128


class TrainMarcher(TrainMethod):
    """The `Method` that marches a train in time. For a portfolio, `problem` is None."""

    def __init__(self, search: Search, evolution: Evolution, problem: BoundaryProblem | None) -> None:
        peaks = problem.peaks if problem else np.insert(evolution.wanted_peaks, 0, evolution.time_ends[1], axis=1)
        self._evolution, self._time = evolution, evolution.time_input
        self._range = Box.of(*np.transpose([state.wanted for state in evolution.states]))
        first, last = evolution.time_ends
        ends = np.insert([self._range.low, self._range.high], self._time, sorted((first, last)), axis=1)
        whole = search.problem.range_box()
        self._times = whole.low[self._time], whole.high[self._time]
        if evolution.is_wanted_at_end:
            ends[:, self._time] = last
        if evolution.has_initial:
            search = with_test_points(search, np.vstack([search.test_points.points, peaks]).clip(*ends))
        super().__init__(search, Box.of(*ends), peaks)
        self._stops, self._last = find_stops(evolution), list[Reached]()
        self._paths: Paths | None = None
        self._bond_in_time, self._is_capped = 0, False
        self._targets: Array | None = None
        self.answered = {name: (time, time) for name, time in search.problem.wanted.items()}

    def fault(self) -> Shortfall:
        if self._paths and self._paths.is_backward:
            return BACKWARD
        if self._paths and (escapes := self._paths.escapes).any():
            name = self._evolution.states[int(escapes.max(axis=0).argmax())].axis.name
            advice = f"'{name}' can reach values at which the formulas are not defined; keep it away from there."
            return Shortfall(Reason.ILL_POSED, advice, float(escapes.sum()))
        return NONE

    def follows(self, axes: Collection[int]) -> bool:
        return set(axes) == {self._time} and len(self._stops) > 1

    def _about(self, time: float, points: Array) -> Array:
        """The derivatives about which the paths linearise the equation: those of the last solve, or else the initial
        values with zero derivatives."""
        evolution = self._evolution
        if self._last:
            train = min(self._last, key=lambda each: abs(each.time - time) + (each.time > time)).train
            return train(points.clip(train.box.low, train.box.high), evolution.orders)
        return np.vstack([evolution.initial(points), np.zeros((evolution.rows - 1, len(points)))])

    def _aimed_starts(self) -> Array:
        """A starting point for each of the `_targets`, chosen so that its paths end as near to that target as possible.

        The targets are the peaks of the formulas that lie within reach of the last solve's paths.
        """
        if not self._paths:
            return np.zeros((0, len(self._range)))
        positions = self._paths.positions[:, -_PATHS:].astype(float)
        if self._targets is None:
            self._targets = self._evolution.peaks(Box.of(positions.min(axis=(0, 1)), positions.max(axis=(0, 1))))
        return starts_toward(self._targets, positions[-1], positions[0]).clip(self._range.low, self._range.high)

    def solve(self, mesh: Sizes, history: History[Solved]) -> Solved:
        evolution, rng, spent = self._evolution, self.search.rng, self.work.spent
        self.work.begin(0.2)
        checked, starts = (np.delete(self.starts(count), self._time, axis=1) for count in (_CHECKED, _PATHS))
        checked = np.vstack([self._aimed_starts(), np.delete(self.peaks, self._time, axis=1), checked])
        self._paths = paths = Paths(
            evolution, np.vstack([np.repeat(checked, _EACH, axis=0), starts]), self._about, rng, self.work.spend
        )
        if paths.is_backward:
            raise ExhaustedError(Reason.ILL_POSED)
        counts, own = np.delete(mesh.nodes, self._time).tolist(), paths.positions[:, -_PATHS:].astype(float)
        # If answers are wanted at all times, one set of points must cover the box and all that the paths reach.
        steps = (rng.uniform(-0.5, 1.5, _PATHS).clip(0, 1) * (len(own) - 1)).astype(int)
        steps[:3], throughout = len(own) - 1, not evolution.is_wanted_at_end
        mixed = own[steps, np.arange(_PATHS)]

        edges = np.transpose([state.edges for state in evolution.states])

        @cache
        def fibres_at(step: int) -> Fibres:
            points = mixed if throughout else own[step]
            return Fibres(gauss_nodes(points, counts, edges), points[: mesh.samples])

        def watch(reached: float, work: float) -> None:
            self.work.spend(work)
            self.work.note(reached, fibres_at(0).size)

        unit = history.levels[-1].unit if history.levels else self._first_unit(own[0])
        # Lower the threshold by the amplification, or a small disturbance that would grow could be truncated away.
        threshold = mesh.threshold * unit / paths.amplification
        self._is_capped |= history.breakdown is not None
        stepper = TrainStepper(
            evolution,
            paths.propagator,
            lambda s: fibres_at(paths.step_at(s) * (not throughout)),
            threshold,
            watch,
            is_capped=self._is_capped,
        )
        times = _lobatto(int(mesh.nodes[self._time])) if throughout else np.ones(1)
        self._last = found = list(stepper.march(sorted({*self._stops, *times.tolist()} - {0})))
        needs = Needs(np.insert(stepper.needs.tails, self._time, 0), stepper.needs.bond)
        if throughout:
            trains = {each.time: each.train for each in found}
            train = self._in_time(times, [trains[each] for each in times], mixed, mesh.threshold * unit, needs)
        else:
            train = found[-1].train.with_axis(self._time, self._times, np.ones(1))
        rounding = ROUNDING_ERROR * paths.amplification * float(np.abs(found[0].train.values(own[0])).max())
        level = self.level(train, needs, history, paths=self._defects(stepper, found, paths), rounding=rounding)
        level.work = self.work.spent - spent
        return level

    def _first_unit(self, points: Array) -> float:
        return self.search.problem.error_unit(np.nan_to_num(self._evolution.initial(points), posinf=0, neginf=0))

    def _in_time(
        self, times: Array, trains: list[TensorTrain], points: Array, threshold: float, needs: Needs
    ) -> TensorTrain:
        """One train that interpolates these trains in time. Without initial values the model is F/s, so s = 0 is
        skipped."""
        evolution, skipped = self._evolution, int(not self._evolution.has_initial)
        ends, places = sorted(evolution.time_ends), np.interp(times, (0, 1), evolution.time_ends)[skipped:]
        lagrange = np.linalg.inv(chebvander((2 * places - sum(ends)) / np.ptp(ends), len(places) - 1))
        terms = [
            train.with_axis(self._time, (ends[0], ends[1]), coefficients / (time if skipped else 1))
            for time, train, coefficients in zip(times[skipped:], trains[skipped:], lagrange.T, strict=True)
        ]
        box, count = terms[0].box, SAMPLES_A_BOND * min(max(3 * needs.bond, self._bond_in_time) + 4, 2 * MOST_BOND)
        samples = np.insert(points[:count], self._time, np.resize(places, count), axis=1)
        lines = [
            box.centre[k] + box.radius[k] * chebyshev_nodes(degree + 1) for k, degree in enumerate(terms[0].degrees)
        ]
        fibres, own = Fibres(lines, samples), Needs(np.zeros(len(box)))
        self.work.spend(len(terms) * fibres.work)
        train = fibres.cross(sum(map(fibres.values, terms), np.zeros(())), threshold, own)
        needs.tails[self._time], self._bond_in_time = own.tails[self._time], own.bond
        return train

    def _defects(self, stepper: TrainStepper, found: list[Reached], paths: Paths) -> float:
        """Estimate the error by the Feynman-Kac formula: at a starting point, it is the mean over paths from there of
        the accumulated errors of all the crosses.

        These paths supplied no samples, and do not lie on the nodes. Most of a cross's error oscillates, so only the
        part of the mean beyond three standard errors counts.
        """
        total, times = np.zeros(paths.positions.shape[1] - _PATHS), [each.time for each in found]
        spans = np.diff([0, *(sum(pair) / 2 for pair in pairwise(times)), 1])
        for (time, train, terms, remainder), span in zip(found, spans, strict=True):
            points = paths.positions[paths.step_at(time), : len(total)].astype(float)
            meant = (
                sum(weight * each.values(points) for weight, each in terms)
                if terms
                else self._evolution.initial(points)
            )
            missed = stepper.remainder(abs(just_before(time, 1)), train, points) - remainder.values(points)
            total += np.exp(paths.propagator.growth * (1 - time)) * (meant - train.values(points) + span * missed)
        sensitivity = self._evolution.sensitivity(self._evolution.prepare(np.ones(len(points)), points))
        pairs = (sensitivity * total).reshape(-1, _EACH // 2, 2).mean(axis=2)
        return max(_clear_of_noise(pairs), np.max(sensitivity) * self._defect_at_peaks(found[0].train, paths))

    def _defect_at_peaks(self, train: TensorTrain, paths: Paths) -> float:
        """The same mean for the error in the initial values, by importance sampling, as few paths may meet a high
        peak."""
        found = 0.0
        targets = () if self._targets is None else self._targets
        for target, ends in zip(targets, paths.positions[0].reshape(-1, _EACH, len(self._range)), strict=False):
            for points, weights in samples_near(target, ends.astype(float), 2 * _EACH, self.search.rng):
                self.work.spend(points.size)
                defects = np.nan_to_num(self._evolution.initial(points) - train.values(points), posinf=0, neginf=0)
                found = max(found, _clear_of_noise((weights * defects)[None]))
        return found * float(np.exp(paths.propagator.growth))


def _clear_of_noise(samples: Array) -> float:
    """The largest over the rows of the absolute mean less three standard errors, and at least zero."""
    return float((np.abs(samples.mean(axis=1)) - 3 * samples.std(axis=1) / samples.shape[1] ** 0.5).clip(0).max())


def _lobatto(count: int) -> Array:
    return np.asarray(np.sin(np.linspace(0, np.pi / 2, count)) ** 2)
