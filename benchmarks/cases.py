"""The whole `qpinn solve` command: the default against the imports that any such tool needs, and further examples."""

import compileall
import statistics
import tempfile
from pathlib import Path

from common import command, process, publish, setting, table

import qpinn

FLOOR = "import numpy, scipy.linalg, pydantic, typer; print(0)"
# Each example's tolerance, and its time goal in seconds.
GOALS = {
    "merton": (1e-9, 1.5),
    "predictable": (1e-8, 1.5),
    "heston": (1e-8, 1.5),
    "log-volatility": (1e-6, 1.5),
    "predictable-bounded": (1e-4, 1.5),
    "two-power-utility": (1e-4, 1.5),
    "five-factors": (1e-5, 2),
    "pde-burgers": (1e-5, 1.5),
    "pde-poisson-10d": (1e-6, 4),
}

if __name__ == "__main__":
    # As pip does on installing.
    compileall.compile_dir(Path(qpinn.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        pairs = [(process("-c", FLOOR).seconds, command("solve", "--out", folder).seconds) for _ in range(15)]
    floor, whole = map(statistics.median, zip(*pairs, strict=True))
    publish(
        "benchmarks.md",
        "default",
        f"The default `qpinn solve` takes {whole:.2f} s with its report. Importing NumPy, SciPy's linalg, pydantic and "
        f"Typer takes {floor:.2f} s, so the ratio is {whole / floor:.2f} (goal: 2). Each is the median of 15 "
        "alternating runs.",
    )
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
