"""The Matplotlib figures of the studies."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from qpinn.arrays import Array
from qpinn.reports.figures import legend, literal, panels, render, use_log_scale
from qpinn.reports.page import Picture


class Plot(NamedTuple):
    figure: Figure
    caption: str


def keep(plots: Mapping[str, Plot], files: dict[str, str | bytes]) -> list[Picture]:
    """Add each figure to `files` as a PNG and a PDF, and return the PNGs as pictures for the report."""
    kept = []
    for name, plot in plots.items():
        files[f"figures/{name}.png"] = png = render(plot.figure, "png")
        files[f"figures/{name}.pdf"] = render(plot.figure, "pdf")
        kept.append(Picture(png, plot.caption))
    return kept


def loss_curves(losses: Mapping[str, Array]) -> Figure:
    """Plot each model's geometric mean loss against the epoch, shaded to one standard deviation of the log loss.

    Each entry of `losses` has shape (runs, epochs).
    """
    figure, (panel,) = panels(1)
    figure.set_size_inches(7.5, 4)
    for curves in losses.values():
        logs = np.log(np.maximum(curves, 1e-300))
        mean, spread = logs.mean(axis=0), logs.std(axis=0)
        (line,) = panel.plot(np.exp(mean), linewidth=1.2)
        panel.fill_between(
            range(len(mean)),
            np.exp(mean - spread),
            np.exp(mean + spread),
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    panel.set(xlabel="epoch", ylabel="loss")
    use_log_scale(panel)
    legend(panel, list(losses))
    return figure


def surfaces(names: tuple[str, str], first: Array, second: Array, values: Mapping[str, Array]) -> Figure:
    """Plot each of `values` as a surface, with its absolute difference from `values['exact']` below it."""
    exact, count = values["exact"], len(values)
    figure = Figure((2.7 * count, 5.4))
    figure.subplots_adjust(left=0.0, right=0.95, bottom=0.05, top=0.93, wspace=0.25, hspace=0.25)
    for place, (name, value) in enumerate(values.items(), 1):
        shown = [(place, value, name, "viridis")]
        if name != "exact":
            error = np.linalg.norm(value - exact) / np.linalg.norm(exact)
            shown.append((count + place, np.abs(value - exact), f"error: {error:.1e} relative", "magma"))
        for slot, heights, title, colours in shown:
            panel: Any = figure.add_subplot(2, count, slot, projection="3d")
            panel.plot_surface(first, second, heights, cmap=colours, rcount=16, ccount=16)
            panel.set_title(title, fontsize=10)
            panel.set(xlabel=names[0], ylabel=names[1])
            panel.locator_params(nbins=3)
            panel.zaxis.set_major_formatter("{x:.2g}")
            panel.tick_params(labelsize=7, pad=0)
    return figure


def slice_plot(wealth: Array, values: Mapping[str, Array]) -> Figure:
    figure, (panel, errors) = panels(2)
    models = {name: value for name, value in values.items() if name != "exact"}
    for value in models.values():
        panel.plot(wealth, value)
        errors.plot(wealth, np.abs(value - values["exact"]))
    panel.plot(wealth, values["exact"], "k--", linewidth=1)
    panel.set(xlabel="x", ylabel="value")
    errors.set(xlabel="x", ylabel="absolute error")
    use_log_scale(errors)
    legend(panel, [*models, "exact"])
    return figure


def interval_plot(groups: Mapping[str, Mapping[str, Any]], measures: Mapping[str, str]) -> Figure:
    """Plot estimates with error bars, in a row of panels for each group and a column for each measure.

    `groups[group][label][measure]` is (estimate, lower end, upper end).
    """
    figure, axes = panels(len(groups) * len(measures), len(measures))
    figure.set_figheight(sum(1.1 + 0.25 * len(rows) for rows in groups.values()))
    cells = [(title, rows, key, label) for title, rows in groups.items() for key, label in measures.items()]
    for panel, (title, rows, key, label) in zip(axes, cells, strict=True):
        centre, low, high = np.array([row[key] for row in rows.values()]).T
        panel.errorbar(centre, range(len(rows)), xerr=np.array([centre - low, high - centre]), fmt="o", capsize=3)
        panel.set_yticks(range(len(rows)), [literal(name) for name in rows])
        use_log_scale(panel, "x")
        panel.set(xlabel=f"{label}: {title}" if title else label, ylim=(len(rows) - 0.5, -0.5))
    return figure


def curves_plot(groups: Mapping[str, Mapping[str, Mapping[int, Any]]], sizes: Sequence[str], measure: str) -> Figure:
    """Plot a measure against a size, with shaded intervals, in one panel for each group.

    `sizes` holds each panel's x-axis label. `groups[group][label][size]` is (estimate, lower end, upper end).
    """
    figure, axes = panels(len(groups))
    for panel, (title, curves), label in zip(axes, groups.items(), sizes, strict=True):
        for curve in curves.values():
            along, (centre, low, high) = sorted(curve), np.transpose([curve[size] for size in sorted(curve)])
            (line,) = panel.plot(along, centre, "o-", markersize=4)
            panel.fill_between(along, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        panel.set(title=title, xlabel=label, ylabel=measure, xticks=along)
        use_log_scale(panel)
    legend(axes[0], list(next(iter(groups.values()))))
    return figure
