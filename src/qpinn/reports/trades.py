"""The table of the trades that bring holdings into the no-trade band, for the terminal and for the report."""

from collections.abc import Mapping
from typing import Any

from qpinn.reports.page import Table, percent


def trades_table(held: Mapping[str, float], answers: Mapping[str, Any]) -> Table:
    """Tabulate each asset's holding, band, trade and weight after the trade, with the largest trades first.

    `answers` holds the `allocation`, `cash` and `trades` at one point, and any `band` and `region`.
    """
    trades, after = answers["trades"], answers["allocation"]
    spans = {title: answers[key] for key, title in (("band", "Band"), ("region", "Region's reach")) if answers.get(key)}
    rows = [
        [
            name,
            percent(held[name]),
            *(" to ".join(map(percent, each[name])) for each in spans.values()),
            f"{'buy' if trades[name] > 0 else 'sell'} {percent(abs(trades[name]))}" if trades[name] else "none",
            percent(after[name]),
        ]
        for name in sorted(trades, key=lambda name: (-abs(trades[name]), -abs(after[name])))
    ]
    cash = ["cash", percent(1 - sum(held[name] for name in trades)), *[""] * len(spans), "", percent(answers["cash"])]
    return Table(["Asset", "Held", *spans, "Trade", "After"], [*rows, cash])
