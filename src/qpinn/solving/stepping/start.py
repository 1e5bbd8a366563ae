"""An evolving problem at its initial time: its initial values, linearised coefficients and tests of well-posedness."""

from dataclasses import replace
from functools import reduce

import numpy as np

from qpinn.arrays import Array, Order, order_of
from qpinn.problems.boundary import BoundaryProblem, Relation, best_pairing, signature
from qpinn.problems.domain import hammersley

_NEWTON_ITERATIONS = 30


class Start:
    """The initial state of a problem, as seen by the equation of one `unknown`.

    Time is the input numbered `axis`, and runs from `first` for the signed `duration`. The unknown's `equation` has
    this `order` in time. In a system, equation k must belong to unknown k (see `in_order`).
    """

    def __init__(self, problem: BoundaryProblem, unknown: int = 0) -> None:
        assert problem.time
        self.problem, (self.axis, side), self.unknown = problem, problem.time, unknown
        self.equation, self.orders = problem.equations[unknown], problem.own_orders[:, self.axis].tolist()
        ends = problem.box.low[self.axis], problem.box.high[self.axis]
        self.first, self.duration, self.order = ends[side], ends[1 - side] - ends[side], self.orders[unknown]
        self.ends = np.array([ends[side], ends[1 - side]])
        self._conditions = [each.relation for each in problem.on_side(self.axis, side)]
        self.given = {k for each in self._conditions for k in each.unknowns if not self.orders[k]}
        """The unknowns that need no initial condition, but have one."""
        is_algebraic = [
            not order and not np.any(each.orders) for order, each in zip(self.orders, problem.equations, strict=True)
        ]
        solved = {k for k, algebraic in enumerate(is_algebraic) if algebraic} - self.given
        self._conditions += [problem.equations[k] for k in sorted(solved)]
        counts = [max(order, k in self.given | solved) for k, order in enumerate(self.orders)]
        self._slots = [(k, each) for k, count in enumerate(counts) for each in range(count)]

    def time(self, shares: Array) -> Array:
        return self.first + self.duration * shares

    @property
    def is_determined(self) -> bool:
        """Whether there is one condition for each initial value."""
        used = {slot for each in self._conditions for slot in self._slots_in(each)}
        return len(self._conditions) == len(self._slots) and used == set(self._slots)

    def _slots_in(self, relation: Relation) -> list[tuple[int, int]]:
        return [(unknown, order[self.axis]) for unknown, order in zip(relation.unknowns, relation.orders, strict=True)]

    def values(self, points: Array, guess: float = 1.0) -> Array:
        """The initial values of the unknowns and of their lower time derivatives, with shape (points, unknowns, order).

        They solve the initial conditions, by Newton's method from `guess`. A value that is not given is zero.
        """
        found = np.zeros((len(points), len(self.orders), max(self.orders)))
        found[:, *np.transpose(self._slots)] = self._solved(points, guess)
        return found

    def _solved(self, points: Array, guess: float) -> Array:
        points, values = points.copy(), np.full((len(points), len(self._slots)), guess)
        points[:, self.axis] = self.first
        for _ in range(_NEWTON_ITERATIONS):
            residuals, matrix = np.empty_like(values), np.zeros((*values.shape, len(self._slots)))
            for row, relation in enumerate(self._conditions):
                counts = [self._slots.index(slot) for slot in self._slots_in(relation)]
                residuals[:, row], slopes = relation(points, values.T[counts])
                matrix[:, row, counts] = slopes.T
            values -= (change := _solve_each(matrix, residuals))
            if not (np.abs(change) > 1e-14 * np.abs(values)).any():
                return values
        return np.where(np.abs(change) > 1e-10 * np.abs(values).max(), np.nan, values)

    def derivatives(self, points: Array, relation: Relation) -> Array:
        """The derivatives of the initial values that the relation takes, by central differences.

        Low accuracy is enough, as they serve only to estimate the coefficients of a nonlinear equation.
        """
        stencils, found = list(map(self._stencil, relation.orders)), np.zeros((len(relation.orders), len(points)))
        moves = np.array([move for stencil in stencils for _, move in stencil])
        values = self.values((moves[:, None] + points).reshape(-1, points.shape[1]))
        ends = np.cumsum([len(stencil) for stencil in stencils])
        parts = np.split(values.reshape(len(moves), len(points), *values.shape[1:]), ends)
        for row, slot, stencil, part in zip(found, self._slots_in(relation), stencils, parts, strict=False):
            if slot in self._slots:
                total = np.array([weight for weight, _ in stencil]) @ part[:, :, *slot]
                row[:] = total if len(stencil) == 1 else np.nan_to_num(total, posinf=0, neginf=0)
        return found

    def _stencil(self, order: Order) -> list[tuple[float, Array]]:
        """The weight and the offset of each point of a central difference in space."""
        steps, stencil = self.problem.box.radius * 10 ** (-4 / max(sum(order), 1)) / 10, [(1.0, np.zeros(len(order)))]
        for axis in np.repeat(self.problem.space, [order[each] for each in self.problem.space]).astype(int):
            move = steps[axis] * np.eye(len(order))[axis]
            stencil = [(sign * by / (2 * steps[axis]), at + sign * move) for by, at in stencil for sign in (1, -1)]
        return stencil

    @property
    def _top(self) -> int:
        """The index of the unknown's highest time derivative among the derivatives that its equation takes."""
        wanted = order_of(len(self.problem.axes), *[self.axis] * self.order), self.unknown
        return list(zip(self.equation.orders, self.equation.unknowns, strict=True)).index(wanted)

    def coefficients(self, points: Array) -> dict[Order, Array]:
        """The coefficient of each derivative in the linearised equation, solved for its highest time derivative.

        The whole duration is the unit of time, and other unknowns are held fixed. The coefficients are NaN where the
        equation is not defined.
        """
        equation, top, derivatives = self.equation, self._top, self.derivatives(points, self.equation)
        for _ in range(3):
            residual, slopes = equation(points, derivatives)
            derivatives[top] -= np.nan_to_num(residual / slopes[top], posinf=0, neginf=0)
        residual, slopes = equation(points, derivatives)
        for sign in (1, -1):
            # Where an obstacle is active, the residual does not depend on the time derivative. A large value of that
            # derivative switches to the branch with the equation.
            if (is_flat := slopes[top] == 0).any():
                derivatives[top] = sign * 1e6 / abs(self.duration) ** self.order
                slopes = np.where(is_flat, equation(points, derivatives)[1], slopes)
        scaled = -slopes / slopes[top] + 0 * (residual + self.values(points).sum(axis=(1, 2)))
        return {
            order: scaled[place] * self.duration ** (self.order - order[self.axis])
            for place, order in enumerate(equation.orders)
            if equation.unknowns[place] == self.unknown
        }

    def sample(self, count: int) -> Array:
        box, geometry, rng = self.problem.box, self.problem.geometry, np.random.default_rng(0)
        if geometry.walls:
            return geometry.draw(box, None, count, rng)
        return box.from_unit(2 * hammersley(count, len(box), rng) - 1)

    def is_ambiguous(self) -> bool:
        """Whether nonlinear initial conditions have a second solution that Newton's method finds."""
        points = self.sample(16)
        first, second = self.values(points), self.values(points, -1.3)
        return bool((np.abs(first - second) > 1e-6 * (1 + np.abs(first))).any())

    def is_singular(self) -> bool:
        """Whether the coefficient of the highest time derivative passes through zero at some time, or the solution is
        not unique at the very start."""
        points, equation, top = self.sample(257), self.equation, self._top
        points[:, self.problem.space] = points[0, self.problem.space]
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
        """Whether an ODE starts at an equilibrium where it is not Lipschitz, and which nearby solutions leave. Its
        solution could then leave at any time, and is not unique."""
        equation, points = self.equation, np.full((5, 1), self.first)
        lower, derivatives = self.values(points[:1])[0, self.unknown], self.derivatives(points, equation)
        if (self.unknown, 0) not in self._slots_in(equation) or lower[1:].any():
            return False
        own = self._slots_in(equation).index((self.unknown, 0))
        derivatives[own] += (1 + abs(lower[0])) * np.array([0, 1e-14, -1e-14, 1e-8, -1e-8])
        residuals, slopes = equation(points, derivatives)
        growth = -slopes[own] / slopes[top] * np.sign(self.duration) ** self.order
        return bool(abs(residuals[0]) < abs(residuals[3]) / 10 and (growth[1:3] > 30 * np.abs(growth[3:])).any())

    def is_ill_posed(self) -> bool:
        """Hadamard's test: whether ever shorter waves grow ever faster, at more than a fifth of the sample points."""
        space = [axis for axis in self.problem.space if self.problem.orders[axis]]
        # If the equation has derivatives of other unknowns, this unknown's terms alone do not decide the test.
        if not space or any(
            sum(o) for o, k in zip(self.equation.orders, self.equation.unknowns, strict=True) if k != self.unknown
        ):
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


