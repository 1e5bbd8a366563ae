"""Describe charts as plain data, for the browser to draw with Plotly."""

import base64
import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpinn.arrays import Array

# Okabe and Ito's palette, whose colours readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#999933")
GREY = COLOURS[6]

Trace = dict[str, Any]


@dataclass(frozen=True)
class Chart:
    """One chart: Plotly traces, the settings of each axis, a height in pixels, shapes to draw on top, and a title."""

    traces: Sequence[Trace]
    x: dict[str, Any]
    y: dict[str, Any]
    height: int = 300
    shapes: Sequence[dict[str, Any]] = ()
    title: str = ""

    def to_data(self) -> dict[str, Any]:
        layout = {"xaxis": self.x, "yaxis": self.y, "height": self.height, "shapes": list(self.shapes)}
        return {"data": list(self.traces), "layout": layout | {"title": label(self.title, 56)}}


@dataclass(frozen=True)
class Charts:
    """Charts that share one caption, and are shown side by side where there is room."""

    charts: Sequence[Chart]
    caption: str

    def to_data(self) -> dict[str, Any]:
        return {"charts": [each.to_data() for each in self.charts], "caption": self.caption}


def label(text: str, most: int = 40) -> str:
    """Make a user's text safe for a chart: short, printable, and with nothing that Plotly would read as markup."""
    text = "".join(character if character.isprintable() else " " for character in text)
    # Shorten in the middle, since long names often differ only at their ends.
    return html.escape(text if len(text) <= most else f"{text[: most // 2]}\u2026{text[1 - most // 2 :]}", quote=False)


def axis(title: str, **settings: Any) -> dict[str, Any]:
    return {"title": {"text": label(title)}, **settings}


def percent_axis(title: str, **settings: Any) -> dict[str, Any]:
    return axis(title, tickformat=",.3~%", hoverformat=",.2%", rangemode="tozero", **settings)


def line(x: Any, y: Any, name: str, colour: str = COLOURS[0], *, width: float = 2, dash: str = "solid") -> Trace:
    style = {"color": colour, "width": width, "dash": dash}
    return {"x": _series(x), "y": _series(y), "name": label(name), "mode": "lines", "line": style}


def band(x: Any, low: Any, high: Any, names: tuple[str, str], colour: str = COLOURS[0]) -> list[Trace]:
    edges = [line(x, y, name, colour, width=0) for y, name in zip((low, high), names, strict=True)]
    return [edges[0] | {"showlegend": False}, edges[1] | {"showlegend": False} | filled(colour, "tonexty")]


def filled(colour: str, fill: str) -> Trace:
    return {"fill": fill, "fillcolor": f"{colour}2e"}


def shade(across: tuple[float, float], up: tuple[float, float]) -> dict[str, Any]:
    """A pale rectangle. It has an outline, so that it is visible even if it is thinner than a pixel."""
    corners = dict(zip(("x0", "x1", "y0", "y1"), (*across, *up), strict=True))
    return {"type": "rect", **corners, "fillcolor": "rgba(255,255,255,0.55)", "line": {"color": GREY, "width": 1}}


def heat_map(x: Array, y: Array, values: Array, name: str) -> Trace:
    """A heat map's trace. `values` has shape (len(y), len(x))."""
    return {"type": "heatmap", "x": _series(x), "y": _series(y), "z": packed(values), "name": label(name)}


def packed(values: Array) -> dict[str, Any]:
    """Encode an array as single-precision numbers in base64, which `charts.js` decodes.

    The values are divided by their largest magnitude, so that none overflows.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    scale = float(np.fmax.reduce(np.abs(values), axis=None, initial=0)) or 1.0
    return {"packed": _text((values / scale).astype("<f4")), "scale": scale, "shape": values.shape}


def _series(values: Any) -> Any:
    """Encode a trace's coordinates: dates as text, and numbers in Plotly's binary format, which allows NaN for gaps."""
    array = np.asarray(values)
    return array.tolist() if array.dtype.kind in "UO" else {"dtype": "f8", "bdata": _text(array.astype("<f8"))}


def _text(array: Array) -> str:
    return base64.b64encode(array.tobytes()).decode()
