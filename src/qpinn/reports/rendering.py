"""Render HTML from Jinja templates, with all text escaped, and gather the scripts and styles that it needs."""

import base64
import hashlib
import zlib
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from qpinn.errors import InputError

TEMPLATES = Path(__file__).with_name("templates")
CHART_SCRIPTS = (TEMPLATES / "charts.js", TEMPLATES / "what_if.js", TEMPLATES / "parts.js")

# The zlib level for Plotly's script. The result is within 4% of the smallest size, and takes half the time.
_COMPRESSION_LEVEL = 4


@cache
def environment(*folders: Path) -> Environment:
    """A Jinja environment that loads templates from the reports' own folder and from `folders`."""
    loader = FileSystemLoader([TEMPLATES, *folders])
    found = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    found.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return found


def joined(*files: Path) -> str:
    """Concatenate text files. Line endings become LF, as they do in a browser before it checks a script's hash."""
    return "\n".join(file.read_text("utf-8") for file in files)


def csp_hash(script: bytes) -> str:
    """The hash that a Content Security Policy must list to allow this script."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script).digest()).decode()}'"


def plotly_file() -> Path:
    """The path of Plotly's JavaScript bundle, found without importing the Python package, which is slow."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise InputError("A report needs the package plotly, which is missing. Install qpinn again.")
    return Path(package.origin).parent / "package_data" / "plotly.min.js"


@cache
def _compressed_plotly() -> tuple[str, str]:
    """Plotly's script, compressed and in base64, and its Content Security Policy hash. `report.js` decompresses it."""
    script = plotly_file().read_bytes()
    return base64.b64encode(zlib.compress(script, _COMPRESSION_LEVEL)).decode(), csp_hash(script)


def report_file(page: Mapping[str, Any]) -> bytes:
    """Render a `Page`'s data as one self-contained HTML file.

    Its Content Security Policy allows only its own two scripts: Plotly, and the code that draws the charts.
    """
    script, library, allowed = "", "", "'none'"
    if any(section["charts"] or section["what_if"] for section in (*page["sections"], *page["appendix"])):
        script, (library, allowed) = joined(*CHART_SCRIPTS, TEMPLATES / "report.js"), _compressed_plotly()
        allowed += f" {csp_hash(script.encode())}"
    template, style = (
        environment().get_template("report.html"),
        joined(TEMPLATES / "parts.css", TEMPLATES / "report.css"),
    )
    return template.render(page=page, style=style, script=script, library=library, allowed=allowed).encode(
        errors="replace"
    )
