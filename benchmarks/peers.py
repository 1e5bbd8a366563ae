"""Time to a given error, against DeepXDE and jinns. The argument is each peer's budget in seconds.

Every clock starts after the imports, and includes set-up and compilation.
"""

import sys
from pathlib import Path

import numpy as np
from common import DOCS, Points, draw_curves, process, publish, setting, table
from references import error, reference

import qpinn
from qpinn.reports.figures import legend, panels, render

# The ridge of jinns's natural gradient: for each problem, the most promising of a few in short trials.
RIDGES = {"log-volatility": 1e-10, "five-factors": 1e-9, "pde-burgers": 1e-8, "pde-poisson-10d": 1e-6}
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)
# A peer that levels off is timed to when it first came this near its best.
NEAR = 1.25


def ours(name: str) -> Points:
    """Each point is a solve of its own, from nothing."""
    (points, expected), curve = reference(name), []
    for tol in TOLERANCES:
        solution = qpinn.solve(name, tol=tol)
        answers = solution.evaluate(dict(zip(solution.problem.inputs, points.T, strict=True)))
        found = [answers["value"]]
        if "allocation" in answers:
            exponent = 1 - solution.problem.spec.investor.risk_aversion
            found = [exponent * np.log(answers["certainty_equivalent"]), *answers["allocation"].values()]
        curve.append((solution.seconds, error(name, np.column_stack(found), expected)))
    return curve


def theirs(name: str, budget: float) -> dict[str, Points]:
    runs = {
        "DeepXDE": ["with_deepxde.py"],
        "jinns, SSBroyden": ["with_jinns.py", "ssbroyden"],
        "jinns, natural gradient": ["with_jinns.py", RIDGES[name]],
    }
    return {
        peer: process(Path(__file__).with_name(script), name, budget, *options).result
        for peer, (script, *options) in runs.items()
    }


def compare(own: Points, peer: Points) -> list[str]:
    best = np.nanmin([reached for _, reached in peer])
    seconds = min(time for time, reached in peer if reached <= NEAR * best)
    needed = min((time for time, reached in own if reached <= best), default=np.inf)
    last_seconds, lowest = own[-1]
    return [
        f"{best:.1e} in {seconds:.0f} s",
        f"{needed:.2f} s",
        f"{seconds / needed:.0f}",
        f"{lowest:.1e} in {last_seconds:.1f} s",
        f"{float(f'{best / lowest:.2g}'):,.0f}",
    ]


if __name__ == "__main__":
    budget, rows = float(sys.argv[1]) if sys.argv[1:] else 120, []
    qpinn.solve("merton")  # Keeps imports off the clock.
    figure, axes = panels(len(RIDGES))
    for name, panel in zip(RIDGES, axes, strict=True):
        own, peers = ours(name), theirs(name, budget)
        draw_curves(panel, name, [own, *peers.values()])
        rows += [[f"`{name}`", peer, *compare(own, curve)] for peer, curve in peers.items()]
    legend(axes[0], ["qpinn", *peers])
    (DOCS / "error-against-time.png").write_bytes(render(figure, "png"))
    header = ["Problem", "Peer", "Its best", "qpinn matches it in", "Times faster (goal 10)"]
    header += [f"qpinn at {TOLERANCES[-1]:g}", "Times lower (goal 100)"]
    versions = setting("deepxde", "torch", "jinns", "jax")
    publish("benchmarks.md", "peers", table(header, rows), f"Each peer had {budget:g} s. {versions}")
