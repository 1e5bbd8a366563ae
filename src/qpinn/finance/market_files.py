"""Market files as their publishers write them, read into series that know what they are."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qpinn.errors import InputError, choose, located
from qpinn.finance.market_layouts import Column, find_columns, is_shiller
from qpinn.tables.dated import DatedTable, read_dated
from qpinn.tables.numbers import decimal_mark, to_numbers

# Each frequency with the longest typical gap in days, its periods a year, and its pandas period.
FREQUENCIES = {
    "daily": (4, 252, "D"),
    "weekly": (10, 52, "W"),
    "monthly": (45, 12, "M"),
    "quarterly": (135, 4, "Q"),
    "annual": (np.inf, 1, "Y"),
}
_FRENCH_MISSING = (-99.99, -999)
_FRENCH_FACTORS = {"SMB", "HML", "RMW", "CMA", "MOM", "WML", "ST_REV", "LT_REV"}
_FRED_YIELDS = re.compile(r"DTB\d+\w*|DGS\d+\w*|GS\d+M?|TB\d+(MS|YR)|DFF|FEDFUNDS|SOFR|EFFR|\^IRX")
_FRED_LEVELS = re.compile(r"V[IX]X?\w*CLS|CPI[AL]\w+|UNRATE|GDP\w*|T10Y\w+|D?BAA|D?AAA|INDPRO|PAYEMS")
_FRED_PRICES = re.compile(r"SP500|DJ[ICTU]A|NASDAQ\w+|WILL\w+|NIKKEI225|CB[A-Z]{3}USD|BAML\w+TRIV")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Settles what a file leaves open. What is None is detected."""

    date_order: str | None = None
    decimal: str | None = None
    values: str | None = None

    def __post_init__(self) -> None:
        for option, known in (
            ("date_order", ("dmy", "mdy")),
            ("decimal", (".", ",")),
            ("values", ("prices", "returns", "percent", "levels")),
        ):
            if getattr(self, option) is not None:
                choose(option, getattr(self, option), known)


@dataclass(frozen=True)
class Series:
    """`values` are in the file's units, by ascending date, with NaN where missing. Returns are `values * unit`.

    `kind` is 'price', 'return', 'rate' (a yield in percent a year) or 'level'. `role` is 'asset' for those
    invested in by default, 'risk-free', or 'other'.
    """

    name: str
    kind: str
    values: "pd.Series[float]"
    role: str = "other"
    unit: float = 1.0

    def log_returns(self) -> "pd.Series[float]":
        known = self.values.dropna()
        return known.apply(np.log).diff().iloc[1:] if self.kind == "price" else pd.Series(np.log1p(self.unit * known))

    def summary(self) -> dict[str, Any]:
        known = self.values.dropna()
        facts = {"name": self.name, "kind": self.kind, "role": self.role, "observations": len(known)}
        facts |= {
            "first": known.index[0].date().isoformat(),
            "last": known.index[-1].date().isoformat(),
            "mean_level": float(known.mean()),
        }
        if self.kind in ("price", "return") and len(returns := self.log_returns()):
            facts |= {
                "mean_log_return": float(returns.mean()),
                "std_log_return": float(returns.std()) if len(returns) > 1 else None,
            }
        return facts


@dataclass(frozen=True)
class MarketData:
    frequency: str
    series: list[Series]
    dropped: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        return {
            "frequency": self.frequency,
            "series": [each.summary() for each in self.series],
            "dropped": self.dropped,
        }


def frequency_of(dates: Any) -> str:
    gap = np.median(np.diff(np.unique(dates)) / np.timedelta64(1, "D")) if len(set(dates)) > 1 else 1
    return next(name for name, (longest, *_) in FREQUENCIES.items() if gap <= longest)


