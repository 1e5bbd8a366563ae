import math
import re
import sys
from pathlib import Path

import jax
import pennylane as qml
import pytest
from helpers import random_circuit_model
from qiskit import qasm2, qasm3
from qiskit.quantum_info import Statevector

import qpinn

# Qiskit's importer calls Qiskit in a way that it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:.*annotated.*:DeprecationWarning")


def z_on_first_qubit(program):
    zero, one = Statevector(program).probabilities([0])
    return zero - one


@pytest.mark.parametrize("layout", ["paper", "compact"])
@pytest.mark.parametrize("gates", ["native", "cnot"])
@pytest.mark.parametrize(
    ("rank", "degrees", "couplings"), [(3, (2, 1), ["a.signal:b.selector", "a.signal:b.signal=YX"]), (9, (1,), [])]
)
def test_qasm_runs_in_qiskit(rank, degrees, couplings, gates, layout, rng):
    circuit = random_circuit_model(rng, rank, degrees, couplings).circuit(layout)
    assert max(len(gate.controls) for gate in circuit.gates) == (6 if rank == 9 else 4)
    circuit = circuit.at(**dict.fromkeys(circuit.variables, -0.4))
    # Qiskit's reader of OpenQASM 3 takes many seconds over the thousands of CNOTs of the paper's layout.
    reader = qasm2 if (gates, layout) == ("cnot", "paper") else qasm3
    text = (circuit.in_cnots() if gates == "cnot" else circuit).to_qasm("qasm2" if reader is qasm2 else "qasm3")
    assert ("@" in text) == (gates == "native")
    assert abs(circuit.expectation()) > 1e-3
    assert z_on_first_qubit(reader.loads(text)) == pytest.approx(circuit.expectation(), abs=1e-10)


@pytest.mark.parametrize("model", ["inspired", "qpinn"])
def test_a_solutions_qasm_and_readout_give_its_value(run, model):
    qpinn.solve("predictable", model=model).save("out")
    at = ("--at", "t=2,x=1.5,sharpe=0.45", "--json")
    described = run("circuit", "out", "--qasm", "c.qasm", *at).json
    program = qasm3.loads(Path("c.qasm").read_text())
    value = eval(described["readout"], {"exp": math.exp, "z": z_on_first_qubit(program)})
    assert value == pytest.approx(run("eval", "out", *at).json["points"][0]["value"], rel=1e-9)
    assert (described["qubits"], described["depth"]) == (program.num_qubits, program.depth())
    assert described["gates"] == dict(program.count_ops())


@pytest.mark.parametrize("gates", ["native", "cnot"])
def test_qiskit_and_pennylane_take_the_problems_variables(gates):
    solution = qpinn.solve("predictable", model="qpinn", tol=1e-2)
    free, expected = solution.circuit(gates=gates), solution.circuit(t=3, sharpe=0.2).expectation()
    program = free.to_qiskit()
    assert {parameter.name for parameter in program.parameters} == {"t", "sharpe"}
    assert z_on_first_qubit(program.assign_parameters({"t": 3, "sharpe": 0.2})) == pytest.approx(expected, abs=1e-10)
    node = qml.QNode(free.to_pennylane(), qml.device("default.qubit"))
    assert node(3, sharpe=0.2) == pytest.approx(expected, abs=1e-10)


def test_the_pennylane_function_can_be_differentiated():
    circuit = qpinn.compile("x^2").circuit()
    node = qml.QNode(circuit.to_pennylane(), qml.device("default.qubit"))
    assert circuit.scale * jax.grad(node)(0.3) == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml"), ("txt", b"      ")]
)
def test_drawings(run, ending, start):
    qpinn.compile("x*y").save("out")
    assert run("circuit", "out", "--draw", f"c.{ending}").status == 0
    assert Path(f"c.{ending}").read_bytes().startswith(start)


@pytest.mark.parametrize("backend", ["qiskit", "pennylane"])
def test_a_missing_extra_is_named(run, monkeypatch, backend):
    qpinn.compile("x").save("out")
    monkeypatch.setitem(sys.modules, backend, None)
    result = run("eval", "out", "--at", "x=0", "--backend", backend)
    assert result.status == 2
    assert re.search(rf'pip install "\.\[{backend}\]"', result.err)
    assert run("circuit", "out", "--qasm", "c.qasm").status == 0


def state_in_cirq(text):
    import cirq
    from cirq.contrib.qasm_import import circuit_from_qasm

    program = circuit_from_qasm(text)
    assert [key.name for key in program.all_measurement_key_objs()] == ["c_0"]
    order = sorted(program.all_qubits())
    return cirq.drop_terminal_measurements(program).final_state_vector(qubit_order=order, dtype=complex)


def state_in_pytket(text):
    from pytket import Circuit, OpType
    from pytket.qasm import circuit_from_qasm_str

    program = circuit_from_qasm_str(text)
    assert program.n_gates_of_type(OpType.Measure) == 1
    unitary = Circuit(program.n_qubits)
    for command in program.get_commands():
        if command.op.type != OpType.Measure:
            unitary.add_gate(command.op, command.args)
    return unitary.get_statevector()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("state_of", [state_in_cirq, state_in_pytket])
@pytest.mark.parametrize("layout", ["compact", "fused", "split"])
def test_qasm_2_runs_in_other_tools(run, state_of, layout):
    qpinn.compile("x^2*y - y/2 + 0.00001*x").save("out")
    options = ["--layout", layout, "--format", "qasm2", "--measure", "--json"]
    described = run("circuit", "out", "--at", "x=0.5,y=1", "--qasm", "c.qasm", *options).json
    names = [f"c-{k + 1}.qasm" for k in range(described["circuits"])] if layout == "split" else ["c.qasm"]
    texts = [Path(name).read_text() for name in names]
    each = [(abs(state_of(text).reshape(2, -1)) ** 2).sum(axis=1) @ [1, -1] for text in texts]
    z = sum(weight * own for weight, own in zip(described.get("weights", [1]), each, strict=True))
    assert eval(described["readout"], {"z": z}) == pytest.approx(-0.249995, abs=1e-9)
    assert qasm2.loads(texts[0], strict=True).num_clbits == 1


def test_brakets_form_has_no_include_and_its_own_name_for_a_cnot():
    text = qpinn.compile("x^2").circuit(x=0.5, gates="native").to_qasm("braket", measure=True)
    statements = {re.match(r"\w+", line)[0] for line in text.splitlines() if not line.startswith("//")}
    assert statements == {"OPENQASM", "qubit", "bit", "h", "rx", "rz", "cnot", "c"}
