"""Circuit costs, and the error that noise and shots cause."""

import math
from dataclasses import replace

import numpy as np
import optax
from common import publish, setting, table

import qpinn
from qpinn.circuits import Circuit, ExactBackend, QiskitBackend
from qpinn.studies.protocols import POLYNOMIAL

LAYOUTS = ("paper", "compact")
# The same polynomial in the four terms that the paper writes. Each factor is half a Chebyshev polynomial.
FACTORS = {"weights": [0.35, 0.25, 0.25, 0.15], "factors": [np.eye(4)[[2, 3, 0, 1]] / 2, np.eye(4)[[3, 1, 2, 3]] / 2]}
POINT = {"t": 0, "x": 1, "sharpe": 0.3}


def counts(circuit: Circuit) -> list[str]:
    native, cnot = circuit.cost(), circuit.in_cnots().cost()
    return [
        *map(str, (native.qubits, native.parameters, native.depth, cnot.gates["cx"], cnot.depth)),
        f"{native.scale:.3g}",
    ]


def costs() -> None:
    # The paper's D, R and L; then the total degree that it gives the earlier construction.
    inputs, rank, degree, total = 2, 4, 3, 5
    index_qubits = math.log2(total) + total * math.log2(inputs)
    tensor = [
        2 * inputs + math.ceil(math.log2(rank)) + 1,
        rank * inputs * degree,
        rank * inputs * degree * round(math.log2(rank)),
    ]
    earlier = [
        inputs + math.ceil(index_qubits),
        total * inputs**total * (total + inputs),
        total**2 * inputs**total * math.ceil(index_qubits),
    ]
    as_written = qpinn.compile(FACTORS, basis="chebyshev")
    rows = [
        ["Leading terms: tensor theorem", tensor[0], tensor[1], "", "", tensor[2], ""],
        ["Leading terms: Yu et al.", earlier[0], earlier[1], "", "", earlier[2], ""],
        *(
            [f"Counted: rank 4 as written, {each}", *counts(as_written.circuit(layout=each, gates="native"))]
            for each in LAYOUTS
        ),
        ["Counted: rank found by `compile`, compact", *counts(qpinn.compile(POLYNOMIAL).circuit(gates="native"))],
        [
            "Counted: its monomials",
            *counts(qpinn.compile(POLYNOMIAL, construction="monomials").circuit(gates="native")),
        ],
    ]
    header = ["Qubits", "Parameters", "Native depth", "CNOTs", "CNOT depth", "Scale"]
    publish("circuits.md", "example", table(["The paper's polynomial", *header], rows))
    rows = [
        [f"{tol:g}, {layout}", *counts(qpinn.solve("predictable", tol=tol).circuit(layout=layout, gates="native"))]
        for tol in (1e-2, 1e-8)
        for layout in LAYOUTS
    ]
    publish("circuits.md", "solved", table(["`predictable`: tolerance, layout", *header], rows))


def errors(measured: dict, exact: dict) -> str:
    value = np.sqrt(np.mean((measured["value"] / exact["value"] - 1) ** 2))
    weight = np.sqrt(np.mean((measured["allocation"]["stock"] - exact["allocation"]["stock"]) ** 2))
    return f"{value:.1e}, {weight:.1e}"


def noise_and_shots() -> None:
    solution = qpinn.solve("predictable", tol=1e-2)
    exact = solution.evaluate(POINT)
    rows = [
        [
            f"{noise:g}",
            *(errors(solution.measure(QiskitBackend(noise=noise, layout=each), POINT), exact) for each in LAYOUTS),
        ]
        for noise in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
    ]
    publish("circuits.md", "noise", table(["CNOT error", "Paper: value, weight", "Compact: value, weight"], rows))
    repeated = POINT | {"t": np.zeros(30)}
    rows = [
        [
            f"{shots:,}",
            *(
                errors(solution.measure(QiskitBackend(shots=shots, layout=each, seed=seed), repeated), exact)
                for seed, each in enumerate(LAYOUTS)
            ),
        ]
        for shots in (100, 1000, 10_000)
    ]
    rows += [
        [f"{shots:,} (`exact`)", *[errors(solution.measure(ExactBackend(shots=shots), repeated), exact)] * 2]
        for shots in (10**6, 10**8)
    ]
    header = ["Shots a circuit", "Paper: value, weight", "Compact: value, weight"]
    publish("circuits.md", "shots", table(header, rows), setting("qiskit", "qiskit-aer"))


def training_with_shots() -> None:
    """The loss after training is exact; the training itself sees only shots."""
    trainer = replace(
        qpinn.paper_trainer("fixed-volatility"), starts=1, points=10, optimizer=optax.adam(0.1), epochs=60
    )

    def exact_loss(model: object) -> str:
        return f"{replace(trainer, model=lambda _: model, epochs=1).run(51).losses[0]:.2g}"

    rows = []
    for name, backend in (
        ("none: exact gradients", None),
        ("`qiskit`, 1,000 shots", QiskitBackend(shots=1000)),
        ("`exact`, 100,000 shots", ExactBackend(shots=10**5)),
    ):
        seen = []
        replace(
            trainer, backend=backend, callback_every=20, callbacks=[lambda *now, seen=seen: seen.append(now[2])]
        ).run(51)
        rows.append([name, f"{replace(trainer, epochs=1).run(51).losses[0]:.2g}", *map(exact_loss, seen)])
    publish(
        "circuits.md", "training", table(["Backend", "Loss at the start", "Epoch 20", "Epoch 40", "Epoch 60"], rows)
    )


if __name__ == "__main__":
    costs()
    noise_and_shots()
    training_with_shots()
