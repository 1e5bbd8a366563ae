"""An evolving equation at its start: the initial values, and its coefficients there."""

from functools import reduce

import numpy as np

from qpinn.arrays import Array, Order, order_of
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.domain import hammersley

_NEWTON_ITERATIONS = 30


class Start:
    """Time is the input `axis`, and runs from `first` for the signed `duration`. The equation has an `order` in it."""

    def __init__(self, problem: BoundaryProblem) -> None:
        assert problem.time
        self.problem, (self.axis, side) = problem, problem.time
        ends = problem.box.low[self.axis], problem.box.high[self.axis]
        self.first, self.duration, self.order = ends[side], ends[1 - side] - ends[side], problem.orders[self.axis]
        self.ends = np.array([ends[side], ends[1 - side]])
        self._conditions = [each.relation for each in problem.on_side(self.axis, side)]

    def values(self, points: Array, guess: float = 1.0) -> Array:
        """The unknown and its lower time derivatives (points, order), by Newton's method on the initial conditions."""
        points, values = points.copy(), np.full((len(points), self.order), guess)
        points[:, self.axis] = self.first
        for _ in range(_NEWTON_ITERATIONS):
            residuals, matrix = np.empty_like(values), np.zeros((*values.shape, self.order))
            for row, relation in enumerate(self._conditions):
                counts = [order[self.axis] for order in relation.orders]
                residuals[:, row], slopes = relation(points, values.T[counts])
                matrix[:, row, counts] = slopes.T
            is_regular = np.abs(np.linalg.det(matrix)) > 0
            matrix[~is_regular], residuals[~is_regular] = np.eye(self.order), np.nan
            values -= (change := np.linalg.solve(matrix, residuals[..., None])[..., 0])
            if not (np.abs(change) > 1e-14 * np.abs(values)).any():
                return values
        return np.where(np.abs(change) > 1e-10 * np.abs(values).max(), np.nan, values)

    def _derivative(self, points: Array, order: Order) -> Array:
        """By central differences. Only a nonlinear equation's coefficients depend on it, and only roughly."""
        if order[self.axis] == self.order:
            return np.zeros(len(points))
        steps, stencil = self.problem.box.radius * 10 ** (-4 / max(sum(order), 1)) / 10, [(1.0, np.zeros(len(order)))]
        for axis in np.repeat(self.problem.space, [order[each] for each in self.problem.space]).astype(int):
            move = steps[axis] * np.eye(len(order))[axis]
            stencil = [(sign * by / (2 * steps[axis]), at + sign * move) for by, at in stencil for sign in (1, -1)]
        values = self.values(np.concatenate([points + at for _, at in stencil]))[:, order[self.axis]]
        total = np.array([by for by, _ in stencil]) @ values.reshape(len(stencil), -1)
        return total if len(stencil) == 1 else np.nan_to_num(total, posinf=0, neginf=0)

    def coefficients(self, points: Array) -> dict[Order, Array]:
        """Of the linearised equation, solved for its highest time derivative, with the whole duration as time's unit.

        They are NaN where it is not defined.
        """
        equation, inputs = self.problem.equation, points.shape[1]
        top = equation.orders.index(order_of(inputs, *[self.axis] * self.order))
        derivatives = np.array([self._derivative(points, order) for order in equation.orders])
        for _ in range(3):
            residual, slopes = equation(points, derivatives)
            derivatives[top] -= np.nan_to_num(residual / slopes[top], posinf=0, neginf=0)
        residual, slopes = equation(points, derivatives)
        for sign in (1, -1):
            # On an obstacle there is no time derivative, until a large one makes the equation take over.
            if (is_flat := slopes[top] == 0).any():
                derivatives[top] = sign * 1e6 / abs(self.duration) ** self.order
                slopes = np.where(is_flat, equation(points, derivatives)[1], slopes)
        scaled = -slopes / slopes[top] + 0 * (residual + self.values(points).sum(axis=1))
        return {
            order: scaled[place] * self.duration ** (self.order - order[self.axis])
            for place, order in enumerate(equation.orders)
        }

    def sample(self, count: int) -> Array:
        box = self.problem.box
        return box.from_unit(2 * hammersley(count, len(box), np.random.default_rng(0)) - 1)

    def is_ambiguous(self) -> bool:
        """Whether nonlinear initial conditions have a second solution that Newton's method finds."""
        points = self.sample(16)
        first, second = self.values(points), self.values(points, -1.3)
        return bool((np.abs(first - second) > 1e-6 * (1 + np.abs(first))).any())

    def is_singular(self) -> bool:
        """Whether the highest time derivative drops out on the way, or solutions branch off at the very start."""
        points, equation = self.sample(257), self.problem.equation
        points[:, self.problem.space] = points[0, self.problem.space]
        top = equation.orders.index(order_of(points.shape[1], *[self.axis] * self.order))
        first, second = (equation(points, np.full((len(equation.orders), 257), each))[1][top] for each in (0.3, 0.7))
        if np.array_equal(first, second) and first.min() < 0 < first.max():
            return True
        if not self.problem.space and self._may_leave_rest(top):
            return True
        points[:, self.axis] = self.first + self.duration * (share := 1e-9)
        polynomial = np.zeros(self.order + 1)
        for order, coefficient in self.coefficients(points[:1]).items():
            polynomial[order[self.axis]] += coefficient[0] * (order[self.axis] == sum(order))
        return bool(polynomial_roots(polynomial).real.max() * share > 0.05)

    def _may_leave_rest(self, top: int) -> bool:
        """Whether an ODE starts at rest where it is not Lipschitz, and nearby solutions leave: it may wait any time."""
        equation, points = self.problem.equation, np.full((5, 1), self.first)
        lower = np.append(self.values(points[:1])[0], 0)
        derivatives = np.outer([lower[order[0]] for order in equation.orders], np.ones(5))
        if (0,) not in equation.orders or lower[1:].any():
            return False
        own = equation.orders.index((0,))
        derivatives[own] += (1 + abs(lower[0])) * np.array([0, 1e-14, -1e-14, 1e-8, -1e-8])
        residuals, slopes = equation(points, derivatives)
        growth = -slopes[own] / slopes[top] * np.sign(self.duration) ** self.order
        return bool(abs(residuals[0]) < abs(residuals[3]) / 10 and (growth[1:3] > 30 * np.abs(growth[3:])).any())

    def is_ill_posed(self) -> bool:
        """Hadamard's test: whether ever shorter waves grow ever faster on a fair part of the box."""
        space = [axis for axis in self.problem.space if self.problem.orders[axis]]
        if not space:
            return False
        coefficients, radius = self.coefficients(self.sample(64)), self.problem.box.radius
        directions = np.vstack([np.eye(len(space)), np.random.default_rng(0).normal(size=(8, len(space)))])
        rates = []
        for waves in (1e3, 1e5):
            polynomial = np.zeros((len(directions), 64, self.order + 1), complex)
            for order, coefficient in coefficients.items():
                symbol = reduce(
                    np.multiply,
                    ((1j * waves * k / radius[a]) ** order[a] for a, k in zip(space, directions.T, strict=True)),
                )
                polynomial[..., order[self.axis]] += symbol[:, None] * np.nan_to_num(coefficient, posinf=0, neginf=0)
            roots = polynomial_roots(polynomial)
            rates.append(roots.real.max(axis=-1) - 1e-7 * np.abs(roots).max(axis=-1))
        return bool((rates[1] > 5 * np.maximum(rates[0], 1)).any(axis=0).mean() > 0.2)


def polynomial_roots(coefficients: Array) -> Array:
    """Of the polynomials with ascending coefficients along the last axis. One of a lower degree has only zeros."""
    degree = coefficients.shape[-1] - 1
    monic = np.nan_to_num(-coefficients[..., :-1] / coefficients[..., -1:], posinf=0, neginf=0)
    if degree == 1:
        return monic
    companion = np.zeros((*monic.shape, degree), monic.dtype) + np.eye(degree, k=1)
    companion[..., -1, :] = monic
    return np.linalg.eigvals(companion)
