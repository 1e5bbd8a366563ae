"""The style that the studies' figures share, applied without changing Matplotlib's global state."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from qpinn.reports.charts import COLOURS

_PANEL_INCHES = (4.8, 3.2)
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def panels(count: int, per_row: int = 2) -> tuple[Figure, list[Axes]]:
    width, height = min(count, per_row), -(-count // per_row)
    figure = Figure((_PANEL_INCHES[0] * min(width, 2), _PANEL_INCHES[1] * height), layout="constrained")
    axes = [figure.add_subplot(height, width, place + 1) for place in range(count)]
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e7eaef")
        panel.set_axisbelow(True)
    return figure, axes


def use_log_scale(panel: Axes, axis: str = "y") -> None:
    """Make an axis logarithmic, with plain labels. Minor ticks are omitted, as they dominate the drawing time."""
    panel.set(**{f"{axis}scale": "log"})
    ticked = panel.yaxis if axis == "y" else panel.xaxis
    low, high = sorted(ticked.get_view_interval())
    ticked.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    form = "g" if 1e-3 < low < high < 1e5 else ".1e"
    ticked.set_major_formatter(lambda value, _: format(value, form).replace(".0e", "e"))
    ticked.set_minor_locator(NullLocator())


def literal(text: str) -> str:
    """Make a user's text safe for a label: short, printable, and with dollar signs escaped so as not to start maths."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return (text if len(text) <= 32 else text[:29] + "...").replace("$", r"\$")


def legend(panel: Axes, labels: Sequence[str], handles: Sequence[Any] | None = None) -> None:
    """Label the panel's first lines. Explicit labels may start with an underscore, which Matplotlib would hide."""
    handles = panel.get_lines()[: len(labels)] if handles is None else handles
    panel.legend(handles, [literal(label) for label in labels], frameon=False, fontsize="small")


def render(figure: Figure, kind: str) -> bytes:
    """Render a figure as the bytes of an 'svg', 'png' or 'pdf' file."""
    buffer = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "qpinn"}), warnings.catch_warnings():
        # The browser draws an SVG's text, and has fonts for scripts that Matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if layout := figure.get_layout_engine():
            # Lay the figure out once and remove the engine, which would otherwise draw it an extra time at every save.
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format=kind, dpi=130, metadata=_UNDATED.get(kind))
    return buffer.getvalue()
