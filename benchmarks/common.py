"""What the benchmarks share: timing, versions and Markdown tables."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

DOCS = Path(__file__).parent.parent / "docs"

Points = list[tuple[float, float]]
"""Seconds, and the error reached in them."""


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the shortest time in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return result, min(times)


class Curve:
    """A training run's progress. The clock starts now, and stands still while the run is observed."""

    def __init__(self) -> None:
        self._points: list[tuple[float, Any]] = []
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def note(self, observe: Callable[[], Any]) -> None:
        """Add a point, if the time has grown by 3% since the last."""
        now = self.seconds
        if not self._points or now > 1.03 * self._points[-1][0]:
            self._points.append((now, observe()))
            self._began += self.seconds - now

    def report(self, error: Callable[[Any], float] = float) -> None:
        """Print the (seconds, error) pairs."""
        print("\n" + json.dumps([(seconds, error(seen)) for seconds, seen in self._points]))


class Run(NamedTuple):
    result: Any
    seconds: float
    megabytes: float


def process(*arguments: object) -> Run:
    """Run Python in a new process: the JSON on its last line of output, its time and its peak memory."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as child:
        output = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
    return Run(json.loads(output.splitlines()[-1]), time.perf_counter() - began, usage.ru_maxrss / 1024)


def command(*arguments: object) -> Run:
    return process("-m", "qpinn", *arguments, "--json")


def draw_curves(panel: Any, title: str, curves: Iterable[Points]) -> None:
    from qpinn.reports.figures import use_log_scale

    for curve in curves:
        panel.plot(*zip(*curve, strict=True), ".-", linewidth=1, markersize=4)
    panel.set(title=title, xlabel="seconds", ylabel="largest error")
    for axis in "xy":
        use_log_scale(panel, axis)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def setting(*packages: str) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", *packages))
    return f"Measured on {os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, {versions}."


def publish(page: str, name: str, *blocks: str) -> None:
    """Print a result, and put it between the markers `<!-- name -->` and `<!-- end -->` of a docs page."""
    text = "\n\n".join(blocks)
    print(text, end="\n\n", flush=True)
    path, marker = DOCS / page, f"<!-- {name} -->"
    before, rest = path.read_text(encoding="utf-8").split(marker)
    path.write_text(f"{before}{marker}\n{text}\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")
