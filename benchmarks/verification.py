"""Whether `verify` can be believed, on random markets with known answers; and how long it takes.

`python verification.py FIRST COUNT` tries other seeds, and prints only.
"""

import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from unittest import mock

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from cases import GOALS
from common import command, publish, setting, table
from references import random_problems
from reliability import TIME_LIMIT

FIRST_SEED, SEEDS, PATHS = 40_000, 172, 512


def trial(job: tuple[int, str]) -> Counter:
    # The rival policies take a third of the time, and do not enter the verdict.
    with mock.patch("qpinn.verification.verification._gains", return_value=(None, None, None)):
        found = random_problems.verified(job[1], job[0], PATHS, TIME_LIMIT)
    if found is None:
        return Counter()
    result, truth = found
    counts, bounds = Counter(["solutions", result.verdict]), result.bounds
    if bounds:
        # The true value is itself known to this accuracy only.
        outside = max(bounds.lower - truth, truth - bounds.upper) - 1e-11 * abs(truth)
        counts.update(["bounded"] + ["held"] * bool(outside <= 0))
    if not result.agrees or not counts["held"]:
        print(*job, result.reason, result.no_bounds or f"{outside / bounds.standard_error:.1f} outside", flush=True)
    return counts


def examples() -> None:
    rows = []
    for name, (tol, _) in GOALS.items():
        if not name.startswith("pde"):
            with tempfile.TemporaryDirectory() as folder:
                command("solve", name, "--tol", tol, "--out", folder)
                found, seconds, _ = command("verify", folder)
            size, bounds = abs(found["solved"]), found["bounds"]
            bounded = (
                [f"{bounds['standard_error'] / size:.0e}", f"{found['optimality_gap']:.0e}"] if bounds else ["", ""]
            )
            rows.append([f"`{name}`", f"{tol:g}", f"{found['standard_error'] / size:.0e}", *bounded, f"{seconds:.1f}"])
    header = ["Example", "Tolerance", "Simulation's error", "Bounds' error", "Gap, basis points", "Command, s"]
    publish("benchmarks.md", "verify", table(header, rows), setting("scipy"))


def markets(first: int, count: int) -> str:
    jobs = list(product(range(first, first + count), random_problems.MARKETS))
    totals = {kind: Counter() for kind in [*random_problems.MARKETS, "**all**"]}
    with ProcessPoolExecutor() as pool:
        for (_, kind), counts in zip(jobs, pool.map(trial, jobs), strict=True):
            totals[kind] += counts
            totals["**all**"] += counts
    keys = ["solutions", "verified", "inconclusive", "rejected", "bounded", "held"]
    header = ["Kind", "Solutions", "Verified", "Inconclusive", "Rejected", "With bounds", "That hold the true value"]
    return table(header, ([kind, *(counts[key] for key in keys)] for kind, counts in totals.items()))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(markets(*map(int, sys.argv[1:3])))
    else:
        examples()
        publish("benchmarks.md", "verdicts", markets(FIRST_SEED, SEEDS))
