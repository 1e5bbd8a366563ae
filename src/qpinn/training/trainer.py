"""Train a model as the paper does, with a first-order optimiser on the residuals at collocation points."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from fnmatch import fnmatchcase
from functools import cached_property, partial
from numbers import Real
from typing import Any

import jax
import numpy as np
import optax

from qpinn.arguments import FLAG, NUMBER, Kind, checked
from qpinn.circuits.backends import Backend, CountingBackend, Usage, require_backend
from qpinn.errors import InputError, choose, quoted, suggest
from qpinn.models.base import Model
from qpinn.models.kinds import ModelKind, kind_of, sized
from qpinn.models.measured import require_circuit
from qpinn.problems.base import Equations, Problem
from qpinn.training.epochs import Epochs, Run, State
from qpinn.training.loss import Batch, TermLoss
from qpinn.training.result import Training
from qpinn.training.unknowns import Unknowns
from qpinn.values.quantities import POSITIVE
from qpinn.values.reader import read, seed_of, whole_number

Callback = Callable[[int, float, Any], bool | None]

_POINTS, _MOST = 256, 10**7
_NO_MODEL = "Give a model's name, or wrap your function or circuit: qpinn.ansatz(function, shape_of_parameters)."


class DivergedError(InputError):
    """Raised when the loss or a parameter stops being finite during training."""


class _Usual(int):
    """Marks a default rank or degree, to distinguish it from the same number given by a caller. Some models have
    different defaults of their own."""


_USUAL_RANK, _USUAL_DEGREE = _Usual(2), _Usual(4)


@checked(learning_rate=Kind(lambda rate: callable(rate) or NUMBER.holds(rate), "a number or a schedule"), cap=NUMBER)
def capped_lamb(learning_rate: optax.ScalarOrSchedule, *, cap: float = 10.0) -> optax.GradientTransformation:
    """Return the paper's optimiser, LAMB with both betas zero, for the `optimizer` of a `Trainer`.

    Each group of parameters moves against the signs of its gradient. The step's length is the learning rate times the
    group's norm. Unlike `optax.lamb`, this caps that norm.

    Args:
        learning_rate: A number, or an Optax schedule: a function from the epoch to the rate.
        cap: The largest norm of a group that is used in setting the step's length.

    Returns:
        An Optax `GradientTransformation`.
    """

    def direction(gradient: Any, group: Any) -> Any:
        signs = gradient / (abs(gradient) + 1e-6)
        size, length = (jax.numpy.sqrt((each**2).sum()) for each in (group, signs))
        return signs * jax.numpy.where(size * length > 0, jax.numpy.minimum(size, cap) / length, 1.0)

    return optax.chain(optax.stateless_with_tree_map(direction), optax.scale_by_learning_rate(learning_rate))


@dataclass(frozen=True, eq=False)
class Trainer:
    """Trains a model on a problem's equations from a random start, with any Optax optimiser.

    Each equation, each condition and any data is one of the `terms`. The loss is the weighted sum of their mean squared
    residuals. A model's parameters come in named arrays, called groups. A trainer is immutable: change a setting
    with `dataclasses.replace`, and call `run` again. All settings after `model` are keywords.

    Attributes:
        problem: The problem, such as `read_problem` returns. A system gets a model for each unknown function, and any
            unknown constants are trained too.
        model: 'inspired', 'qpinn', 'counterpart', 'mlp', 'dqc' or 'fourier'; an `ansatz`; or a function from a NumPy
            generator to a starting model.
        rank, degree: The size of a named model: its number of product terms, by default 2, and its degree in each
            input, by default 4. For 'dqc' and 'fourier' they are the qubits for each input and the number of layers,
            and have other defaults. 'mlp' has three hidden layers of `4 * rank` neurons. An ansatz takes neither.
        optimizer: Any Optax optimiser, by default `optax.adam(0.01)`. It sees the parameters as a dict of the groups.
        epochs: The number of full-batch steps in a run. With several starts, it includes `screening_epochs`.
        starts: The number of random starts. If there are several, each is screened, and only the one with the lowest
            loss is trained further.
        screening_epochs: The epochs that each of several starts runs before they are compared.
        points: The number of collocation points for each term, or a dict of such numbers by the terms' names. A term
            left out of the dict gets 256, and data are always used in full. Runs with the same seed get the same
            points, whatever their models.
        resample_every: The number of epochs after which new points are drawn. By default they are drawn only once.
        loss_weights: The factor on each term's mean squared residual, by the term's name. By default it is 1.
        frozen: A dict from patterns of group names, such as 'coupling_*', to the epoch at which those groups start to
            be trained. `math.inf` freezes them for good. In a system, groups have names such as 'u.weights'. An unknown
            constant k is the group 'constant_k'.
        keep_best: Whether to return the parameters that had the lowest loss, rather than the last ones.
        callbacks: Functions that are called as `callback(epoch, loss, model)` once any screening is over. For a system,
            `model` is a dict of the models. Training stops if one returns True.
        callback_every: The number of epochs between calls of the callbacks. They are also called after the last epoch.
        backend: A `circuits.Backend` on which to run the model's circuit for every value and derivative. Exact
            gradients then come from parameter shifts. By default the model is evaluated classically and exactly.
        gradient: 'exact', or 'spsa' to estimate the gradient from two losses, with every parameter perturbed at random.
        perturbation: How far SPSA perturbs each parameter at first. It shrinks as `1 / (epoch + 1)^0.101`.

    Raises:
        InputError: If a setting cannot be used.
    """

    problem: Problem
    model: str | ModelKind | Callable[[np.random.Generator], Model] = "inspired"
    _: KW_ONLY
    rank: int | None = _USUAL_RANK
    degree: int | None = _USUAL_DEGREE
    optimizer: optax.GradientTransformation = field(default_factory=lambda: optax.adam(1e-2))
    epochs: int = 2000
    starts: int = 1
    screening_epochs: int = 70
    points: int | Mapping[str, int] = _POINTS
    resample_every: int | None = None
    loss_weights: Mapping[str, float] = field(default_factory=dict)
    frozen: Mapping[str, float] = field(default_factory=dict)
    keep_best: bool = False
    callbacks: Sequence[Callback] = ()
    callback_every: int = 100
    backend: Backend | None = None
    gradient: str = "exact"
    perturbation: float = 0.1
    _lock: Any = field(default_factory=threading.RLock, init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"problem: {quoted(self.problem)} is not a problem. Read one with qpinn.read_problem.")
        checked = self._checked_counts() | {
            "problem": self.problem.by_its_equation(),
            "perturbation": read("perturbation", self.perturbation, POSITIVE),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not callable(self.model):
            sized(kind_of(self.model), *self._size)
        choose("gradient", self.gradient, ("exact", "spsa"))
        if not all(callable(getattr(self.optimizer, part, None)) for part in ("init", "update")):
            raise InputError(f"optimizer: {quoted(self.optimizer)} is not one. Give one such as optax.adam(0.01).")
        if not FLAG.holds(self.keep_best):
            raise InputError(f"keep_best: {quoted(self.keep_best)} is not True or False. Give one.")
        if self.backend is not None:
            require_backend(self.backend)
        for name in ("loss_weights", "frozen"):
            given = getattr(self, name)
            if not (isinstance(given, Mapping) and all(isinstance(each, Real) for each in given.values())):
                raise InputError(f"{name}: {quoted(given)} is not a dict from names to numbers. Give one.")
        if not (isinstance(self.callbacks, Sequence) and all(map(callable, self.callbacks))):
            raise InputError(f"callbacks: {quoted(self.callbacks)} is not a list of functions. Give one.")
        for name, weight in self.loss_weights.items():
            choose("loss_weights", name, self.terms)
            if not 0 <= weight < math.inf:
                raise InputError(f"loss_weights: {quoted(weight)} is not a weight. Give zero or a positive number.")
        for name in self.points if isinstance(self.points, Mapping) else ():
            if choose("points", name, self.terms) == "data":
                raise InputError("points: all of the data are used. Leave that term out.")

    def _checked_counts(self) -> dict[str, Any]:
        most = dict.fromkeys(["epochs", "starts", "screening_epochs", "callback_every"], _MOST)
        optional = {"rank": 1000, "degree": 1000, "resample_every": _MOST}
        most |= {name: limit for name, limit in optional.items() if not isinstance(getattr(self, name), _Usual | None)}
        found: dict[str, Any] = {name: whole_number(name, getattr(self, name), 1, each) for name, each in most.items()}
        if isinstance(self.points, Mapping):
            return found | {"points": {k: whole_number("points", n, 1, _MOST) for k, n in self.points.items()}}
        return found | {"points": whole_number("points", self.points, 1, _MOST)}

    @property
    def _size(self) -> tuple[int | None, int | None]:
        """The rank and the degree that the caller gave, with None for one that was left at its default."""
        rank, degree = (None if isinstance(each, _Usual) else each for each in (self.rank, self.degree))
        return rank, degree

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the settings, without the lock and the compiled code, so that it can be sent to a cluster."""
        return partial(Trainer, **{each.name: getattr(self, each.name) for each in fields(self) if each.init}), ()

    @cached_property
    def _equations(self) -> Equations:
        return self.problem.training_equations()

    @property
    def terms(self) -> list[str]:
        """The names of the loss's terms: the equations, the conditions and any data.

        They are the keys of `points`, of `loss_weights` and of `Training.term_losses`.
        """
        return list(dict.fromkeys(term.name for term in self._equations.terms))

    def start(self, rng: np.random.Generator) -> Unknowns:
        """Return a random start, drawn with the NumPy generator `rng`: a model for each unknown, and the constants."""
        return Unknowns.of({name: self._model(rng) for name in self.problem.fields}, self.problem.constants)

    def _model(self, rng: np.random.Generator) -> Model:
        if not callable(self.model):
            return kind_of(self.model).start(self._equations.box, *self._size, rng)
        try:
            model = self.model(rng)
        except TypeError as error:
            raise InputError(f"model: it cannot be called with a generator alone. {_NO_MODEL}") from error
        if not isinstance(model, Model):
            raise InputError(f"model: it gave {quoted(model)}, which cannot be trained. {_NO_MODEL}")
        if len(model.box) != len(self.problem.inputs):
            raise InputError(f"model: it has {len(model.box)} inputs. Give one of {', '.join(self.problem.inputs)}.")
        return model

    @cached_property
    def _losses(self) -> list[TermLoss]:
        return [TermLoss(term, self.problem.fields, self._equations.box.centre) for term in self._equations.terms]

    @cached_property
    def _first_epochs(self) -> dict[str, float]:
        """The epoch at which each group of parameters starts to be trained. Groups that stay frozen are left out."""
        found = dict.fromkeys(self.start(np.random.default_rng(0)).parameters, 0.0)
        for pattern, epoch in self.frozen.items():
            if not (matches := [name for name in found if fnmatchcase(name, pattern)]):
                raise InputError(f"frozen: no group of parameters matches {quoted(pattern)}. {suggest(pattern, found)}")
            found |= dict.fromkeys(matches, epoch)
        return {name: epoch for name, epoch in found.items() if epoch < math.inf}

    @cached_property
    def _epochs(self) -> Epochs:
        return Epochs(
            self.start(np.random.default_rng(0)),
            self._losses,
            self.optimizer,
            self._first_epochs,
            is_measured=self.backend is not None,
            perturbation=self.perturbation if self.gradient == "spsa" else None,
        )

    def _batches(self, unknowns: Unknowns, rng: np.random.Generator, *, for_tracing: bool) -> list[Batch]:
        batches = []
        for each in self._losses:
            name = each.term.name
            count = self.points.get(name, _POINTS) if isinstance(self.points, Mapping) else self.points
            points, weights = each.term.sample(count, rng)
            weights = weights / np.linalg.norm(weights) * math.sqrt(self.loss_weights.get(name, 1.0))
            batches.append(each.batch(unknowns, points, weights, for_tracing=for_tracing))
        return batches

    @property
    def _screened(self) -> int:
        return min(self.screening_epochs, self.epochs) if self.starts > 1 else 0

    @checked()
    def usage(self, seed: int = 0) -> Usage:
        """Count the circuits and the shots that `run` will need on the backend, without running any circuit.

        An optimiser with a line search needs more than this count, and a run that a callback stops needs fewer.

        Args:
            seed: The seed that `run` will be given.

        Returns:
            An object with the totals `circuits` and `shots`, like a backend's `usage`.

        Raises:
            InputError: If the model is not a circuit.
        """
        for_points, for_starts = np.random.default_rng(seed_of(seed)).spawn(2)
        unknowns, total = self.start(for_starts), Usage()
        batches = self._batches(unknowns, for_points, for_tracing=False)
        for model in unknowns.models.values():
            require_circuit(model)
        # Every epoch has the same cost until another group is unfrozen, so count one epoch of each such stretch.
        firsts = sorted({0, *(math.ceil(each) for each in self._first_epochs.values() if 0 < each < self.epochs)})
        for first, stop in zip(firsts, [*firsts[1:], self.epochs], strict=True):
            counter = CountingBackend.like(self.backend)
            self._epochs.gradient(Run({}, batches, for_starts, counter, first), unknowns.parameters)
            epochs = stop - first + (self.starts - 1) * max(min(stop, self._screened) - first, 0)
            total.circuits += epochs * counter.usage.circuits
            total.shots += epochs * counter.usage.shots
        return total

    @checked()
    def run(self, seed: int = 0) -> Training:
        """Train the model once.

        Runs of one trainer share their compiled code, and may go on in several threads. With a backend, they run one
        at a time.

        Args:
            seed: Fixes the starts, the points and SPSA's directions. Together with the backend's seed, it fixes the
                shots.

        Returns:
            A `Training`, with the trained model and the history of the loss. Its `solution()` measures the error.

        Raises:
            InputError: If training diverges, a term is not finite at the start, or a pattern in `frozen` matches no
                group.
        """
        began, seed, backend = time.perf_counter(), seed_of(seed), self.backend
        with self._lock:
            epochs = self._epochs
        # A backend has a single random stream for its shots, so runs that use it must not overlap.
        with self._lock if backend else nullcontext(), jax.enable_x64(True):
            before = replace(backend.usage) if backend else Usage()
            if backend:
                backend.restart(seed)
            start, state, done = self._train(epochs, seed)
            usage = backend.usage.since(before) if backend else None
        parts, names = state.losses[:done], np.array([each.term.name for each in self._losses])
        if not all(np.isfinite(part).all() for part in (parts, *state.parameters.values())):
            if not (finite := int(np.isfinite(parts).all(axis=1).sum())):
                raise InputError(
                    f"{names[np.isfinite(parts[0]).argmin()]}: it is not a finite number at the model's start. "
                    "Look for a division by zero, or a root or logarithm of a negative number."
                )
            raise DivergedError(f"optimizer: training diverged after {finite} epochs. Lower its step size.")
        trained = start.with_parameters(state.lowest[1] if state.lowest else state.parameters)
        (_, model), *others = trained.models.items()
        return Training(
            self.problem,
            model,
            parts.sum(axis=1),
            sum(group.size for group in state.parameters.values()),
            seed,
            time.perf_counter() - began,
            {name: parts[:, names == name].sum(axis=1) for name in self.terms},
            dict(others),
            {name: float(value) for name, value in trained.constants.items()},
            usage,
        )

    def _train(self, epochs: Epochs, seed: int) -> tuple[Unknowns, State, int]:
        """Train, and return the start that was kept, its final state, and the number of epochs that it ran."""
        for_points, for_starts, for_spsa = np.random.default_rng(seed).spawn(3)
        starts, every = [self.start(for_starts) for _ in range(self.starts)], self.resample_every or self.epochs
        first_batches = self._batches(starts[0], for_points, for_tracing=epochs.is_compiled)

        def advance(start: Unknowns, state: State, first: int, stop: int) -> State:
            fixed = {name: group for name, group in start.parameters.items() if name not in state.parameters}
            for draw in range(first // every, math.ceil(stop / every)):
                rng = np.random.default_rng([seed, 2, draw])
                batches = self._batches(start, rng, for_tracing=epochs.is_compiled) if draw else first_batches
                span = max(first, draw * every), min(stop, (draw + 1) * every)
                state = epochs.advance(state, Run(fixed, batches, for_spsa, self.backend), *span)
            return state

        done = self._screened
        screened = [(each, advance(each, epochs.start(each, self.epochs, self.keep_best), 0, done)) for each in starts]
        start, state = min(screened, key=lambda pair: np.nan_to_num(pair[1].losses[done - 1].sum(), nan=np.inf))
        while done < self.epochs:
            between = self.callback_every if self.callbacks else self.epochs
            first, done = done, min((done // between + 1) * between, self.epochs)
            state = advance(start, state, first, done)
            models = start.with_parameters(state.parameters).models
            now, loss = models if len(models) > 1 else next(iter(models.values())), float(state.losses[done - 1].sum())
            if any([callback(done, loss, now) for callback in self.callbacks]):  # noqa: C419 (all must run)
                break
        return start, state, done


Trainer.__init__ = checked()(Trainer.__init__)  # type: ignore[method-assign]
