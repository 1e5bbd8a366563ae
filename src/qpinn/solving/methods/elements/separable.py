"""A preconditioner on tensor-product splines, by the fast diagonalisation of Lynch, Rice and Thomas (1964).

It exactly solves the nearest problem that is a sum of operators along single axes. To get that problem it averages each
coefficient over the other axes, and drops mixed derivatives and the coupling between unknowns. It costs a few dense
matrix products along each axis, whereas sparse factors in three variables would not fit in memory.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from qpinn.arrays import Array, along
from qpinn.solving.methods.elements.factors import Solver
from qpinn.solving.methods.elements.system import Block, Rows, System

# The largest condition number, roughly, of an axis's eigenvectors. The product of three still leaves a few digits.
_MOST_CONDITION = 1e4


def separable_solver(system: System, slopes: Sequence[Array], shifts: Array) -> Solver:
    """A solver for right-hand sides (size, shifts). In each column, a time derivative is replaced by multiplication by
    that column's shift.

    `slopes` holds an array (orders, rows) for each of the system's parts. Raises `LinAlgError` if the separable problem
    is singular or cannot be formed.
    """
    by_part = dict(zip(system.parts, slopes, strict=True))
    blocks = [_Separable(block, unknown, by_part, shifts) for unknown, block in enumerate(system.blocks)]
    return lambda target: np.concatenate([block.solve(target) for block in blocks])


def _terms(rows: Rows, unknown: int, axis: int | None) -> list[int]:
    """The indices of the unknown's derivatives that involve no axis in space other than `axis`."""
    others = np.delete(rows.in_space, [] if axis is None else axis, axis=1)
    return np.flatnonzero(np.equal(rows.relation.unknowns, unknown) & ~others.any(axis=1)).tolist()


class _Separable:
    """The separable problem of one unknown.

    Along each axis, the variables are the values at the equation's sites, followed by one "measure" for each condition:
    the linear combination of derivatives that the condition prescribes. The rows of the conditions give the measures
    directly.
    """

    def __init__(self, block: Block, unknown: int, slopes: dict[Rows, Array], shifts: Array) -> None:
        self._block, self._unknown, self._slopes, self._shifts = block, unknown, slopes, shifts
        equation, axes = block.equation, range(len(block.conditions))
        self._inner = tuple(slice(size) for size in equation.shape)
        self._scales: dict[Rows, Array] = {}
        self._to_measures, self._from_measures = [], []
        for axis in axes:
            measures = np.vstack(
                [equation.dense(axis, 0), *(self._measure(axis, own) for own in block.conditions[axis])]
            )
            self._from_measures.append(np.linalg.inv(measures))
            self._to_measures.append(measures @ np.linalg.inv(block.at_sites[axis]) if axis else measures)
        own, values = slopes[equation], _terms(equation, unknown, None)
        self._scale = self._strength(values)
        means = (own[values] / self._scale).mean(axis=1)
        total = (means @ shifts ** equation.in_time[values, None]).reshape(-1, *[1] * len(axes))
        self._sides, self._vectors, self._inverses = list[Array](), list[Array](), list[Array]()
        for axis in axes:
            total = total + self._diagonalise(axis).reshape(-1, *[1] * (len(axes) - axis - 1))
        self._inverse = np.moveaxis(1 / total, 0, -1)
        if not np.isfinite(self._inverse).all():
            raise np.linalg.LinAlgError

    def _with_time(self, rows: Rows) -> Array:
        """The slopes of these rows, with each time derivative replaced by a real shift of typical size."""
        typical = np.abs(self._shifts).mean() * np.sign(self._shifts[0].real)
        return np.asarray(self._slopes[rows] * typical ** rows.in_time[:, None])

    def _strength(self, values: list[int]) -> Array:
        """The divisor of each row of the equation: the slope of its time derivative, or else of its highest
        derivative."""
        rows, own = self._block.equation, self._slopes[self._block.equation]
        in_time = [k for k in values if rows.in_time[k]]
        candidates = in_time or np.flatnonzero(np.equal(rows.relation.unknowns, self._unknown)).tolist()
        found = own[max(candidates, key=lambda k: sum(rows.relation.orders[k]))]
        return np.asarray(np.where(found == 0, np.abs(own).max(axis=0) + 1e-300, found))

    def _measure(self, axis: int, parts: Sequence[Rows]) -> Array:
        """The row that maps coefficients along an axis to one condition's measure. A condition on an interface has two
        `parts`, one for each side."""
        terms = _terms(first := parts[0], self._unknown, axis)
        if not terms:
            raise np.linalg.LinAlgError
        sizes = np.abs(self._with_time(first)[terms]).mean(axis=1)
        main = terms[np.argmax(sizes * [np.abs(first.dense(axis, first.in_space[k, axis])).max() for k in terms])]
        self._scales[first] = self._slopes[first][main, :, None] * self._shifts ** first.in_time[main]
        shares = ((self._with_time(each) / self._with_time(first)[main]).mean(axis=1) for each in parts)
        rows = zip(parts, shares, strict=True)
        return np.sum([own[k] * each.dense(axis, each.in_space[k, axis]) for each, own in rows for k in terms], axis=0)

    def _diagonalise(self, axis: int) -> Array:
        """Diagonalise the operator along an axis, and return its eigenvalues. If drift makes the eigenvectors nearly
        parallel, the drift is scaled down until they are well conditioned."""
        rows, parts = self._block.equation, np.zeros((2, *self._block.equation.dense(axis, 0).shape))
        scaled = (self._with_time(rows) / self._scale).reshape(-1, *rows.shape)
        for k in _terms(rows, self._unknown, axis):
            if order := rows.in_space[k, axis]:
                mean = np.moveaxis(scaled[k], axis, 0).reshape(rows.shape[axis], -1).mean(axis=1)
                parts[order % 2] += mean[:, None] * rows.dense(axis, order)
        for share in (*0.5 ** np.arange(6), 0):
            inner, sides = np.hsplit((parts[0] + share * parts[1]) @ self._from_measures[axis], [rows.shape[axis]])
            values, vectors = np.linalg.eig(inner)
            inverse = np.linalg.inv(vectors)
            if np.abs(inverse).max() < _MOST_CONDITION:
                break
        self._sides.append(sides)
        self._vectors.append(vectors)
        self._inverses.append(inverse)
        return np.asarray(values)

    def solve(self, target: Array) -> Array:
        block, inner, columns = self._block, self._inner, target.shape[1]
        found = np.zeros((*map(len, self._from_measures), columns), target.dtype)
        values = (target[block.equation.rows] / self._scale[:, None]).reshape(*block.equation.shape, columns)
        for axis, conditions in enumerate(block.conditions):
            for place, (rows, *_) in enumerate(conditions, inner[axis].stop):
                face = (target[rows.rows] / self._scales[rows]).reshape(*rows.shape, columns)
                for later in range(axis + 1, len(inner)):
                    face = along(self._to_measures[later], face, later)
                found[*inner[:axis], place : place + 1] = face
            if conditions:
                sides = found[*inner[:axis], inner[axis].stop :, *inner[axis + 1 :]]
                values = values - along(self._sides[axis], sides, axis)
        values = _along_all(self._vectors, _along_all(self._inverses, values) * self._inverse)
        found[inner] = values if np.iscomplexobj(found) else values.real
        return _along_all(self._from_measures, found).reshape(math.prod(found.shape[:-1]), columns)


def _along_all(matrices: Sequence[Array], tensor: Array) -> Array:
    return reduce(lambda found, axis: along(matrices[axis], found, axis), range(len(matrices)), tensor)
