"""The paper's two open questions, each on two workers. With a folder as the argument, stored runs are reused."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from common import DOCS, publish, table
from distributed import LocalCluster

import qpinn
from qpinn.studies.jobs import named_study


def main(folder: Path) -> None:
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        for name, figure in (("trainability", "variances"), ("entanglement", "errors")):
            summary = qpinn.study(name, folder / name, scheduler=cluster.scheduler_address)
            first = named_study(name).tables(summary)[0]
            publish("paper.md", name, table(first.header, first.rows).replace("<Z>", "`<Z>`"))
            shutil.copy(folder / name / "figures" / f"{figure}.png", DOCS / f"{name}.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
