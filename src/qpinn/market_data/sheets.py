"""Chooses which sheets of a workbook, or members of an archive, to read."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qpinn.errors import InputError, choose, located, quoted
from qpinn.market_data.series import MarketData, Series
from qpinn.market_data.titles import field_of
from qpinn.tables.sheet import Sheet

Reader = Callable[[Sheet], tuple[MarketData, bool] | None]
"""Returns a sheet's series and whether it holds the bars of a single security; or None if the sheet has no dates."""

_UNDATED = "no column of dates beside numbers was found. Give a header, then rows such as 2024-01-31,101.5."


def choose_sheets(sheets: list[Sheet], wanted: Sequence[str], read: Reader) -> MarketData:
    """Read the `wanted` sheets, if the file has any of them.

    Otherwise read the only sheet with assets, or all sheets if each holds one security's bars, or the largest if the
    others only repeat its series. In any other case, ask the user for --sheet.
    """
    named = [sheet for sheet in sheets if sheet.name.strip().casefold() in {name.strip().casefold() for name in wanted}]
    if named or len(sheets) == 1:
        parts = []
        for sheet in named or sheets:
            with located(f"sheet {quoted(sheet.name)}" if named else None):
                if (found := read(sheet)) is None:
                    raise InputError(_UNDATED)
            parts.append(found[0])
        return _merged(parts, {sheet.name: "not named by --sheet" for sheet in sheets if named and sheet not in named})
    readable, bars, faults, skipped = {}, set(), {}, {}
    for sheet in sheets:
        field = field_of(sheet.name)
        if sheet.is_hidden or (field and field.kind in ("open", "high", "low", "dividend", "other")):
            skipped[sheet.name] = "hidden" if sheet.is_hidden else "not of closes or returns"
            continue
        try:
            if (found := read(sheet)) is None:
                skipped[sheet.name] = "no dated table"
                continue
        except InputError as error:
            faults[sheet.name] = error
            continue
        readable[sheet.name] = found[0]
        bars |= {sheet.name} if found[1] else set()
    if not readable and len(faults) <= 1:
        raise InputError(next((f"sheet {quoted(name)}: {error}" for name, error in faults.items()), _UNDATED))
    candidates = {name: data for name, data in readable.items() if data.assets} or readable
    skipped |= {name: "no prices or returns" for name in readable if name not in candidates}
    if not faults:
        if len(candidates) == 1 or (bars >= set(candidates) and _are_distinct(list(candidates.values()))):
            return _merged(list(candidates.values()), skipped)
        best = max(candidates, key=lambda name: sum(each.values.count() for each in candidates[name].series))
        if all(_repeats(data, candidates[best]) for name, data in candidates.items() if name != best):
            return _merged([candidates[best]], skipped | {n: f"{best} has its series" for n in candidates if n != best})
    if wanted:
        choose("sheet", wanted[0], [sheet.name for sheet in sheets])
    options = [
        f"{quoted(name)} ({', '.join(each.name for each in data.series[:3])})" for name, data in candidates.items()
    ]
    raise InputError(
        f"several sheets hold dated series: {'; '.join([*options, *map(quoted, faults)][:12])}. Say which with --sheet "
        "NAME, once for each that you want."
    )


def _are_distinct(parts: list[MarketData]) -> bool:
    """Whether sheets of bars hold different securities, which is assumed if they have one frequency and overlap in
    time."""
    spans = [(each.values.first_valid_index(), each.values.last_valid_index()) for d in parts for each in d.series[:1]]
    shares_dates = max(first for first, _ in spans) < min(last for _, last in spans)  # type: ignore[type-var,operator]
    return bool(shares_dates) and len({data.frequency for data in parts}) == 1


def _repeats(data: MarketData, best: MarketData) -> bool:
    """Whether each asset in `data` repeats one in `best`, perhaps at a coarser frequency or as returns."""
    known = {each.name: each for each in best.assets}
    return bool(data.assets) and all(each.name in known and _agree(each, known[each.name]) for each in data.assets)


def _agree(coarse: Series, fine: Series) -> bool:
    ours, theirs = (
        returns.groupby(returns.index.to_numpy().astype("datetime64[Y]")).sum()
        for returns in (coarse.log_returns(), fine.log_returns())
    )
    gaps = (ours - theirs).abs().fillna(np.inf).reindex(ours.index)
    return len(gaps) > 0 and bool(gaps.median() < 0.002)


def _merged(parts: list[MarketData], skipped: dict[str, str]) -> MarketData:
    series: dict[str, Series] = {}
    for data in parts:
        for each in data.series:
            name = f"{each.name} ({data.sheet})" if each.name in series else each.name
            series[name] = replace(each, name=name)
    dropped = [f"sheet {quoted(name)}: {why}" for name, why in skipped.items()]
    return MarketData(
        parts[0].source,
        list(series.values()),
        tuple(name for data in parts for name in data.sheets),
        list(dict.fromkeys(note for data in parts for note in data.notes)),
        list(dict.fromkeys([*dropped, *(note for data in parts for note in data.dropped)])),
        tuple(name for data in parts for name in data.names),
    )
