"""Whether a verdict of `converged` can be trusted, and how cost grows with the number of factors."""

import json
import sys

import numpy as np
from common import process, publish, setting, table
from references import LinearMarket

import qpinn


def reliability() -> None:
    rows = []
    for tol, seeds in ((1e-4, range(40)), (1e-6, range(40, 80)), (1e-8, range(80, 120))):
        converged, errors = [], []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            market = LinearMarket.random(rng, rng.integers(1, 4), rng.integers(1, 4))
            solution = qpinn.solve(market.problem(), tol=tol)
            converged.append(solution.status == "converged")
            errors.append(market.error(solution, rng) / tol)
        rows.append([f"{tol:g}", len(seeds), sum(converged), f"{np.max(errors, where=converged, initial=0):.2f}"])
    publish(
        "benchmarks.md", "reliability", table(["Tolerance", "Markets", "Converged", "Worst error / tolerance"], rows)
    )


def one_market(factors: int) -> None:
    rng = np.random.default_rng(factors)
    market = LinearMarket.random(rng, factors, factors)
    market.horizon, market.aversion, market.sharpe = 5.0, 5.0, market.sharpe / factors**0.5
    solution = qpinn.solve(market.problem(), tol=1e-6)
    print(json.dumps(solution.summary() | {"error": market.error(solution, rng)}))


def growth() -> None:
    rows = []
    for factors in range(1, 11):
        run = process(__file__, factors)
        found = run.result
        rows.append(
            [
                factors,
                f"{found['seconds']:.1f}",
                f"{run.megabytes:.0f}",
                f"{found['error']:.0e}",
                found["status"],
                found["rank"],
                found["qubits"],
            ]
        )
    header = ["Factors", "Seconds", "MB", "Error", "Status", "Rank", "Qubits"]
    publish("benchmarks.md", "factors", table(header, rows), setting())


if __name__ == "__main__":
    if sys.argv[1:]:
        one_market(int(sys.argv[1]))
    else:
        growth()
        reliability()
