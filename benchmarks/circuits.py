"""Circuit costs, and the error that noise and shots cause."""

import math
import tempfile
from dataclasses import replace
from functools import partial

import numpy as np
import optax
from common import command, publish, setting, table, timed

import qpinn
from qpinn.circuits import Circuit, ExactBackend, QiskitBackend
from qpinn.studies.protocols import POLYNOMIAL

LAYOUTS = ("paper", "compact")
DEVICES = ("torino", "fez", "marrakesh")
# The same polynomial in the four terms that the paper writes. Each factor is half a Chebyshev polynomial.
FACTORS = {"weights": [0.35, 0.25, 0.25, 0.15], "factors": [np.eye(4)[[2, 3, 0, 1]] / 2, np.eye(4)[[3, 1, 2, 3]] / 2]}
POINT = {"t": 0, "x": 1, "sharpe": 0.3}
_SHOTS, _REPEATS = 20_000_000, 20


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
        [
            f"{tol:g}, {layout}",
            *counts(qpinn.solve("predictable", tol=tol).circuits(POINT, layout=layout, gates="native")[0]),
        ]
        for tol in (1e-2, 1e-8)
        for layout in (*LAYOUTS, "fused", "split")
    ]
    publish("circuits.md", "solved", table(["`predictable`: tolerance, layout", *header], rows))


def errors(runs: list[dict], exact: dict) -> list[str]:
    """Root mean squares: in the weight, and in the certainty equivalent."""
    weights = [each["allocation"]["stock"] - exact["allocation"]["stock"] for each in runs]
    amounts = [each["certainty_equivalent"] / exact["certainty_equivalent"] - 1 for each in runs]
    return [f"{np.sqrt(np.mean(np.square(weights))):.4f}", f"{np.sqrt(np.mean(np.square(amounts))):.2%}"]


class Remembering(QiskitBackend):
    """Simulates each circuit once, however often its shots are drawn."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self._exact, self._known = QiskitBackend(device=options["device"]), {}

    def run(self, circuit: Circuit, input_angles: np.ndarray) -> np.ndarray:
        if (key := input_angles.tobytes()) not in self._known:
            self._known[key] = self._exact.run(circuit, input_angles)
        self.usage.two_qubit_gates = self._exact.usage.two_qubit_gates
        return self._drawn(self._known[key], self.shots)


def on_devices() -> None:
    solution, rows = qpinn.solve("predictable", tol=1e-6), []
    small = qpinn.solve("predictable", model="qpinn", max_cnots=40, tol=1e-2)
    cases = [(layout, solution, layout) for layout in ("paper", "compact", "fused", "split")]
    for title, own, layout in [*cases, ("compact, within 40 CNOTs", small, "compact")]:
        for device in DEVICES:
            row = [title, device.title()]
            for mitigate in (False, True):
                own.measure(counting := ExactBackend(layout=layout, mitigate=mitigate), POINT)
                shots = min(_SHOTS // counting.usage.circuits, QiskitBackend.most_shots)
                backend = Remembering(device=device, layout=layout, mitigate=mitigate, shots=shots)
                try:
                    found = errors([own.measure(backend, POINT) for _ in range(_REPEATS)], solution.evaluate(POINT))
                except qpinn.InputError as error:
                    if not str(error).startswith("mitigate"):
                        raise
                    found = ["no signal"] * 2
                row += [counting.usage.circuits, backend.usage.two_qubit_gates] * (not mitigate) + found
            rows.append(row)
    header = ["Layout", "Device", "Circuits", "CZ in each", "Weight", "Certainty equivalent", "Mitigated: weight"]
    footer = setting("qiskit", "qiskit-aer", "qiskit-ibm-runtime")
    publish("circuits.md", "devices", table([*header, "Mitigated: certainty equivalent"], rows), footer)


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


def fault_tolerant() -> None:
    rows = []
    for name, tol in (("predictable", 1e-6), ("pde-heat", 1e-6), ("pde-poisson-10d", 1e-4), ("pde-control-100", 1e-3)):
        solution = qpinn.solve(name, tol=tol)
        with tempfile.TemporaryDirectory() as folder:
            solution.save(folder)
            found = command("circuit", folder, "--fault-tolerant").result
        cost, point = found["fault_tolerant"], solution.problem.typical_point
        many = {variable: np.full(1000, value) for variable, value in point.items()}
        seconds = timed(partial(solution.value, many), 3)[1] / 1000
        figures = (f"{each:.1e}" for each in (found["shots"], cost["queries"], cost["t_gates"]))
        rows.append([f"`{name}`", cost["logical_qubits"], *figures, f"{1e6 * seconds:.1f}"])
    header = [
        "Solution",
        "Logical qubits",
        "Shots without amplitude estimation",
        "Queries",
        "T gates",
        "Classical microseconds",
    ]
    publish("circuits.md", "fault-tolerant", table(header, rows), setting())


if __name__ == "__main__":
    costs()
    fault_tolerant()
    on_devices()
    training_with_shots()
