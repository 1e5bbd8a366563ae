"""`study rivals`, and the time to train the rivals against PennyLane's. With a folder as the argument, the study's
stored runs are reused."""

import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pennylane as qml
import torch
from common import DOCS, command, publish, setting, table, timed

import qpinn
from qpinn.studies.jobs import named_study

EPOCHS = 2000


def dqc(u: Any, groups: dict[str, Any]) -> Any:
    for wire in range(6):
        qml.RY(2 * (wire % 3 + 1) * qml.math.arccos(0.45 * (1 + u[:, wire // 3])), wire)
    for layer in groups["angles"]:
        for wire, (first, second, third) in enumerate(layer):
            # Rz Rx Rz as one gate, which favours PennyLane.
            qml.Rot(first + np.pi / 2, second, third - np.pi / 2, wire)
        for wire in (0, 2, 4, 1, 3):
            qml.CNOT([wire, wire + 1])
    return qml.expval(qml.sum(*map(qml.Z, range(6))))


def fourier(u: Any, groups: dict[str, Any]) -> Any:
    for number, layer in enumerate(groups["angles"]):
        if number:
            qml.AngleEmbedding(groups["frequencies"][None] * u, range(2))
        qml.StronglyEntanglingLayers(layer[None], range(2))
    return qml.expval(qml.Z(0))


def loss_of(
    trainer: qpinn.Trainer, circuit: Callable[..., Any], array: Callable[..., Any], slope: Callable[..., Any]
) -> tuple[Callable[[Any], Any], dict[str, Any]]:
    """The trainer's own loss, on its own points, and its start. The heat equation's terms are linear."""
    for_points, for_starts = np.random.default_rng(0).spawn(2)
    (model,) = trainer.start(for_starts).models.values()
    node, terms = qml.QNode(circuit, qml.device("default.qubit"), diff_method="backprop"), []
    for term in trainer.problem.training_equations().terms:
        points, weights = term.sample(trainer.points, for_points)
        source, slopes = term.linearize(term.prepare(points), np.zeros((len(term.orders), len(points))))
        slopes = slopes / np.prod(model.box.radius ** np.array(term.orders), axis=1, keepdims=True)
        parts = model.box.to_unit(points), source, slopes, weights / np.linalg.norm(weights)
        terms.append((term.orders, *map(array, parts)))

    def loss(groups: dict[str, Any]) -> Any:
        total = 0
        for orders, points, residual, slopes, weights in terms:
            for order, factor in zip(orders, slopes, strict=True):
                function = lambda u: groups["output"][0] * node(u, groups) + groups["output"][1]  # noqa: E731
                for axis in np.repeat([0, 1], order).tolist():
                    function = slope(function, axis)
                residual = residual + factor * function(points)
            total = total + ((weights * residual) ** 2).sum()
        return total

    return loss, {name: array(group) for name, group in model.parameters.items()}


def with_torch(trainer: qpinn.Trainer, circuit: Callable[..., Any]) -> Callable[[], float]:
    def slope(function: Callable[[Any], Any], axis: int) -> Callable[[Any], Any]:
        return lambda u: torch.autograd.grad(function(u).sum(), u, create_graph=True)[0][:, axis]

    loss, groups = loss_of(trainer, circuit, lambda each: torch.tensor(each, requires_grad=True), slope)

    def epoch() -> float:
        torch.autograd.grad(value := loss(groups), list(groups.values()))
        return value.item()

    return epoch


def with_jax(trainer: qpinn.Trainer, circuit: Callable[..., Any]) -> Callable[[], float]:
    def slope(function: Callable[[Any], Any], axis: int) -> Callable[[Any], Any]:
        return lambda u: jax.jvp(function, (u,), (jax.numpy.zeros_like(u).at[:, axis].set(1),))[1]

    loss, groups = loss_of(trainer, circuit, jax.numpy.asarray, slope)
    compiled = jax.jit(jax.value_and_grad(loss))
    return lambda: float(jax.block_until_ready(compiled(groups))[0])


def speed() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for circuit in (dqc, fourier):
        trainer = qpinn.Trainer(qpinn.read_problem("pde-heat"), circuit.__name__, epochs=EPOCHS)
        first, again = trainer.run(), trainer.run()
        rows.append([circuit.__name__, "qpinn", f"{1e3 * again.seconds / EPOCHS:.2f}", f"{first.seconds:.1f}", "", ""])
        for name, peer in (("PennyLane with PyTorch", with_torch), ("PennyLane under `jax.jit`", with_jax)):
            loss, setup = timed(epoch := peer(trainer, circuit))
            np.testing.assert_allclose(loss, first.losses[0], rtol=1e-6)
            seconds = timed(epoch, 10)[1]
            whole = setup + (EPOCHS - 1) * seconds
            ratios = seconds * EPOCHS / again.seconds, whole / first.seconds
            rows.append(["", name, f"{1e3 * seconds:.1f}", f"{whole:.0f}", *(f"{each:.0f}" for each in ratios)])
    header = ["Model", "Trained by", "An epoch, ms", "A run, s", "Ratio of epochs", "Ratio of runs"]
    publish("benchmarks.md", "rivals", table(header, rows), setting("jax", "pennylane", "torch"))


def study(folder: Path) -> None:
    summary = command("study", "rivals", "--out", folder).result
    (results,) = named_study("rivals").tables(summary)
    publish("paper.md", "rivals", table(results.header, results.rows), summary["verdict"])
    shutil.copy(folder / "figures/errors.png", DOCS / "rivals.png")


if __name__ == "__main__":
    speed()
    with tempfile.TemporaryDirectory() as scratch:
        study(Path(sys.argv[1] if len(sys.argv) > 1 else scratch) / "rivals")
