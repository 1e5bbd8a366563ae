"""Writes the notes that tell the user how each file was read, and what was left out."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from qpinn.market_data.calendar import is_dated_by_period
from qpinn.market_data.damage import suspicions
from qpinn.market_data.quotes import quote_of
from qpinn.market_data.series import MarketData, Series

_KINDS = {"price": "prices", "return": "returns", "rate": "yields", "level": "levels"}
_MOST_NAMED = 12


def listed(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def summary(data: MarketData) -> dict[str, Any]:
    return {
        "frequency": data.frequency,
        "series": [each.summary() for each in data.series],
        "dropped": data.dropped,
        "sheet": data.sheet,
        "notes": data.notes,
        "warnings": suspicions(data.assets) + on_omissions(data.assets),
    }


def decisions(data: MarketData, used: Collection[Series], predictors: Collection[Series]) -> list[str]:
    """Return sentences on how each series was read, or why it was left out. `used` are the assets and the rate."""
    read, unread = defaultdict(list), defaultdict(list)
    for each in data.series:
        if _among(each, used):
            units = f" in {each.units}{'s' * (each.unit != 0.01)}" if each.units else ""
            quote = f"; {quote_of(each.name).words}" * (each.kind == "rate")
            read[f"{each.frequency} {_KINDS[each.kind]}{units} ({each.reason}{quote})"].append(each.name)
        elif _among(each, predictors):
            read["written, for a predictor"].append(each.name)
        else:
            why = {"asset": "not among the assets chosen", "risk-free": "another rate is used"}
            unread[why.get(each.role, each.reason.split("; ")[0])].append(each.name)
    lines = [f"Read {listed(names)} as {how}." for how, names in read.items()] + data.notes
    lines += [f"Left out {', '.join(names)}: {why}." for why, names in unread.items()]
    lines += [f"Left out {each}." for each in data.dropped]
    return [f"{data.place}: {line}" for line in lines]


def _among(series: Series, others: Iterable[Series]) -> bool:
    return any(series is each for each in others)


def on_omissions(assets: Sequence[Series]) -> list[str]:
    """Return warnings about assets whose data leave out dividends or a delisting return."""
    warnings = []
    if names := [each.name for each in assets if each.has_dividends is False]:
        warnings.append(
            f"The figures of {listed(names)} are not marked as adjusted. They leave out any dividends, and the drift "
            "is then too low by the yield. Use adjusted prices or total returns."
        )
    if names := [each.name for each in assets if each.lacks_delisting]:
        warnings.append(
            f"No delisting return is counted for {listed(names)}, whose data end early. It is often a large loss, so "
            "estimates and the backtest are too hopeful. Download RET with DLRET, and fill in any that is missing."
        )
    return warnings


def on_delays(predictors: Iterable[Series]) -> list[str]:
    notes = []
    for each in {each.name: each for each in predictors if each.months_late}.values():
        delay = (
            "a week"
            if each.frequency == "weekly"
            else "a month"
            if each.months_late == 1
            else f"{each.months_late} months"
        )
        notes.append(
            f"{each.name} is a statistic, published after the period that it describes, so each value is used from "
            f"{delay} after that ends. Later revisions are not undone. If the dates are those of publication, add "
            f"--values {each.name}=levels."
            if is_dated_by_period(each)
            else f"{each.name} is a statistic with dates inside its periods, which are taken as those of publication."
        )
    return notes