def read_market(path: Path, reading: Reading) -> MarketData:
    table = read_dated(path, reading.date_order)
    with located(path):
        columns, unused = find_columns(table, path.stem)
        dropped = [f"columns {', '.join(unused[:20])}"] * bool(unused) + table.dropped
        step = max(1, sum(len(column.cells) for column in columns) // 20_000)
        mark = reading.decimal or decimal_mark(
            (cell for column in columns for cell in column.cells[::step]), table.separator
        )
        raw = {column.name: _series(column, mark, dropped) for column in columns}
        in_percent = {column.name for column in columns if any("%" in cell for cell in column.cells[-20:])}
        priced = {column.name for column in columns if column.is_price}
        return _classified(raw, reading.values, _publisher(table, list(raw)), priced, in_percent, dropped)


def from_frame(frame: pd.DataFrame, reading: Reading) -> MarketData:
    """A DataFrame with one column for each series, indexed by date."""
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if (
        not isinstance(index, pd.DatetimeIndex)
        or index.hasnans
        or (index := index.tz_localize(None).normalize()).has_duplicates
    ):
        raise InputError("The DataFrame needs an index of distinct dates. Set one with set_index and to_datetime.")
    numbers = (
        frame.set_axis(index).sort_index().select_dtypes("number").astype(float).replace([np.inf, -np.inf], np.nan)
    )
    return _classified({str(name): values for name, values in numbers.items()}, reading.values, None, set(), set(), [])


def _series(column: Column, mark: str, dropped: list[str]) -> "pd.Series[float]":
    numbers = to_numbers(column.cells, mark, column.lines, column.name)
    values = pd.Series(np.where(np.isin(numbers, _FRENCH_MISSING), np.nan, numbers), pd.DatetimeIndex(column.dates))
    if values.index.has_duplicates:
        if (clash := values.groupby(level=0).nunique() > 1).any():
            line = column.lines[np.flatnonzero(values.index == clash.idxmax())[1]]
            raise InputError(
                f"line {line}: its date comes twice with different values of {column.name}. Keep one row for each day."
            )
        if (note := "rows that repeat an earlier one") not in dropped:
            dropped.append(note)
        values = values.groupby(level=0).first()
    return values.sort_index()


def _canonical(name: str) -> str:
    return re.sub(r"[-\s.]+", "_", name.upper())


def _publisher(table: DatedTable, names: list[str]) -> str | None:
    upper = set(map(_canonical, names))
    if "MKT_RF" in upper or re.search("this file was created|weighted returns", table.preamble):
        return "french"
    if {"D12", "E12"} <= upper or {"RFREE", "CRSP_SPVW"} <= upper:
        return "goyal-welch"
    return "shiller" if is_shiller(names) else "fred" if table.date_title == "observation_date" else None


def _classified(
    raw: dict[str, "pd.Series[float]"],
    told: str | None,
    publisher: str | None,
    priced: set[str],
    in_percent: set[str],
    dropped: list[str],
) -> MarketData:
    dropped += [f"{name}: it has no values" for name, values in raw.items() if not values.count()]
    if not (raw := {name: values for name, values in raw.items() if values.count()}):
        raise InputError("it has dates, but no column of numbers. Check the separator and the download.")
    longest = max(raw.values(), key=lambda values: values.count())
    frequency = frequency_of(longest.dropna().index.to_numpy())
    kinds = {name: _kind(name, values.dropna(), told, publisher, name in priced) for name, values in raw.items()}
    unit = 0.01 if told == "percent" else 1.0
    if told is None and (returns := [raw[name] for name in raw if kinds[name] == "return" and name not in in_percent]):
        # Data libraries switch to fractions when they are loaded and saved again, so the sizes decide there too.
        unit = (
            1.0
            if publisher == "goyal-welch"
            else _unit(returns, frequency, usual=0.01 if publisher == "french" else None)
        )
    series = [
        Series(name, kinds[name], values, _role(name, kinds[name], publisher), 0.01 if name in in_percent else unit)
        for name, values in raw.items()
    ]
    if publisher == "french":
        series = _with_total_returns(series)
    for place, each in enumerate(series):
        bad = each.values <= 0 if each.kind == "price" else each.values * each.unit <= -1
        if each.kind in ("price", "return") and bad.any():
            if bad.mean() > 0.05:
                raise InputError(
                    f"{each.name}: {each.values[bad].iloc[0]:g} cannot be a {each.kind}. Say what the numbers "
                    "are with --values."
                )
            dropped.append(
                f"{each.name}: {bad.sum()} impossible values, the first on "
                f"{each.values.index[int(bad.argmax())].date()}"
            )
            series[place] = replace(each, values=each.values.mask(bad))
    if missing := {each.name: count for each in series if (count := int(each.values.isna().sum()))}:
        dropped.append(
            "missing values: " + ", ".join(f"{count} in {name}" for name, count in list(missing.items())[:12])
        )
    return MarketData(frequency, series, dropped)


def _kind(name: str, known: "pd.Series[float]", told: str | None, publisher: str | None, titled_price: bool) -> str:
    if told:
        return {"prices": "price", "levels": "level"}.get(told, "return")
    name = _canonical(name)
    if _FRED_YIELDS.fullmatch(name):
        return "rate"
    if publisher == "french" or name == "RF":
        return "return"
    if publisher == "goyal-welch":
        return (
            "return"
            if name in ("CRSP_SPVW", "CRSP_SPVWX", "RET", "RETX", "RFREE", "LTR", "CORPR")
            else "price"
            if name in ("INDEX", "PRICE")
            else "level"
        )
    if publisher == "shiller":
        return "price" if name == "P" else "level"
    if _FRED_LEVELS.fullmatch(name) or (publisher == "fred" and not _FRED_PRICES.fullmatch(name)):
        return "level"
    if titled_price:
        return "price"
    positive, wanders = known[known > 0], known.diff().std() < 0.8 * known.std()
    if len(positive) < 0.95 * len(known):
        return "level" if wanders and len(known) > 24 else "return"
    if len(known) > 24 and not wanders and (abs(known.mean() - 1) < 0.05 or positive.apply(np.log).diff().std() > 0.3):
        raise InputError(
            f"{name} is positive like a price, but jumps like a return. Say which with --values prices, "
            "returns, percent or levels."
        )
    return "price"


def _unit(returns: list["pd.Series[float]"], frequency: str, usual: float | None) -> float:
    """By the largest yearly volatility that the numbers would have as fractions."""
    volatility = np.nanmax([0, *(each.std() for each in returns)]) * FREQUENCIES[frequency][1] ** 0.5
    if volatility > 3 or any((each <= -1).sum() > 1 for each in returns):
        return 0.01
    if volatility < 1:
        return 1.0
    if usual is None:
        raise InputError(
            "the returns could be percentages or fractions. Say which with --values percent or --values returns."
        )
    return usual


def _role(name: str, kind: str, publisher: str | None) -> str:
    name = _canonical(name)
    if kind == "rate" or (kind == "return" and name in ("RF", "RFREE")):
        return "risk-free"
    if publisher == "goyal-welch":
        return "asset" if name in ("CRSP_SPVW", "RET") else "other"
    return "other" if kind == "level" or (publisher == "french" and name in _FRENCH_FACTORS) else "asset"


def _with_total_returns(series: list[Series]) -> list[Series]:
    """The library's factors are excess returns. Held on top of cash, each earns RF as well."""
    cash = next((each.values for each in series if _canonical(each.name) == "RF"), None)
    if cash is None:
        return series
    return [
        replace(each, name="market" if _canonical(each.name) == "MKT_RF" else each.name, values=each.values + cash)
        if _canonical(each.name) in {"MKT_RF", *_FRENCH_FACTORS}
        else each
        for each in series
    ]
