"""The 30 QPINN runs of the paper's first experiment, against PennyLane and a batched PyTorch state vector."""

import json
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from common import process, publish, setting, table, timed

import qpinn

EPOCHS = 30 * (8 * 70 + 1930)


def ours() -> None:
    make = qpinn.paper_trainer
    began = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(make("fixed-volatility").run, range(51, 3051, 100)))
    print(json.dumps(time.perf_counter() - began))


def with_pennylane(x: Any, t: Any, groups: list[Any]) -> Any:
    import pennylane as qml
    import torch

    def circuit() -> Any:
        for wire in range(5):
            qml.Hadamard(wire)
        for selector, u, short, long in ((1, x, *groups[:2]), (3, t, *groups[2:4])):
            qml.ctrl(qml.RZ(short[0], selector + 1), [0, selector], [1, 0])
            for gate, angle in ((qml.RZ, long[0]), (qml.RX, -2 * torch.arccos(u)), (qml.RZ, long[1])):
                qml.ctrl(gate(angle, selector + 1), [0, selector])
        qml.ctrl(qml.IsingZZ(groups[4][0], [2, 3]), 0)
        qml.Hadamard(0)
        return qml.expval(qml.PauliZ(0))

    return qml.QNode(circuit, qml.device("default.qubit", wires=5), interface="torch", diff_method="backprop")()


def with_state_vector(x: Any, t: Any, groups: list[Any]) -> Any:
    """Only the register's 16 amplitudes: the Hadamard test is taken as an overlap, which favours this peer."""
    import torch

    z = torch.tensor([1.0, -1.0], dtype=torch.float64)
    state = torch.full((len(x), 2, 2, 2, 2), 0.25, dtype=torch.complex128)
    for u, short, long in ((t, *groups[2:4]), (x, *groups[:2])):
        u = u[:, None, None, None]
        turned = state[..., 1, :] * torch.exp(-0.5j * long[0] * z)
        turned = (u * turned + 1j * torch.sqrt(1 - u**2) * turned.flip(-1)) * torch.exp(-0.5j * long[1] * z)
        state = torch.stack([state[..., 0, :] * torch.exp(-0.5j * short[0] * z), turned], dim=-2).permute(0, 3, 4, 1, 2)
    return (state * torch.exp(-0.5j * groups[4][0] * torch.outer(z, z)[:, :, None])).sum(dim=(1, 2, 3, 4)).real / 4


def seconds_an_epoch(circuit: Callable[..., Any], epochs: int) -> float:
    import torch

    trainer = qpinn.paper_trainer("fixed-volatility")
    start = trainer.model(np.random.default_rng(0).spawn(2)[1])
    groups = [torch.tensor(g.ravel(), requires_grad=True) for name, g in start.parameters.items() if name != "weights"]
    line, end = torch.linspace(0.01, 0.99, 50, dtype=torch.float64), torch.full((50,), 0.99, dtype=torch.float64)

    def epoch() -> float:
        x, t = line.clone().requires_grad_(), line.clone().requires_grad_()
        v_x, v_t = torch.autograd.grad(5 * circuit(x, t, groups).sum(), (x, t), create_graph=True)
        (v_xx,) = torch.autograd.grad(v_x.sum(), x, create_graph=True)
        terminal, wealth = (5 * circuit(torch.cat([line, end]), torch.cat([end, line]), groups)).split(50)
        loss = (((v_t + 0.02 * x * v_x) * v_xx - 0.0095**2 / 2 * v_x**2) ** 2).mean() + (
            (terminal - line**0.95 / 0.95) ** 2
        ).mean()
        loss = loss + 5 * ((wealth - torch.exp(0.019857375 * (1 - line)) / 0.95) ** 2).mean()
        for group, gradient in zip(groups, torch.autograd.grad(loss, groups), strict=True):
            signs = gradient / (gradient.abs() + 1e-6)
            group.data -= 5e-3 * group.data.norm().clamp(max=10) / signs.norm() * signs
        return loss.item()

    # The same circuit and loss must give the same number.
    np.testing.assert_allclose(epoch(), replace(trainer, starts=1, epochs=1).run(0).losses[0], rtol=1e-9)
    return timed(lambda: [epoch() for _ in range(epochs)])[1] / epochs


if __name__ == "__main__":
    if sys.argv[1:]:
        ours()
    else:
        own = process(__file__, "ours").result
        rows = [["qpinn, measured, compilation included", f"{own:.1f}", "", ""]]
        for name, circuit, epochs, goal in (
            ("PennyLane with PyTorch", with_pennylane, 30, 1000),
            ("Batched PyTorch state vector", with_state_vector, 300, 100),
        ):
            seconds = EPOCHS * seconds_an_epoch(circuit, epochs)
            rows.append([f"{name}, extrapolated from {epochs} epochs", f"{seconds:.0f}", f"{seconds / own:.0f}", goal])
        publish(
            "benchmarks.md",
            "training",
            table(["30 runs", "Seconds", "qpinn is faster by", "Goal"], rows),
            setting("jax", "pennylane", "torch"),
        )
