"""Time to a given error, against DeepXDE and jinns. The argument scales each peer's time, for a quick trial.

Every clock starts after the imports, and includes set-up and compilation.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

import numpy as np
from common import DOCS, Points, draw_curves, process, publish, setting, table
from references import FRONTS

from qpinn.reports.figures import legend, panels, render

# The ridge of jinns's natural gradient: for each problem, the most promising of a few in short trials.
RIDGES = {"log-volatility": 1e-10, "five-factors": 1e-9, "pde-burgers": 1e-8, "pde-poisson-10d": 1e-8}
SECONDS = dict.fromkeys(FRONTS, 600) | dict.fromkeys(RIDGES, 120)
TOLERANCES = (0.3, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)
# A peer that levels off is timed to when it first came this near its best.
NEAR = 1.25


def run_all(commands: list[list[object]]) -> list[Points]:
    """Side by side, each on a core of its own."""
    cores = SimpleQueue[int]()
    for core in os.sched_getaffinity(0):
        cores.put(core)

    def run(command: list[object]) -> Points:
        # On Linux this pins the calling thread, and so the process that it starts.
        os.sched_setaffinity(0, [core := cores.get()])
        curve = process(Path(__file__).with_name(str(command[0])), *command[1:]).result
        cores.put(core)
        print(*command, curve, file=sys.stderr, flush=True)
        return curve

    with ThreadPoolExecutor(cores.qsize()) as pool:
        return list(pool.map(run, commands))


def commands(name: str, seconds: float) -> dict[str, list[object]]:
    runs = {"DeepXDE": ["with_deepxde.py"], "jinns, SSBroyden": ["with_jinns.py", "ssbroyden"]}
    if name in RIDGES:
        runs["jinns, natural gradient"] = ["with_jinns.py", RIDGES[name]]
    if name == "log-volatility":
        runs["DeepXDE, loss not scaled"] = ["with_deepxde.py", 1]
    return {peer: [script, name, seconds, *options] for peer, (script, *options) in runs.items()}


def compare(own: Points, peer: Points) -> list[str]:
    best = np.nanmin([reached for _, reached in peer])
    seconds = min(time for time, reached in peer if reached <= NEAR * best)
    needed = min((time for time, reached in own if reached <= best), default=np.inf)
    matched = [f"{needed:.2f} s", f"{float(f'{seconds / needed:.2g}'):,.0f}"] if needed < np.inf else ["never", "-"]
    return [f"{best:.1e} in {seconds:.0f} s", *matched]


def report(own: dict[str, Points], peers: dict[str, dict[str, Points]]) -> None:
    figure, (*axes, key) = panels(len(peers) + 1)
    rows = []
    for name, panel in zip(peers, axes, strict=True):
        draw_curves(panel, name, [own[name], *peers[name].values()])
        last = f"{own[name][-1][1]:.1e} in {own[name][-1][0]:.2f} s"
        rows += [[f"`{name}`", peer, *compare(own[name], curve), last] for peer, curve in peers[name].items()]
    legend(key, ["qpinn", *peers["log-volatility"]], axes[len(FRONTS)].get_lines())
    key.set_axis_off()
    (DOCS / "error-against-time.png").write_bytes(render(figure, "png"))
    header = ["Problem", "Peer", "Its best", "qpinn matches it in", "Times sooner (goal 100)", "qpinn, asked for 1e-10"]
    publish("benchmarks.md", "peers", table(header, rows), setting("deepxde", "torch", "jinns", "jax"))


if __name__ == "__main__":
    share = float(sys.argv[1]) if sys.argv[1:] else 1
    theirs = {name: commands(name, share * seconds) for name, seconds in SECONDS.items()}
    ours = [["with_qpinn.py", name, *TOLERANCES] for name in theirs]
    curves = iter(run_all([*(each for runs in theirs.values() for each in runs.values()), *ours]))
    peers = {name: {peer: next(curves) for peer in runs} for name, runs in theirs.items()}
    report(dict(zip(theirs, curves, strict=True)), peers)
