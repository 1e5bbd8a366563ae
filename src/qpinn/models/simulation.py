"""Simulate a variational circuit on a state vector, in JAX.

`StateVector` and `Interpolation` are each an `autodiff.Core`. The circuit's parameters end with a gain and an offset
for the output.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qpinn.circuits.gates import Gate
from qpinn.circuits.statevector import apply_paulis
from qpinn.formulas.expressions import Node, add, multiply, names_in, operands
from qpinn.formulas.program import Program
from qpinn.models.template import Template, input_names, parameter_names
from qpinn.polynomials.fourier import fourier_transform

# The number of rotations of one qubit that are fused into one step: three for a general unitary, and one encoding.
_FUSED = 4
# The most qubits for which a gradient keeps the state after every step. With more, those states would not fit in
# memory, so they are recomputed from checkpoints.
_MOST_QUBITS_KEPT = 6
# The most grid points for `Interpolation`. This is about the number of state vectors that simulating the derivatives at
# a few hundred points would take.
_LARGEST_GRID = 2500


class StateVector:
    """Simulates the circuit at each point. Consecutive rotations of a qubit are multiplied into one matrix, and a CNOT
    only permutes the amplitudes' indices."""

    def __init__(self, template: Template) -> None:
        self._template, shape = template, (2,) * template.qubits
        steps, order = list(_steps(template)), np.arange(2**template.qubits).reshape(shape)
        partners, bits, runs = [], [], []
        for step in steps:
            if isinstance(step, Gate):
                control, target = step.qubits
                order = np.where(np.indices(shape)[control], np.flip(order, target), order)
            else:
                qubit, stored = step[0].targets[0], np.argsort(order, axis=None)
                partners.append(np.flip(order, qubit).ravel()[stored])
                bits.append(np.indices(shape)[qubit].ravel()[stored])
                runs += [*step, *[Gate("rz", (qubit,))] * (_FUSED - len(step))]
        self._order, self._partners, self._bits = order.ravel(), np.array(partners), np.array(bits, bool)
        self._axes = np.array([[g.name == name for g in runs] for name in ("rx", "ry", "rz")]).reshape(3, -1, _FUSED, 1)
        self._angles = _Angles(template, [g.angle if g.input is None else template.angles[g.input] for g in runs])

    def __call__(self, parameters: Any, points: Any) -> Any:
        cosines, sines = (each.reshape(-1, _FUSED, len(points)) for each in self._angles.halves(parameters, points))
        # Each unitary is [[a, -b*], [b, a*]].
        diagonals, others = cosines - 1j * self._axes[2] * sines, (self._axes[1] - 1j * self._axes[0]) * sines
        a, b = diagonals[:, 0], others[:, 0]
        for k in range(1, _FUSED):
            a, b = diagonals[:, k] * a - others[:, k].conj() * b, others[:, k] * a + diagonals[:, k].conj() * b
        state = jnp.zeros((len(self._order), len(points)), complex).at[0].set(1)
        state = self._evolved(state, (a, b, self._partners, self._bits[..., None]))[self._order]
        return parameters[-2] * self._observed(state) + parameters[-1]

    def _evolved(self, state: Any, steps: tuple[Any, ...]) -> Any:
        # For the gradient, storing only each step's state is six times quicker than storing all its intermediates.
        @partial(jax.checkpoint, prevent_cse=False)
        def advance(state: Any, step: tuple[Any, ...]) -> tuple[Any, None]:
            a, b, partners, bits = step
            swapped = state.at[partners].get(unique_indices=True, mode="promise_in_bounds")
            return jnp.where(bits, a.conj(), a) * state + jnp.where(bits, b, -b.conj()) * swapped, None

        def run(state: Any, steps: tuple[Any, ...]) -> tuple[Any, None]:
            return jax.lax.scan(advance, state, steps)[0], None

        if self._template.qubits > _MOST_QUBITS_KEPT:
            count = math.isqrt(len(self._bits))
            state = jax.lax.scan(
                jax.checkpoint(run), state, tuple(s[: count**2].reshape(count, count, *s.shape[1:]) for s in steps)
            )[0]
            steps = tuple(each[count**2 :] for each in steps)
        return run(state, steps)[0]

    def _observed(self, state: Any) -> Any:
        shape, diagonal, total = (2,) * self._template.qubits, np.zeros(len(state)), 0.0
        for weight, word in self._template.observable:
            paulis, axes = word.replace("i", ""), [qubit for qubit, pauli in enumerate(word) if pauli != "i"]
            if set(paulis) == {"z"}:
                diagonal += weight * apply_paulis(np.ones(shape), paulis, axes).ravel()
            else:
                turned = apply_paulis(state.reshape(*shape, -1), paulis, axes).reshape(state.shape)
                total += weight * (state.conj() * turned).real.sum(axis=0)
        return total + diagonal @ (state.real**2 + state.imag**2)


def _steps(template: Template) -> Iterator[Gate | tuple[Gate, ...]]:
    """Yield the circuit's steps: each CNOT, and each run of up to `_FUSED` consecutive rotations of one qubit."""
    waiting: dict[int, list[Gate]] = {qubit: [] for qubit in range(template.qubits)}

    def flushed(qubits: tuple[int, ...]) -> Iterator[tuple[Gate, ...]]:
        for qubit in qubits:
            run, waiting[qubit] = waiting[qubit], []
            yield from (tuple(run[first : first + _FUSED]) for first in range(0, len(run), _FUSED))

    for gate in template.gates:
        if gate.controls:
            yield from flushed(gate.qubits)
            yield gate
        elif gate.is_rotation:
            waiting[gate.targets[0]].append(gate)
        else:
            # These two rotations equal a Hadamard gate, up to a global phase.
            waiting[gate.targets[0]] += [Gate("rz", gate.targets, np.pi), Gate("ry", gate.targets, np.pi / 2)]
    yield from flushed(tuple(waiting))


