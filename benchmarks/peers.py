"""Time to a given error, against DeepXDE and jinns. The argument is each peer's budget in seconds.

Every clock starts after the imports, and includes set-up and compilation.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.stats  # noqa: F401 (imported by the first solve; the peers' imports are off the clock too)
from common import DOCS, process, publish, setting, table
from references import error, reference

import qpinn
from qpinn.reports.figures import legend, panels, render

PROBLEMS = ("log-volatility", "five-factors", "pde-burgers", "pde-poisson-10d")
PEERS = {"DeepXDE": "with_deepxde.py", "jinns": "with_jinns.py"}


def ours(name: str) -> list[tuple[float, float]]:
    (points, expected), curve = reference(name), []
    for tol in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8):
        solution = qpinn.solve(name, tol=tol)
        answers = solution.evaluate(dict(zip(solution.problem.inputs, points.T, strict=True)))
        found = [answers["value"]]
        if "allocation" in answers:
            exponent = 1 - solution.problem.spec.investor.risk_aversion
            found = [exponent * np.log(answers["certainty_equivalent"]), *answers["allocation"].values()]
        curve.append((solution.seconds, error(name, np.column_stack(found), expected)))
    return curve


if __name__ == "__main__":
    budget, rows = float(sys.argv[1]) if sys.argv[1:] else 20, []
    figure, axes = panels(len(PROBLEMS))
    for name, panel in zip(PROBLEMS, axes, strict=True):
        curves = {"qpinn": ours(name)} | {
            peer: process(Path(__file__).with_name(script), name, budget).result for peer, script in PEERS.items()
        }
        for curve in curves.values():
            panel.loglog(*np.transpose(curve), ".-")
        panel.set(title=name, xlabel="seconds", ylabel="largest error")
        legend(panel, list(curves))
        last_seconds, lowest = curves["qpinn"][-1]
        for peer in PEERS:
            seconds, best = min(curves[peer], key=lambda point: np.nan_to_num(point[1], nan=np.inf))
            needed = min((time for time, reached in curves["qpinn"] if reached <= best), default=np.inf)
            cells = (
                f"{best:.0e} in {seconds:.0f} s",
                f"{needed:.2f} s",
                f"{seconds / needed:.0f}",
                f"{lowest:.0e} in {last_seconds:.1f} s",
                f"{best / lowest:.0e}",
            )
            rows.append([f"`{name}`, {peer}", *cells])
    header = [
        "Problem, peer",
        "Peer's best",
        "qpinn matches it in",
        "Times faster (goal 10)",
        "qpinn at 1e-8",
        "Times lower (goal 100)",
    ]
    (DOCS / "error-against-time.png").write_bytes(render(figure, "png"))
    publish(
        "benchmarks.md",
        "peers",
        table(header, rows),
        f"Each peer had {budget:g} s. " + setting("deepxde", "torch", "jinns", "jax"),
    )
