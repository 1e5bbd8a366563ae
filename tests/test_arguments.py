"""Whatever is wrong with an argument of the public interface, the error is an InputError that names it."""

import inspect

import numpy as np
import pytest
from helpers import prices_from

import qpinn
from qpinn import circuits

WRONG = [object(), np.arange(4).reshape(2, 2) * 0.5j, {"?": object()}, [[object()]]]


def calls():
    polynomial, merton = qpinn.compile("x*y"), qpinn.solve("merton")
    prices = prices_from(np.random.default_rng(0).normal(0.005, 0.04, (100, 2)))
    calibration, at = qpinn.calibrate(prices), {"x": 0.5, "y": 0.5}
    return [
        (qpinn.solve, [], {"problem": "merton"}),
        (qpinn.compile, [], {"polynomial": "x"}),
        (qpinn.load, [], {"folder": "."}),
        (qpinn.read_problem, [], {"source": "merton"}),
        (qpinn.verify, [], {"solution": merton}),
        (qpinn.report, [], {"solution": merton, "path": "report.html"}),
        (qpinn.sweep, [], {"problem": "merton", "out": "out"}),
        (qpinn.study, [], {"name": "fair", "out": "out"}),
        (qpinn.inspect, [], {"source": prices}),
        (qpinn.calibrate, [prices], {}),
        (qpinn.plan, [], {"age": 35, "wealth": 1e4, "income": 5e4}),
        (qpinn.Trainer, [], {"problem": merton.problem}),
        (qpinn.paper_trainer, [], {"experiment": "polynomial"}),
        (qpinn.capped_lamb, [], {"learning_rate": 0.1}),
        (calibration.allocate, [], {}),
        (calibration.save, [], {"path": "market.toml"}),
        (polynomial.save, [], {"folder": "out"}),
        (polynomial.measure, [], {"backend": circuits.ExactBackend(), **at}),
        (polynomial.circuit, [at], {}),
        (polynomial.circuits, [at], {}),
        (polynomial.circuit(at).to_qasm, [], {}),
        (polynomial.circuit().cost().shots, [], {"error": 0.1}),
        *((kind, [], {}) for kind in (circuits.ExactBackend, circuits.PennyLaneBackend, circuits.QiskitBackend)),
        (circuits.chain, [], {"phases": [1, 2]}),
        (circuits.product_of_chains, [], {"phases": [[1, 2]]}),
        (circuits.sum_of_chain_products, [], {"weights": [1], "phases": [[[1, 2]]]}),
        (circuits.tensor_circuit, [], {"weights": [1], "registers": [([[1]], [[1, 2]])]}),
        (circuits.register_phases, [], {"coefficients": [0, 0.5]}),
    ]


def test_an_argument_of_the_wrong_kind_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = []
    for function, ordered, named in calls():
        for name, parameter in inspect.signature(function).parameters.items():
            for value in WRONG * (parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)):
                try:
                    function(*ordered, **named | {name: value})
                    raw.append((function.__name__, name, "accepted"))
                except qpinn.InputError:
                    pass
                except Exception as error:
                    raw.append((function.__name__, name, repr(error)[:60]))
    assert not raw


def test_odd_but_valid_arguments_work(tmp_path):
    constant = qpinn.compile("2", variables=["x"], construction="monomials")
    assert constant.measure(circuits.PennyLaneBackend(), x=[0.5, 0.1])["value"] == pytest.approx([2, 2])
    assert qpinn.compile("x*y").measure(circuits.ExactBackend(shots=10), x=[], y=1)["value"].shape == (0,)
    assert list(qpinn.sweep("merton", tmp_path, ranks=np.arange(1, 2), runs=1)["settings"]) == ["inspired-rank1"]
    with pytest.raises(qpinn.InputError, match="models"):
        qpinn.sweep("merton", tmp_path, models=[])
