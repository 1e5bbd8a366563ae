"""The four studies, each in a process of its own. With a folder as the argument, stored runs are reused."""

import sys
import tempfile
from pathlib import Path

from common import command, publish, setting, table

from qpinn.studies import paper
from qpinn.studies.jobs import named_study


def main(folder: Path) -> None:
    for name in ("fixed-volatility", "volatility-input", "polynomial", "fair"):
        run = command("study", name, "--out", folder / name)
        cost = f"`{name}` took {run.seconds:.0f} s and {run.megabytes:.0f} MB, compilation and report included."
        if name == "fair":
            publish(
                "paper.md",
                name,
                *(table(t.header, t.rows) for t in named_study(name).tables(run.result)),
                setting("jax"),
            )
        elif name == "polynomial":
            errors = sorted(seed["relative_error"] for seed in run.result["seeds"])
            lines = {
                "Trained, best of ten": run.result,
                "Compiled": run.result["compiled"],
                "The paper": run.result["authors"],
            }
            rows = [
                [label, f"{line['relative_error']:.1e}", f"{line['max_error']:.1e}"] for label, line in lines.items()
            ]
            seeds = f"The ten seeds reach {', '.join(f'{error:.0e}' for error in errors)}."
            publish("paper.md", name, table(["", "Relative L2 error", "Largest error"], rows), f"{seeds} {cost}")
        else:
            results = paper.table(run.result["models"])
            publish("paper.md", name, cost, table(results.header, results.rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
