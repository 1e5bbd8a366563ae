import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qpinn.catalogue import example


def test_solve_then_eval_in_a_new_process(run, predictable):
    solved = run("solve", "--out", "here", "--json")
    assert solved.status == 0
    assert solved.json.keys() >= {"status", "error_estimate", "model", "rank", "parameters", "qubits", "seconds"}
    assert "coefficients" in solved.err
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


def test_allocate_from_prices(run, rng):
    returns = rng.normal(0.004, 0.04, 240)
    prices = pd.Series(
        100 * np.exp(np.append(0, returns.cumsum())), pd.date_range("2000-01-31", periods=241, freq="ME")
    )
    prices.rename("fund").to_csv("prices.csv", index_label="Date")
    result = run("allocate", "prices.csv", "--risk-aversion", 8, "--horizon", 5, "--json")
    variance = 12 * returns.var(ddof=1)
    assert result.json["allocation"]["fund"] == pytest.approx(
        (12 * returns.mean() + variance / 2 - 0.02) / (8 * variance)
    )
    assert result.json["cash"] == pytest.approx(1 - result.json["allocation"]["fund"])
    assert "2% a year is assumed" in result.err


def test_allocate_from_the_french_layout(run, rng):
    excess = rng.normal(0.8, 4, 120).round(2)
    rows = [
        f"{2000 + k // 12}{k % 12 + 1:02},{value:8.2f},    1.00,   -{k % 3}.00,    0.25"
        for k, value in enumerate(excess)
    ]
    header = ",Mkt-RF,SMB,HML,RF"
    lines = [
        "Made up for a test.",
        "",
        header,
        *rows,
        "",
        " Annual Factors",
        header,
        "  2000, 9, 9, 9, 9",
        "",
        "Footer",
    ]
    Path("factors.csv").write_text("\r\n".join(lines))
    result = run("allocate", "factors.csv", "--risk-aversion", 10, "--horizon", 5, "--json").json
    returns, rate = np.log1p((excess + 0.25) / 100), 12 * np.log(1.0025)
    variance = 12 * returns.var(ddof=1)
    assert result["allocation"] == pytest.approx(
        {"market": (12 * returns.mean() + variance / 2 - rate) / (10 * variance)}
    )
