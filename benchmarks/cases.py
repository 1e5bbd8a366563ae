"""The whole `qpinn solve` command on built-in examples, from start to report; and the README's picture."""

import tempfile

from common import DOCS, command, publish, setting, table

import qpinn
from qpinn.reports.figures import render
from qpinn.reports.portfolio import portfolio_sections

# Each example's tolerance, and its time goal in seconds.
GOALS = {
    "merton": (1e-9, 6),
    "predictable": (1e-8, 8),
    "heston": (1e-8, 10),
    "log-volatility": (1e-6, 15),
    "predictable-bounded": (1e-4, 30),
    "two-power-utility": (1e-4, 30),
    "five-factors": (1e-5, 60),
    "pde-burgers": (1e-5, 60),
    "pde-poisson-10d": (1e-6, 90),
}

if __name__ == "__main__":
    solved = qpinn.solve("predictable")
    (DOCS / "policy.png").write_bytes(render(portfolio_sections(solved, solved.problem)[2].plots[0].figure, "png"))
    rows = []
    for name, (tol, goal) in GOALS.items():
        with tempfile.TemporaryDirectory() as folder:
            run = command("solve", name, "--tol", tol, "--out", folder)
        found = run.result
        rows.append(
            [
                f"`{name}`",
                f"{tol:g}",
                f"{found['error_estimate']:.0e}",
                f"{run.seconds:.1f} ({goal})",
                f"{found['seconds']:.1f}",
                f"{run.megabytes:.0f}",
                found["rank"],
                found["qubits"],
            ]
        )
    header = ["Example", "Tolerance", "Estimated error", "Command, s (goal)", "Solve alone, s", "MB", "Rank", "Qubits"]
    publish("benchmarks.md", "cases", table(header, rows), setting("scipy"))
