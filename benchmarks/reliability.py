"""Whether a verdict of `converged` can be trusted: seeded random problems with known answers, on all cores.

`python reliability.py FIRST COUNT` tries other seeds, and prints only what went wrong.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from common import publish, setting, table
from references import random_problems

FIRST_SEED, SEEDS, TIME_LIMIT = 80_000, 96, 20


def attempt(job: tuple[int, str]) -> random_problems.Outcome:
    found = random_problems.attempt(job[1], job[0], TIME_LIMIT)
    if found.is_false or (found.status != "converged" and found.kind != "ill-posed"):
        print("FALSE" if found.is_false else "unsolved", *found, flush=True)
    return found


def row(name: str, outcomes: list[random_problems.Outcome], tolerances: str) -> list[object]:
    solved = [each for each in outcomes if each.status == "converged"]
    figures = [name, tolerances, len(outcomes), f"{len(solved) / len(outcomes):.1%}", sum(e.is_false for e in solved)]
    # Below this, the reference's own error shows.
    ratios = [each.estimate / each.error for each in solved if 1e-11 < each.error < np.inf]
    spread = "{:.2g}, {:.2g}".format(*np.quantile(ratios, [0, 0.5])) if ratios else ""
    return [*figures, spread, f"{np.median([each.seconds for each in outcomes]):.2f}"]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3]) if sys.argv[1:] else (FIRST_SEED, SEEDS)
    jobs = product(range(first, first + count), random_problems.KINDS)
    jobs = [(seed, kind) for seed, kind in jobs if kind not in random_problems.SLOW or seed % 3 == 0]
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(attempt, jobs))
    rows = [
        row(kind, [each for each in outcomes if each.kind == kind], f"{loose:.0e}, {tight:.0e}")
        for kind, (_, loose, tight) in random_problems.KINDS.items()
    ]
    rows.insert(-1, row("**all well-posed**", [each for each in outcomes if each.kind != "ill-posed"], ""))
    header = ["Kind", "Tolerances", "Problems", "Converged", "Falsely", "Estimate / error: least, median", "Median s"]
    if sys.argv[1:]:
        print(table(header, rows))
    else:
        publish("benchmarks.md", "reliability", table(header, rows), setting("scipy"))
