"""Handles zeros that pad the ends of a series: before a security is listed, and after it is delisted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from qpinn.market_data.damage import LEFT_BY_RUIN, STALE_RUN
from qpinn.market_data.evidence import ENOUGH, Evidence
from qpinn.market_data.series import Series


def classify_without_padding(
    columns: list[Evidence], classify: Callable[[list[Evidence]], list[Series]]
) -> list[Series]:
    """Classify the columns, treating padding zeros as missing in prices and in assets' returns. A rate or a predictor's
    series keeps its zeros."""
    bare = {each.name: found for each in columns if (found := _without_padding(each))}
    series = classify([bare.get(each.name, each) for each in columns])
    held = {each.name for each in series if each.kind == "price" or each.role == "asset"}
    if bare.keys() <= held:
        return series
    return classify([bare.get(each.name, each) if each.name in held else each for each in columns])


def _without_padding(each: Evidence) -> Evidence | None:
    """Return the column with its leading and trailing zeros made missing, or None if they are not padding."""
    filled = np.flatnonzero(each.known)
    # Fewer non-zero values are isolated events, such as splits. A cumulative return really does start at zero.
    if len(filled) < STALE_RUN or each.hints.cumulative:
        return None
    before, after = int(filled[0]), len(each.known) - 1 - int(filled[-1])
    if not before and not after:
        return None

    def without(before: int, after: int) -> Evidence:
        days = each.values.dropna().index
        return replace(each, values=each.values.where(each.values.index.isin(days[before : len(days) - after])))

    inner = without(before, after)
    if each.column.field in ("adjusted", "close") and inner.is_positive:
        return inner
    if inner.is_positive and (inner.is_persistent or len(inner.known) < ENOUGH):
        # A rate rises from zero by an ordinary step, whereas a newly listed price starts far above zero.
        steps = np.abs(np.diff(inner.known))
        return inner if not before or (steps[steps > 0][:STALE_RUN] < inner.known[0]).all() else None
    # A return can really be zero. So a run counts as padding only if it has at least `STALE_RUN` zeros and is longer
    # than any run within the series, or if it follows a total loss.
    least, is_ruined = max(STALE_RUN, np.diff(filled).max()), inner.known[-1] in (-1, -100)
    before, after = before * (before >= least), after * (after >= least or is_ruined)
    return without(before, after) if inner.is_return_like and (before or after) else None


def with_endings(series: list[Series], columns: list[Evidence], dropped: list[str]) -> list[Series]:
    """Record a total loss where a price falls to zero and stays there. Other padding zeros are noted in `dropped`.

    Zeros are missing values instead if they are on the last date only, or start in all of several prices at once.
    """
    written = {each.name: each.values for each in columns}
    last_day = max(values.index[-1] for values in written.values())
    ends = [each.values.last_valid_index() for each in series if each.kind == "price"]
    # If all prices stop on the same day, the data have ended; the securities have not all failed.
    all_stop = len(ends) > 1 and len(set(ends)) == 1

    def ended(each: Series) -> Series:
        own, known = written.get(each.name, each.values), each.values.dropna()
        zeros = pd.DatetimeIndex(own.index[own == 0])
        before, after = zeros[zeros < known.index[0]], zeros[zeros > known.index[-1]]
        if len(before):
            dropped.append(f"{each.name}: its zeros up to {before[-1].date()}, taken as the time before its listing")
        if not len(after):
            return each
        day = after[0].date()
        if each.kind != "price" or all_stop:
            dropped.append(f"{each.name}: its zeros from {day} on, taken as missing")
            return each
        if after[0] == last_day:
            warning = (
                f"{each.name} is zero on the last date only, {day}, which is taken as a price not yet known. If it is "
                "a total loss, add a later row with a zero."
            )
            return replace(each, warnings=(*each.warnings, warning))
        warning = (
            f"{each.name} falls to zero on {day} and stays there, which is read as a total loss. If it was only "
            "delisted or bought, empty those cells."
        )
        values = each.values.mask(each.values.index == after[0], LEFT_BY_RUIN * known.iloc[-1])
        return replace(each, values=values, warnings=(*each.warnings, warning))

    return [ended(each) if each.kind in ("price", "return") and each.values.count() else each for each in series]
