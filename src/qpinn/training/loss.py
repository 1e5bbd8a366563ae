"""Compute each term's part of the loss and its gradient, from the models directly or from runs on a backend."""

from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array, Orders, central_slopes, namespace
from qpinn.circuits.backends import Backend
from qpinn.models.base import Parameters
from qpinn.models.measured import Measurement, require_circuit
from qpinn.problems.base import Problem, Term
from qpinn.solving.fitting.views import places_of
from qpinn.training.unknowns import Unknowns


class Batch(NamedTuple):
    """The collocation points of one term, whose loss is the sum of (weights * residual)^2.

    `points` and `tables` have an entry for each of the term's `_Reading`s.
    """

    weights: Array
    prepared: Any
    points: list[Array]
    tables: list[Any]


class _Reading(NamedTuple):
    """The derivatives that a term reads from one unknown at one set of points.

    `place` is that set's index in `places_of`: the collocation points, their periodic images, or the states after a
    jump. The matrix `mixing` maps these derivatives to their contribution to the rows that the residual takes.
    """

    unknown: str
    place: int
    orders: Orders
    mixing: Array


class TermLoss:
    def __init__(self, term: Term, fields: Sequence[str], point: Array) -> None:
        """`point` may be any point. It is used only to count the sets of points at which the term reads the models."""
        self.term, self._readings = term, list[_Reading]()
        places = [orders for _, orders in places_of(term, point[None])]
        count, others = len(term.orders), len(places) - 1
        if term.period is None:
            # The term's rows are the derivatives, followed by the values at the states after any jumps.
            mixings = np.split(np.eye(count + others), range(count, count + others), axis=1)
        else:
            mixings = [np.eye(count), -np.eye(count)]
        for place, (orders, mixing) in enumerate(zip(places, mixings, strict=True)):
            unknowns = np.array(term.unknowns or [0] * len(orders))[: len(orders)]
            for number in np.unique(unknowns):
                own = np.flatnonzero(unknowns == number)
                self._readings.append(_Reading(fields[number], place, tuple(orders[k] for k in own), mixing[:, own]))

    def batch(self, unknowns: Unknowns, points: Array, weights: Array, *, for_tracing: bool) -> Batch:
        places = places_of(self.term, points)
        at, tables = [places[each.place][0] for each in self._readings], []
        for each, own in zip(self._readings, at, strict=True):
            model = unknowns.models[each.unknown]
            table = model.tabulate(own, each.orders)
            tables.append(model.tables_for_tracing(table, each.orders) if for_tracing else table)
        return Batch(weights, self.term.prepare(points), at, tables)

    def _derivatives(self, unknowns: Unknowns, batch: Batch) -> Array:
        found = [
            (each.mixing, unknowns.models[each.unknown].derivatives(tables, each.orders))
            for each, tables in zip(self._readings, batch.tables, strict=True)
        ]
        if len(found) == 1:
            return found[0][1]
        return reduce(add, (namespace(own).asarray(mixing) @ own for mixing, own in found))

    def _linearize(self, unknowns: Unknowns, batch: Batch, derivatives: Array) -> tuple[Array, Array]:
        return self.term.linearize(self.term.with_constants(batch.prepared, unknowns.constants), derivatives)

    def value(self, unknowns: Unknowns, batch: Batch) -> Any:
        """Return the term's loss. With JAX parameters, this can be traced."""
        return ((batch.weights * self._linearize(unknowns, batch, self._derivatives(unknowns, batch))[0]) ** 2).sum()

    def with_gradient(
        self, unknowns: Unknowns, batch: Batch, groups: Collection[str], backend: Backend | None
    ) -> tuple[float, Iterator[tuple[str, Array]]]:
        """Return the term's loss, and its gradient in these groups as pairs of a group's name and a contribution. A
        group may have several contributions, which must be added."""
        derivatives, covariance = (
            (self._derivatives(unknowns, batch), None) if backend is None else self._measured(unknowns, batch, backend)
        )
        loss, slopes = self._estimate(unknowns, batch, derivatives, covariance)

        def parts() -> Iterator[tuple[str, Array]]:
            for each, points, tables in zip(self._readings, batch.points, batch.tables, strict=True):
                model, own = unknowns.models[each.unknown], each.mixing.T @ slopes
                names = {n: name for n in model.parameters if (name := unknowns.group(each.unknown, n)) in groups}
                if names and backend is None:
                    found = model.in_groups(model.jacobian(tables, each.orders, own).sum(axis=1))
                    yield from ((name, found[n]) for n, name in names.items())
                elif names and backend:
                    found = Measurement.of(require_circuit(model), points, each.orders).gradients(model, backend, names)
                    yield from ((name, (found[n] * own).sum(axis=(-2, -1))) for n, name in names.items())
            for name in unknowns.multiples.keys() & groups:
                step = 1e-5 * max(abs(unknowns.multiples[name][0]), 1e-3)
                moved = (unknowns.with_parameters({name: unknowns.multiples[name] + each}) for each in (step, -step))
                up, down = (self._estimate(each, batch, derivatives, covariance)[0] for each in moved)
                yield name, np.array([(up - down) / (2 * step)])

        return loss, parts()

    def _measured(self, unknowns: Unknowns, batch: Batch, backend: Backend) -> tuple[Array, Array | None]:
        """Return the measured derivatives and their covariance (N, rows, rows), which is None without shots."""
        derivatives: Any = 0.0
        covariance: Any = 0.0
        for each, points in zip(self._readings, batch.points, strict=True):
            model = require_circuit(unknowns.models[each.unknown], backend.layout)
            found, spread = Measurement.of(model, points, each.orders).estimate(model, backend)
            derivatives, covariance = (
                derivatives + each.mixing @ found,
                covariance + each.mixing @ spread @ each.mixing.T,
            )
        return derivatives, covariance if covariance.any() else None

    def _estimate(
        self, unknowns: Unknowns, batch: Batch, derivatives: Array, covariance: Array | None
    ) -> tuple[float, Array]:
        """Return the loss and its gradient in the derivatives, each corrected for the bias that shot noise causes.

        Let the residual have the gradient s and the Hessian H. Noise of covariance C adds tr(HC)/2 to the residual on
        average. Once that is removed, it adds s'Cs - tr(HCHC)/2 to the square. The correction is exact if the residual
        is linear, or if it is quadratic and the noise is normal.
        """
        residual, slopes = self._linearize(unknowns, batch, derivatives)
        if covariance is None:
            return float(((batch.weights * residual) ** 2).sum()), 2 * batch.weights**2 * residual * slopes
        hessian = central_slopes(lambda moved: self._linearize(unknowns, batch, moved)[1] + 0 * moved, derivatives)
        bent = np.einsum("ijn,njk->nik", hessian, covariance)
        residual, slopes = residual - np.einsum("nii->n", bent) / 2, slopes + 0 * derivatives
        variance = np.einsum("in,nij,jn->n", slopes, covariance, slopes) - np.einsum("nij,nji->n", bent, bent) / 2
        slopes = residual * slopes - np.einsum("nik,kn->in", bent, slopes)
        return float(batch.weights**2 @ (residual**2 - variance)), 2 * batch.weights**2 * slopes