def _solve_each(matrices: Array, targets: Array) -> Array:
    """Solve a stack of linear systems. A solution is NaN where its matrix is singular."""
    if targets.shape[1] == 1:
        return np.asarray(targets / np.where(matrices[:, 0] == 0, np.nan, matrices[:, 0]))
    is_regular = np.linalg.slogdet(matrices)[1] > -np.inf
    matrices[~is_regular], targets[~is_regular] = np.eye(targets.shape[1]), np.nan
    return np.linalg.solve(matrices, targets[..., None])[..., 0]


def in_order(problem: BoundaryProblem) -> BoundaryProblem | None:
    """The problem with its equations reordered, so that equation k holds the highest time derivative of unknown k.

    An unknown with no time derivative gets an equation in which it appears, if one is left. Returns None if there is no
    such order.
    """
    assert problem.time
    time, count = problem.time[0], len(problem.equations)
    tops, table = problem.own_orders[:, time], signature(problem.equations, np.ones(len(problem.axes))).T
    for unknown, top in enumerate(tops):
        for row, equation in enumerate(problem.equations):
            own = (order for order, k in zip(equation.orders, equation.unknowns, strict=True) if k == unknown)
            if not any(not top or order[time] == sum(order) == top for order in own):
                table[unknown, row] = -np.inf if top else -1e3
    rows = best_pairing(table)
    is_paired = np.isfinite(table[np.arange(count), rows]).all()
    return replace(problem, equations=tuple(problem.equations[row] for row in rows)) if is_paired else None


def polynomial_roots(coefficients: Array) -> Array:
    """The roots of polynomials whose coefficients ascend along the last axis. If a leading coefficient is zero, all the
    roots of that polynomial are returned as 0."""
    degree = coefficients.shape[-1] - 1
    monic = np.nan_to_num(-coefficients[..., :-1] / coefficients[..., -1:], posinf=0, neginf=0)
    if degree == 1:
        return monic
    companion = np.zeros((*monic.shape, degree), monic.dtype) + np.eye(degree, k=1)
    companion[..., -1, :] = monic
    return np.linalg.eigvals(companion)
