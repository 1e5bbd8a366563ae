import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import prices_from

from qpinn.catalogue import example


def test_solve_then_eval_in_a_new_process(run, predictable):
    solved = run("solve", "--out", "here", "--json")
    assert solved.status == 0
    assert solved.json.keys() >= {"status", "error_estimate", "model", "rank", "parameters", "qubits", "seconds"}
    assert "march" in solved.err
    Path("points.csv").write_text("t,x,sharpe\n0,1,0.3\n5,2,-0.1\n")
    command = [sys.executable, "-m", "qpinn", "eval", "here", "--points", "points.csv", "--json"]
    points = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["points"]
    assert [point["at"] for point in points] == [{"t": 0, "x": 1, "sharpe": 0.3}, {"t": 5, "x": 2, "sharpe": -0.1}]
    for point in points:
        assert point["value"] == pytest.approx(predictable.value(point["at"]), rel=1e-6)
        assert point["allocation"] == pytest.approx(predictable.allocation(point["at"]), abs=1e-6)


def test_a_missed_tolerance_exits_3_and_is_marked_everywhere(run):
    solved = run("solve", "predictable", "--rank", 1, "--degree", 2, "--tol", 1e-8, "--out", "out")
    assert solved.status == 3
    assert re.search(r"estimated error is \d.\de-02, short of the tolerance of 1e-08", solved.out)
    assert "Not converged." in Path("out/report.html").read_text()
    assert "did not converge" in run("eval", "out", "--at", "sharpe=0").err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("risk_aversion", "risk_aversoin", "p.toml: investor: unknown key 'risk_aversoin'. Did you mean"),
        ("rate = 0.02", "rate = 0,02", "p.toml: this is not valid TOML: .*line 8"),
    ],
)
def test_a_mistake_in_a_file_exits_2_with_one_line(run, old, new, message):
    Path("p.toml").write_text(example("predictable").replace(old, new))
    result = run("solve", "p.toml", "--json")
    assert (result.status, result.out, len(result.err.splitlines())) == (2, "", 1)
    assert re.search(message, result.err)
    assert not Path("qpinn-out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve predictible", "Did you mean 'predictable'"),
        ("solve missing.toml", "no such problem file"),
        ("solve --degree high", "--degree: 'high'"),
        ("solve --out saved/solution.json", "not a folder"),
        ("eval nowhere --at t=0", "no such file"),
        ("eval saved", "either --at"),
        ("eval saved --at sharpe", "not name=number"),
        ("eval saved --at sharpe=5", "sharpe = 5 is outside the solved range"),
        ("eval saved --points missing.csv", "cannot be read"),
        ("examples mertn", "Did you mean 'merton'"),
    ],
)
def test_bad_arguments_exit_2(run, predictable, arguments, message):
    predictable.save("saved")
    result = run(*arguments.split())
    assert result.status == 2
    assert message in result.err


def test_examples_are_listed_and_printed(run):
    assert "merton-volatility" in run("examples").out
    assert run("examples", "merton").out == example("merton")


def test_help_imports_nothing_heavy():
    check = "import sys, qpinn.cli; print(sorted({'numpy', 'pydantic', 'pandas', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(
    "text",
    [
        "t;x;sharpe\r\n1,5;2;0,25\r\n;;\r\n",
        "sep=;\nMy points\n\nT ; x ; sharpe\n1.5;2;0.25\nThe end",
        ",t,x,sharpe\n0,1.5,2,25e-2",
    ],
)
def test_points_saved_from_a_spreadsheet(run, predictable, text):
    predictable.save("out")
    Path("points.csv").write_text(text, encoding="utf-16", newline="")
    assert run("eval", "out", "--points", "points.csv", "--json").json["points"][0]["at"] == {
        "t": 1.5,
        "x": 2,
        "sharpe": 0.25,
    }


def test_a_problem_saved_on_windows(run):
    Path("p.toml").write_text(example("merton"), encoding="utf-16", newline="\r\n")
    assert run("solve", "p.toml").status == 0


def test_an_interrupted_solve_keeps_its_best_and_the_earlier_one(run, predictable, monkeypatch):
    earlier = predictable.save("out").read_bytes()
    steps = iter([lambda: signal.raise_signal(signal.SIGINT)])
    monkeypatch.setattr("qpinn.cli.terminal.Progress.__call__", lambda *_: next(steps, lambda: None)())
    # A test run in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = run("solve", "--out", "out", "--json")
    signal.signal(signal.SIGINT, inherited)
    assert (result.status, Path("out/solution.json").read_bytes()) == (3, earlier)
    assert "interrupted" in result.json["message"]
    assert run("eval", "out/interrupted", "--at", "sharpe=0.3", "--json").json["points"][0]["cash"] == pytest.approx(
        0.444, abs=0.01
    )


def test_a_band_is_solved_read_reported_and_exported(run):
    Path("band.toml").write_text(example("trading-cost").replace("assets.stock", 'assets."<b>&"'))
    solved = run("solve", "band.toml", "--tol", 5e-3, "--out", "band")
    assert re.search(r"<b>& +0.00% +4[56]\.\d\d% to 5[67]\.\d\d% +buy 4", solved.out)
    page = Path("band/report.html").read_text()
    assert "<b>&" not in page.rpartition("<script>")[0]
    assert re.search(r"Costs take 1\.\d basis points .* The band saves [45]\.\d basis points", page)
    (point,) = run("eval", "band", "--at", "<b>&=0.9", "--json").json["points"]
    assert point["band"]["<b>&"] == pytest.approx([0.46, 0.569], abs=5e-3)
    assert point["allocation"]["<b>&"] == pytest.approx(point["band"]["<b>&"][1])
    edge = run("circuit", "band", "--field", "<b>&.high", "--qasm", "edge.qasm", "--json").json
    assert edge["value"] == pytest.approx(point["band"]["<b>&"][1])
    assert "<b>" not in Path("edge.qasm").read_text()


def test_allocate_lists_the_trades_from_two_holdings(run):
    returns = np.random.default_rng(0).normal(0.005, 0.05, (240, 2))
    prices_from(returns).rename_axis("date").to_csv("prices.csv")
    options = ["--risk-aversion", 5, "--horizon", 5, "--careful", "--no-backtest", "--tol", 0.03, "--out", "out"]
    found = run("allocate", "prices.csv", *options, "--trading-cost", 0.004, "--holdings", "a0=0.9", "--json").json
    assert found["band_method"] == "exact"
    assert found["trades"]["a0"] < 0 < found["trades"]["a1"]
    assert all(low < found["targets"][name] < high for name, (low, high) in found["region"].items())
    assert "no-trade region" in Path("out/report.html").read_text()
    assert "names no asset" in run("allocate", "prices.csv", *options, "--holdings", "0.4").err
