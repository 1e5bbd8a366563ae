"""One self-contained HTML page from sections of text, tables and figures. All text is escaped."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from qpinn.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = True
    """Whether every column but the first holds numbers, and so is aligned to the right."""


@dataclass(frozen=True)
class Plot:
    figure: "Figure"
    caption: str
    png: bytes | None = None

    @property
    def address(self) -> str:
        from qpinn.reports.figures import render

        kind, content = ("png", self.png) if self.png else ("svg+xml", render(self.figure, "svg"))
        return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    highlights: dict[str, str] = field(default_factory=dict)
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()


@dataclass(frozen=True)
class Verdict:
    good: bool | None
    """None for a caution."""
    headline: str
    detail: str


def percent(fraction: float) -> str:
    # Adding zero turns a rounded -0.0 into 0.0.
    return f"{round(100 * fraction, 2) + 0.0:.2f}%"


def by_size(weights: dict[str, float]) -> list[str]:
    return sorted(weights, key=lambda name: -round(abs(weights[name]), 9))


def write_page(path: Path, title: str, verdicts: Sequence[Verdict], sections: Sequence[Section]) -> Path:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("qpinn.reports"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    page = environment.get_template("page.html").render(title=title, verdicts=verdicts, sections=sections)
    write_atomically(path, page)
    return path