def losses_and_gradient(
    terms: Sequence[TermLoss],
    batches: Sequence[Batch],
    unknowns: Unknowns,
    groups: Collection[str],
    backend: Backend | None,
) -> tuple[Array, Parameters]:
    """Each term's loss, and the gradient of their sum in these groups."""
    losses, gradient = [], {name: np.zeros_like(unknowns.parameters[name]) for name in groups}
    for term, batch in zip(terms, batches, strict=True):
        with np.errstate(all="ignore"):
            loss, parts = term.with_gradient(unknowns, batch, groups, backend)
            for name, part in parts:
                gradient[name] += part
        losses.append(loss)
    return np.array(losses), gradient


def fresh_residual(problem: Problem, unknowns: Unknowns, seed: int) -> float:
    """Return the square root of the loss at new points that training has not used. Terms that no model can bring to
    zero, such as noisy data, are left out."""
    equations, rng, total = problem.training_equations(), np.random.default_rng([seed, 1]), 0.0
    for term in (each for each in equations.terms if each.vanishes):
        points, weights = term.sample(int(2048 * min(term.share, 1)) + 16, rng)
        loss = TermLoss(term, problem.fields, equations.box.centre)
        with np.errstate(all="ignore"):
            total += loss.value(
                unknowns, loss.batch(unknowns, points, weights / np.linalg.norm(weights), for_tracing=False)
            )
    return float(np.sqrt(total)) if np.isfinite(total) else np.inf
