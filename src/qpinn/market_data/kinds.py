"""Decides whether each column holds prices, returns, yields or levels, in which unit, and whether it can be bought."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from qpinn.errors import InputError
from qpinn.market_data.evidence import ENOUGH, Evidence
from qpinn.market_data.publishers import Meaning, is_price_index, meaning
from qpinn.market_data.series import Series
from qpinn.market_data.titles import could_name_cash
from qpinn.market_data.units import (
    FRACTION,
    PERCENT,
    WILDEST,
    Sizes,
    check_one_unit,
    check_percent,
    could_be_returns,
    flag,
    is_account,
    is_like_cash,
    rate_reading,
)

# The words that `--values` accepts, each with the kind and the unit that it means.
VALUES = {
    "prices": ("price", FRACTION),
    "returns": ("return", FRACTION),
    "percent": ("return", PERCENT),
    "gross": ("return", FRACTION),
    "levels": ("level", FRACTION),
    "yields": ("rate", FRACTION),
    "percent-yields": ("rate", PERCENT),
}
_USUAL_UNITS = {"french": PERCENT, "goyal-welch": FRACTION}
# The largest plausible medians: of a yield in percent, and of a price. A larger 'price' is more likely a company's
# market value.
_LARGEST_YIELD, _LARGEST_PRICE = 25, 1e9
# An annual volatility above which a series is taken to be neither a cash account nor a statistic.
_RISKY = 0.08


def classify(
    columns: list[Evidence], told: Callable[[str], tuple[str, bool] | None], publisher: str | None
) -> list[Series]:
    """Return a series for each column, with its kind, unit and role decided.

    `told` maps a column's name to the user's word for it in `--values`, and whether the user named that column.
    """
    said = {each.name: told(each.name) for each in columns}
    decider = _Classifier(columns, publisher)
    series = {
        each.name: decider.as_told(each, *word) if (word := said[each.name]) else decider.decide(each)
        for each in columns
    }
    untold = [each for each in columns if not said[each.name]]
    risky = [each for each in untold if series[each.name].kind == "return" and series[each.name].role != "risk-free"]
    _set_units(risky, series, _USUAL_UNITS.get(publisher or ""), named=len(columns) > 1)
    beside = {each.unit for each in series.values() if each.kind == "return" and each.role != "risk-free"}
    for each in untold:
        if series[each.name].role == "risk-free" and series[each.name].kind == "return":
            series[each.name] = _as_cash(each, series[each.name], beside)
        elif series[each.name].kind == "level" and len(beside) == 1 and decider.is_unexplained(each):
            series[each.name] = _as_returns_of_cash(each, series[each.name], min(beside))
    for each in columns:
        if each.hints.logarithmic and (found := series[each.name]).kind == "return":
            values = pd.Series(np.expm1(found.unit * found.values.clip(upper=50)) / found.unit)
            series[each.name] = replace(found, values=values, reason=f"{found.reason}; converted from logarithms")
    return _without_repeats(list(series.values()))


class _Classifier:
    def __init__(self, columns: list[Evidence], publisher: str | None) -> None:
        self._publisher, self._count = publisher, len(columns)
        plain = [each for each in columns if each.subject is None and each.column.field != "extra"]
        self._has_assets = bool(plain)
        self._prices = sum(each.is_positive and not each.in_percent for each in plain)
        self._least_price = min((np.median(each.known) for each in plain if each.is_positive), default=np.inf)
        self._mostly_returns = sum(each.is_return_like for each in plain) > self._prices / 2 and self._publisher is None

    def as_told(self, each: Evidence, word: str, by_name: bool) -> Series:
        (kind, unit), reason = VALUES[word], "as given by --values"
        known = meaning(each.name, self._publisher, is_small=False) if self._publisher != "fred" else None
        if each.column.field == "extra" and not by_name:
            return self.decide(each)
        if kind == "rate" or (kind == "return" and (each.subject == "cash" or _seems_cash(each))):
            role = "risk-free"
        elif kind == "level" or by_name:
            role = "other" if kind == "level" else "asset"
        elif each.subject and self._has_assets and not known:
            role, reason = "other", f"its title names {each.subject}"
        else:
            role = known[1] if known and known[0] == kind else "other" if known and self._count > 1 else "asset"
        found = self._series(each, (kind, role, reason), PERCENT if each.column.in_percent else unit)
        return replace(found, values=found.values - 1 / found.unit) if word == "gross" else found

    def decide(self, each: Evidence) -> Series:
        is_small = bool(np.median(each.known) < _LARGEST_YIELD) and not each.is_return_like
        if each.hints.cumulative and each.in_percent and each.is_persistent and each.known.min() > -100:
            grown = replace(each, values=100 + each.values)
            return self._series(grown, ("price", "asset", "a cumulative return, added to 100"), FRACTION)
        could_be_a_yield = is_small and each.column.field is None
        known = meaning(each.name, self._publisher, is_small=could_be_a_yield)
        is_belied = known is not None and not self._could_be(each, known, is_small)
        found = (None if is_belied else known) or self._by_title(each, is_small)
        found = found or self._by_layout(each) or self._by_shape(each, is_small)
        if each.column.field == "extra":
            found = found[0], "other", "an unknown column beside one security's fields"
        if found[0] == "rate":
            check_percent(each, "rate")
        series = self._series(each, found, PERCENT if found[0] == "rate" else FRACTION)
        if not (known and is_belied):
            return series
        warning = (
            f"{each.name} has the title of a known {known[0]}, but its numbers cannot be that. It is read as a "
            f"{series.kind}; if it is not one, say what it is with --values."
        )
        return replace(series, reason=f"{series.reason}; it cannot be what its title names", warnings=(warning,))

    def is_unexplained(self, each: Evidence) -> bool:
        """Whether the column could be cash: neither its title nor the layout says that it is something else."""
        is_known = meaning(each.name, self._publisher, is_small=True) or each.column.field == "extra"
        # In "US 3m return" the months may be a bill's term.
        is_open = each.subject in (None, "cash", "a figure over several periods")
        return is_open and not is_known and not each.hints.yields

    def _could_be(self, each: Evidence, known: Meaning, is_small: bool) -> bool:
        """Whether the numbers could be those of the series that the title names."""
        kind, role, _ = known
        if kind == "rate":
            return is_small
        if kind == "price":
            return each.is_positive
        if kind == "level":
            # A statistic's name, such as GDP, may also be a share's ticker.
            return self._publisher is not None or is_small or not self._is_like_a_share(each)
        return role == "risk-free" or not (each.is_persistent if len(each.known) >= ENOUGH else _is_index(each))

    def _is_like_a_share(self, each: Evidence) -> bool:
        is_ticker = each.name.isupper() and each.name.isalpha() and len(each.name) <= 5
        return is_ticker and self._prices > 0 and each.is_positive and _RISKY < each.volatility < 1

    def _series(self, each: Evidence, found: Meaning, unit: float) -> Series:
        (kind, role, reason), column = found, each.column
        dividends = {"adjusted": True, "close": False}.get(column.field or "")
        is_of_goyal = self._publisher == "goyal-welch" and kind == "price"
        dividends = False if is_of_goyal or is_price_index(column.name, column.title) else dividends
        is_excess = kind == "return" and each.hints.excess
        reason += "; in excess of the rate, which an estimate adds" * is_excess
        return Series(
            each.name, kind, each.values, role, unit, column.title, reason, is_excess, dividends, column.lacks_delisting
        )

    def _by_title(self, each: Evidence, is_small: bool) -> Meaning | None:
        subject = each.subject
        if each.is_constant and (subject != "cash" or each.name.lower().startswith("cash")):
            return "level", "other", "it never changes"
        if (self._mostly_returns or each.hints.total_return) and _seems_cash(each) and not _is_index(each):
            # Make it a level for now, so that it does not affect the unit of the returns. `classify` tests it as cash
            # once that unit is known.
            return "level", "other", "its title could name cash, and it does not move as an asset does"
        if subject is None or (subject == "a figure after inflation" and not self._has_assets):
            return None
        if (
            subject in ("cash", "a difference of returns")
            and each.is_positive
            and not is_small
            and each.volatility > _RISKY
        ):
            return None
        # RF, CASH, PPI and CAPE are also tickers of shares.
        if self._is_like_a_share(each):
            if subject != "a volatility index" and (self._prices >= 10 or not is_small):
                return None
            if subject == "cash" and np.median(each.known) > 8:
                raise InputError(
                    f"{each.name} could be a share or a rate. Say which with "
                    f"{flag([each.name], 'prices', 'percent-yields')}."
                )
        if subject == "cash":
            return None if each.is_return_like else ("return", "risk-free", "its title names cash")
        if subject == "a yield" and (each.is_return_like or not is_small):
            return None
        return (
            "return" if each.is_return_like and subject.endswith("returns") else "level",
            "other",
            (f"its title names {subject}"),
        )

    def _by_layout(self, each: Evidence) -> Meaning | None:
        field, title = each.column.field, each.column.title
        if field in ("adjusted", "close") and not each.is_return_like:
            return "price", "asset", f"from {title}"
        if field == "return" and not _is_index(each):
            return "return", "asset", f"from {title}"
        return ("price", "asset", "its currency signs") if each.column.in_currency and each.is_positive else None

    def _by_shape(self, each: Evidence, is_small: bool) -> Meaning:
        known, is_long = each.known, len(each.known) >= ENOUGH
        if each.is_whole and len(known) > 5 and len(set(np.diff(known))) == 1:
            return "level", "other", "it counts the rows"
        if is_long and known.min() >= 0 and ((known == 0).mean() > 0.5 or (each.is_whole and len(set(known)) < 10)):
            return "level", "other", "it is mostly zero, or takes a few whole values"
        if not each.is_positive or each.in_percent or (each.hints.returns and not _is_index(each)):
            if is_long and each.is_persistent and not (each.hints.returns and each.known.min() > 0 and is_small):
                kind = "a percentage that stays near its last value, as a yield does" if each.in_percent else None
                return "level", "other", kind or "it moves like a price, but is zero or negative at times"
            return "return", "asset", "it jumps from period to period"
        if np.median(known) > max(_LARGEST_PRICE, 1e4 * self._least_price):
            return "level", "other", "it is too large for a price"
        jumps = each.steps > 0.3 and (not each.is_persistent or each.volatility > WILDEST)
        if jumps and each.is_whole and not is_small:
            return "level", "other", "whole numbers that jump, as a volume does"
        if self._mostly_returns and is_small and not each.hints.price:
            # A series with no losses is not a risky asset, even if it jumps, as daily interest does after a weekend.
            if jumps and not (is_long and known.min() > 0):
                return "return", "asset", "it jumps from period to period"
            if np.median(known) < 1 or abs(each.known[0] - 1) > 0.2:
                return "level", "other", "small and positive beside returns, as a rate is"
        if (
            is_long
            and (jumps or (not each.is_persistent and abs(known.mean() - 1) < 0.05))
            and each.column.field != "extra"
        ):
            names = [each.name] * (self._count > 1)
            raise InputError(
                f"{each.name} is positive like a price, but jumps like a return. Say which with "
                f"{flag(names, 'prices')}, returns, percent, gross or levels{'; or use --exclude' * bool(names)}."
            )
        return "price", "asset", "it is positive, and each value is near the last"


def _is_index(each: Evidence) -> bool:
    """Whether a column that is titled as a return holds an index of compounded returns instead."""
    return each.is_positive and not each.in_percent and each.steps < 0.3 and bool(np.median(each.known) > 0.5)


def _seems_cash(each: Evidence) -> bool:
    """Whether its title could name cash, and it has enough values to show that it does not behave as risky returns
    do."""
    is_titled = each.subject is None and could_name_cash(each.name)
    return is_titled and len(each.known) >= ENOUGH and not each.is_return_like


def _set_units(columns: list[Evidence], series: dict[str, Series], usual: float | None, *, named: bool) -> None:
    groups = defaultdict(list)
    for each in columns:
        groups[each.name if each.column.origin is None else each.column.origin].append(each)
    sized = [(group, sizes := Sizes(group), sizes.settled()) for group in groups.values()]
    # A column with % signs says nothing of one without.
    settled = {unit[0] for group, _, unit in sized if unit and not group[0].in_percent}
    for group, sizes, unit in sized:
        if len(group) == 1 and series[group[0].name].role == "asset":
            check_one_unit(group[0])
        names = [group[0].name] * (named and len(group) == 1 and bool(settled))
        if unit is None and series[group[0].name].role == "other" and len(settled) != 1:
            unit = usual or FRACTION, "its unit is not known"
        size, why = unit or sizes.beside(settled, usual, names)
        for each in group:
            found = replace(series[each.name], unit=size, reason=f"{series[each.name].reason}; {why}")
            if size * sizes.volatility > WILDEST and found.role == "asset":
                found = replace(found, kind="level", role="other", reason="it jumps too far for a return")
            series[each.name] = found


def _as_cash(each: Evidence, series: Series, beside: set[float]) -> Series:
    if is_account(each) or (reading := rate_reading(each, beside)) is None:
        return replace(series, kind="price", unit=FRACTION, reason=f"{series.reason}; it grows as an account does")
    kind, unit = reading
    rate = unit * each.known.mean() * (each.counted_per_year if kind == "return" else 1)
    reason, warnings = (
        f"{series.reason}; it averages {rate:.2%} a year",
        could_be_returns(each, unit) * (kind == "rate"),
    )
    return replace(series, kind=kind, unit=unit, reason=reason, warnings=series.warnings + warnings)


def _as_returns_of_cash(each: Evidence, series: Series, unit: float) -> Series:
    """Reread a level as returns of cash in `unit`, the unit of the other returns, if its size fits (`is_like_cash`).

    It becomes the default risk-free rate only if its title could name cash. Otherwise `--rate` must name it.
    """
    unit = PERCENT if each.in_percent else unit
    if not is_like_cash(each, unit):
        return series
    rate = f"{unit * each.known.mean() * each.counted_per_year:.2%} a year"
    series = replace(series, kind="return", unit=unit)
    if each.subject == "cash" or (each.subject is None and could_name_cash(each.name)):
        return replace(series, role="risk-free", reason=f"its title and its size are those of cash; it averages {rate}")
    warning = (
        f"{each.name} is read as each period's return, {rate}, like the columns beside it. If it holds yields, add "
        f"{flag([each.name], 'yields', 'percent-yields')}."
    )
    reason = "it hardly ever loses, as cash does, and --rate can name it"
    return replace(series, reason=f"{reason}; it averages {rate}", warnings=(*series.warnings, warning))


def _without_repeats(series: list[Series]) -> list[Series]:
    """Give the role 'other' to any price whose changes equal another column's returns, as it is the same asset
    again."""
    returns = [each for each in series if each.kind == "return" and each.role != "other"]
    prices = [each for each in series if each.kind == "price" and each.role != "other"]
    if not returns or not prices:
        return series
    changes = pd.DataFrame({each.name: each.values.pct_change(fill_method=None) for each in prices})
    changes = changes.replace([np.inf, -np.inf], np.nan)
    repeats = {}
    for each in returns:
        misfit = changes.sub(each.unit * each.values, axis=0).abs().median()
        if (misfit < 0.05 * each.unit * each.values.abs().median()).any():
            repeats[misfit.idxmin()] = each.name
    return [
        replace(each, role="other", reason=f"its changes are the returns of {repeats[each.name]}")
        if each.name in repeats
        else each
        for each in series
    ]
