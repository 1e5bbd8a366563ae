"""Hard markets with reference answers, and how cost grows with the number of factors."""

import json
import sys

import grids
import numpy as np
from common import process, publish, setting, table
from references import REFERENCE, LinearMarket, reference_error

import qpinn


def hard_markets() -> None:
    rows = []
    for path in sorted(REFERENCE.glob("*.toml")):
        tol = json.loads(path.with_suffix(".json").read_text())["tolerance"]
        solution = qpinn.solve(path, tol=tol)
        errors = (f"{error:.0e}" for error in (tol, solution.error_estimate, reference_error(solution, path.stem)))
        rows.append([f"`{path.stem}`", *errors, f"{solution.seconds:.1f}", solution.summary()["pieces"]])
    publish("benchmarks.md", "hard", table(["Market", "Tolerance", "Estimate", "Error", "Seconds", "Pieces"], rows))


def one_market(kind: str, factors: int) -> None:
    if kind == "linear":
        rng = np.random.default_rng(factors)
        market = LinearMarket.random(rng, factors, factors)
        market.horizon, market.aversion, market.sharpe = 5.0, 5.0, market.sharpe / factors**0.5
        solution = qpinn.solve(market.problem(), tol=1e-6)
        error = market.error(solution, rng)
    else:
        mixing = grids.rotation(factors)
        solution = qpinn.solve(grids.market(mixing), tol=1e-5)
        error = grids.solution_error(mixing, solution)
    print(json.dumps(solution.summary() | {"error": error}))


def growth() -> None:
    rows = []
    for kind, counts in {"linear": (1, 2, 5, 10, 15, 20), "mixed": (2, 4, 6, 8, 10)}.items():
        for factors in counts:
            found, _, megabytes = process(__file__, kind, factors)
            measured = [f"{found['seconds']:.1f}", f"{megabytes:.0f}", f"{found['error']:.0e}"]
            rows.append([f"{factors} {kind}", *measured, found["status"], found["rank"], found["qubits"]])
    header = ["Factors", "Seconds", "MB", "Error", "Status", "Rank", "Qubits"]
    publish("benchmarks.md", "factors", table(header, rows), setting())


if __name__ == "__main__":
    if sys.argv[1:]:
        one_market(sys.argv[1], int(sys.argv[2]))
    else:
        growth()
        hard_markets()