class _Angles:
    """Evaluates the formulas of many angles in a few array operations. Most of them are numbers or bare parameters, and
    only a few depend on the point."""

    def __init__(self, template: Template, formulas: list[Node]) -> None:
        self._template, inputs, bare = template, set(input_names(template.inputs)), parameter_names(template.parameters)
        rest = [each for each in dict.fromkeys(formulas) if each not in bare]
        self._numbers = [each for each in rest if isinstance(each, float)]
        moving = [each for each in rest if names_in(each) & inputs]
        still = [each for each in rest if names_in(each) and each not in moving]
        self._still, self._moving = Program(still), Program(moving)
        places = {each: place for place, each in enumerate([*bare, *self._numbers, *still, *moving])}
        self._places = np.array([places[each] for each in formulas])

    def halves(self, parameters: Any, points: Any) -> list[Any]:
        """The cosines and the sines of the half angles, each of the shape (formulas, N)."""
        named = self._template.named(points.T, parameters)
        still = jnp.concatenate([parameters[:-2], jnp.array(self._numbers), jnp.array(self._still(named, jnp))])
        moving = jnp.array(self._moving(named, jnp)).reshape(-1, len(points))
        return [
            jnp.vstack([jnp.tile(function(still / 2)[:, None], len(points)), function(moving / 2)])[self._places]
            for function in (jnp.cos, jnp.sin)
        ]


class Interpolation:
    """Evaluates the circuit by trigonometric interpolation of its values on a grid.

    If each input enters only through whole multiples of one angle, the output is a trigonometric polynomial in those
    angles. Its values on a `grid` of them then determine it, and every derivative, at any number of points.

    Its parameters are the circuit's, followed by the values of the simulator `on_grid` at the grid's points.
    """

    def __init__(self, template: Template, angles: list[Node], bases: list[Node], degrees: list[int]) -> None:
        self._template, self._bases, self._degrees = template, Program(bases), degrees
        self.on_grid = StateVector(replace(template, angles=tuple(angles)))
        self.grid = np.array(list(product(*(fourier_transform(degree)[0] for degree in degrees))))

    def __call__(self, parameters: Any, points: Any) -> Any:
        values = parameters[-len(self.grid) :][:, None]
        for angle, degree in zip(
            self._bases(self._template.named(points.T, parameters), jnp), self._degrees, strict=True
        ):
            weights, lines = (
                fourier_transform(degree)[1] @ _harmonics(degree, jnp.broadcast_to(angle, len(points))),
                2 * degree + 1,
            )
            if values.shape[1] == 1:
                values = values.reshape(lines, -1).T @ weights
            else:
                values = (values.reshape(lines, -1, len(points)) * weights[:, None]).sum(axis=0)
        return values[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _harmonics(degree: int, angle: Any) -> Any:
    """Return cos(k a) for k = 0..L, then sin(k a) for k = 1..L. Angle addition doubles the number of known terms at
    each step, which is far quicker than computing each cosine."""
    cosines, sines = jnp.cos(angle)[None], jnp.sin(angle)[None]
    while len(cosines) < degree:
        cosine, sine = cosines[-1:], sines[-1:]
        cosines, sines = (
            jnp.vstack([cosines, cosine * cosines - sine * sines]),
            jnp.vstack([sines, sine * cosines + cosine * sines]),
        )
    return jnp.vstack([jnp.ones_like(angle), cosines[:degree], sines[:degree]])


@_harmonics.defjvp
def _harmonics_slope(degree: int, angles: Any, changes: Any) -> tuple[Any, Any]:
    """Differentiate the harmonics by formula. If JAX differentiated the loop in `_harmonics`, second derivatives would
    take a minute to compile."""
    table, slopes = _harmonics(degree, angles[0]), np.diag(np.arange(degree + 1.0), degree)
    return table, ((slopes.T - slopes) @ table) * changes[0][None]


@lru_cache(maxsize=64)
def core_of(template: Template) -> StateVector | Interpolation:
    """Return the quicker evaluator: `Interpolation` if it applies and has a small grid, or else `StateVector`."""
    inputs, split = input_names(template.inputs), [list(map(_multiple, operands(a, "+"))) for a in template.angles]
    bases, degrees, replaced = list[Node](), [], dict[Node, Node]()
    for name in inputs:
        terms = [(factor, base) for each in split for factor, base in each if name in names_in(base)]
        unit, base = min(((abs(factor), base) for factor, base in terms), key=lambda t: t[0], default=(1.0, name))
        multiples = np.abs([factor / unit for factor, _ in terms])
        is_whole = np.allclose(multiples, multiples.round(), rtol=1e-14, atol=0)
        if not is_whole or any(each != base for _, each in terms) or names_in(base) & set(inputs) != {name}:
            return StateVector(template)
        bases.append(multiply(unit, base))
        degrees.append(round(multiples.sum()))
        replaced[base] = multiply(1 / unit, name)
    if math.prod(2 * degree + 1 for degree in degrees) > _LARGEST_GRID:
        return StateVector(template)
    angles = [add(*(multiply(factor, replaced.get(base, base)) for factor, base in each)) for each in split]
    return Interpolation(template, angles, bases, degrees)


def _multiple(term: Node) -> tuple[float, Node]:
    """Split a product into its numerical coefficient and the product of its other factors."""
    factors = operands(term, "*")
    rest = multiply(*(each for each in factors if not isinstance(each, float)))
    return math.prod((each for each in factors if isinstance(each, float)), start=1.0), rest
