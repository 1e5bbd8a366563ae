"""Run the epochs of a first-order optimiser, either as one compiled loop or with each gradient computed outside JAX."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from qpinn.arrays import Array
from qpinn.circuits.backends import Backend
from qpinn.models.base import Parameters
from qpinn.training.loss import Batch, TermLoss, losses_and_gradient
from qpinn.training.unknowns import Unknowns

# The exponent with which SPSA's perturbation decays over the epochs. This is Spall's value.
_SPSA_DECAY = 0.101


class State(NamedTuple):
    parameters: Parameters
    optimiser: Any
    losses: Array
    """Each term's loss at each epoch: shape (epochs, terms)."""
    lowest: tuple[Any, Parameters] | None
    """The lowest loss so far and its parameters, if they are being kept."""


@dataclass
class Run:
    """The data of one run. `fixed` holds the groups that are never trained, and `rng` draws SPSA's directions."""

    fixed: Parameters
    batches: list[Batch]
    rng: np.random.Generator
    backend: Backend | None
    epoch: int = 0


class Epochs:
    """The training loop for models of one shape. Points and parameters are arguments of the compiled code, so all runs
    share one compilation."""

    def __init__(
        self,
        unknowns: Unknowns,
        terms: Sequence[TermLoss],
        optimizer: optax.GradientTransformation,
        first_epochs: Mapping[str, float],
        *,
        is_measured: bool,
        perturbation: float | None,
    ) -> None:
        """`first_epochs` gives the epoch at which each trained group starts to be trained. If there is a
        `perturbation`, the gradients are estimated by SPSA."""
        self._unknowns, self._terms, self._first_epochs, self._perturbation = (
            unknowns,
            terms,
            first_epochs,
            perturbation,
        )
        self._optimizer = optax.with_extra_args_support(optimizer)
        self.is_compiled = not (is_measured or perturbation) and all(each.term.traceable for each in terms)
        self._compiled_epochs = jax.jit(self._epochs)
        self._compiled_update = jax.jit(self._update_from_outside)
        # The runs in progress, by thread id.
        self._runs: dict[int, Run] = {}

    def start(self, unknowns: Unknowns, epochs: int, keep_best: bool) -> State:
        parameters = {name: np.asarray(unknowns.parameters[name], float) for name in self._first_epochs}
        return State(
            parameters,
            jax.jit(self._optimizer.init)(parameters),
            np.full((epochs, len(self._terms)), np.nan),
            (np.array(np.inf), parameters) if keep_best else None,
        )

    def advance(self, state: State, run: Run, first: int, stop: int) -> State:
        """Run the epochs from `first` up to, but not including, `stop`."""
        if self.is_compiled:
            return jax.device_get(self._compiled_epochs(state, run.fixed, run.batches, first, stop))
        self._runs[thread := threading.get_native_id()] = run
        for run.epoch in range(first, stop):
            losses, gradient = self.gradient(run, state.parameters)
            state = jax.device_get(self._compiled_update(state, run.epoch, losses, gradient, np.uint32(thread)))
        del self._runs[thread]
        return state

    def gradient(self, run: Run, parameters: Parameters) -> tuple[Array, Parameters]:
        """Return each term's loss, and the gradient of their sum. No circuit is run for a frozen group."""

        def at(parameters: Parameters, groups: Sequence[str]) -> tuple[Array, Parameters]:
            unknowns = self._unknowns.with_parameters({**run.fixed, **parameters})
            return losses_and_gradient(self._terms, run.batches, unknowns, groups, run.backend)

        free = [name for name, first in self._first_epochs.items() if run.epoch >= first]
        gradient = {name: np.zeros_like(group) for name, group in parameters.items()}
        if not self._perturbation:
            losses, found = at(parameters, free)
            return losses, gradient | dict(found)
        size = self._perturbation / (run.epoch + 1) ** _SPSA_DECAY
        signs = gradient | {name: run.rng.choice([-1.0, 1.0], parameters[name].shape) for name in free}
        up, down = (at({n: parameters[n] + step * signs[n] for n in signs}, ())[0] for step in (size, -size))
        return (up + down) / 2, {name: (up - down).sum() / (2 * size) * own for name, own in signs.items()}

    def _update_from_outside(self, state: State, epoch: Any, losses: Any, gradient: Any, thread: Any) -> State:
        """Apply one optimiser step, given a gradient that was computed outside JAX.

        A line search needs the loss at other parameters from within the compiled code, so it gets a callback to the
        host.
        """
        flat, _ = ravel_pytree(state.parameters)
        shapes = {name: group.shape for name, group in sorted(state.parameters.items())}

        def on_host(thread: Any, words: Any) -> Array:
            # The callback may run in a thread where JAX rounds to single precision, so each double is passed as two
            # 32-bit words.
            values = np.split(np.array(words).view(float).ravel(), np.cumsum([math.prod(s) for s in shapes.values()]))
            found, slopes = self.gradient(
                self._runs[int(thread)], {n: v.reshape(shapes[n]) for n, v in zip(shapes, values, strict=False)}
            )
            return (
                np.concatenate([[found.sum()], *(slopes[name].ravel() for name in shapes)])
                .view(np.uint32)
                .reshape(-1, 2)
            )

        def with_slopes(parameters: Parameters) -> tuple[Any, Any]:
            own, rebuild = ravel_pytree(parameters)
            shape = jax.ShapeDtypeStruct((1 + flat.size, 2), np.uint32)
            words = jax.pure_callback(on_host, shape, thread, jax.lax.bitcast_convert_type(own, np.uint32))
            found = jax.lax.bitcast_convert_type(words, own.dtype)
            return found[0], rebuild(found[1:])

        value = jax.custom_vjp(lambda parameters: with_slopes(parameters)[0])
        value.defvjp(with_slopes, lambda slopes, scale: (jax.tree.map(lambda each: scale * each, slopes),))
        return self._update(state, epoch, losses, gradient, value_fn=value)

    def _update(self, state: State, epoch: Any, parts: Any, gradient: Any, **line_search: Any) -> State:
        def thawed(groups: Any) -> Any:
            return {
                name: g * (epoch >= self._first_epochs[name]) if self._first_epochs[name] else g
                for name, g in groups.items()
            }

        loss, gradient = parts.sum(), thawed(gradient)
        steps, optimiser = self._optimizer.update(
            gradient, state.optimiser, state.parameters, value=loss, grad=gradient, **line_search
        )
        parameters: Any = optax.apply_updates(state.parameters, thawed(steps))
        losses: Any = jnp.asarray(state.losses).at[epoch].set(parts)
        if (lowest := state.lowest) is not None:
            better = loss < lowest[0]
            lowest = jax.tree.map(lambda new, old: jnp.where(better, new, old), (loss, state.parameters), lowest)
        return State(parameters, optimiser, losses, lowest)

    def _epochs(self, state: State, fixed: Parameters, batches: list[Batch], first: Any, stop: Any) -> State:
        def loss(parameters: Parameters) -> tuple[Any, Any]:
            unknowns = self._unknowns.with_parameters({**fixed, **parameters})
            parts = jnp.array([term.value(unknowns, batch) for term, batch in zip(self._terms, batches, strict=True)])
            return parts.sum(), parts

        def epoch(number: Any, state: State) -> State:
            gradient, parts = jax.grad(loss, has_aux=True)(state.parameters)
            return self._update(state, number, parts, gradient, value_fn=lambda parameters: loss(parameters)[0])

        return jax.lax.fori_loop(first, stop, epoch, state)
