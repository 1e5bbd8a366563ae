"""Digests of the Python code that a stored run depends on: a problem, a model or a trainer.

Code cannot be stored with a run, so it is identified by its outputs on fixed inputs.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from qpinn.arrays import order_of
from qpinn.models.base import Model
from qpinn.problems.base import Problem

if TYPE_CHECKING:
    from qpinn.training.trainer import Trainer

_POINTS = 64


def digest(parts: Iterable[Any]) -> str:
    """Hash the parts. Arrays are rounded to seven digits, as their last digits differ between machines."""
    texts = (" ".join(f"{x:.7g}" for x in p.ravel().tolist()) if isinstance(p, np.ndarray) else repr(p) for p in parts)
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:10]


def _without_addresses(thing: Any) -> str:
    return re.sub(r"0x\w+", "", str(thing))


def of_problem(problem: Problem) -> Iterator[Any]:
    rng = np.random.default_rng(0)
    for term in problem.training_equations().terms:
        points = term.sample(_POINTS, rng)[0]
        with np.errstate(all="ignore"):
            yield np.asarray(
                term.linearize(term.prepare(points), rng.uniform(-1, 1, (len(term.orders), len(points))))[0]
            )


def of_model(model: Model) -> Iterator[Any]:
    points = model.box.from_unit(np.random.default_rng(0).uniform(-0.9, 0.9, (_POINTS, len(model.box))))
    yield from (model.name, model.settings(), model.flat, model(points, (order_of(len(model.box)),)))


def of_trainer(trainer: "Trainer") -> Iterator[Any]:
    import jax
    import optax

    start, optimizer = trainer.start(np.random.default_rng(0)), optax.with_extra_args_support(trainer.optimizer)
    yield from of_problem(trainer.problem)
    for model in start.models.values():
        yield from of_model(model)
    code = "problem", "model", "optimizer", "callbacks", "backend"
    yield [getattr(trainer, each.name) for each in fields(trainer) if each.init and each.name not in code]
    yield [getattr(each, "__qualname__", type(each).__name__) for each in trainer.callbacks]
    if backend := trainer.backend:
        yield _without_addresses((type(backend).__name__, backend.settings()))

    def step(groups: Any) -> Any:
        def loss(own: Any) -> Any:
            return sum((each**2).sum() for each in own.values())

        return optimizer.update(groups, optimizer.init(groups), groups, value=loss(groups), grad=groups, value_fn=loss)

    # The trace of one optimiser step includes every learning rate and schedule.
    trace = jax.make_jaxpr(step)(dict(start.parameters))
    yield from (_without_addresses(trace), *map(np.asarray, trace.consts))
