"""Decides whether returns and rates are fractions or percentages, from the annual figures that each unit would give."""

from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.market_data.evidence import ENOUGH, Evidence, without_extremes

BASIS_POINT, PERCENT, FRACTION = 1e-4, 0.01, 1.0
# The plausible range of annual volatility, 0.4% to 300%. No fund that has losses is below it, and few assets are above.
CALMEST, WILDEST = 0.004, 3.0
# The plausible range of annual risk-free rates, 0.1% to 25%, and their long-run average. Below that range the unit
# hardly matters, and its top is the highest rate that major currencies have had.
_RATES, _USUAL_RATE = (0.001, 0.25), 0.04
# The lowest plausible annual rate. Swiss bills have paid about this.
_LOWEST_RATE = -0.01

Unit = tuple[float, str]
"""A unit, and the reason for choosing it in words."""


def flag(names: Sequence[str], *choices: str) -> str:
    """Return the --values options that would settle a column, as text for a message."""
    prefix = f"{names[0]}=" if names else ""
    return " or ".join(f"--values {prefix}{choice}" for choice in choices)


class Sizes:
    """Robust annual statistics of columns of returns that share a unit, computed as if they were fractions."""

    def __init__(self, group: Sequence[Evidence]) -> None:
        self._first, per_year = group[0], max(each.periods_per_year for each in group)
        values = np.concatenate([each.known for each in group])
        core = without_extremes(values)
        self.volatility = float(core.std(ddof=min(1, len(core) - 1)) * per_year**0.5)
        logs = np.log1p(core.clip(-0.99))
        # A lower confidence bound on the annual mean log return: two standard errors below its estimate.
        self._drift = float(per_year * (logs.mean() - 2 * logs.std() / len(logs) ** 0.5))
        self._ruins = int((values < -1).sum())
        self._is_coarse = bool(np.allclose(values, values.round(2), rtol=0, atol=1e-9))

    def settled(self) -> Unit | None:
        """Return the unit if the columns' own signs, title or sizes settle it, and otherwise None.

        Returns are too large for fractions if they would give a volatility over `WILDEST`, a drift clearly over 100% a
        year, or more than one loss beyond 100%. They are too small for percentages if they would give a volatility
        under `CALMEST`, and no drift clearly over 0.1% a year.
        """
        first = self._first
        if first.column.in_percent:
            return PERCENT, "its % signs"
        if first.hints.basis_points:
            return BASIS_POINT, "its title"
        if self.volatility > WILDEST or self._ruins > 1 or self._drift > 1:
            return PERCENT, "its title" if first.hints.percent else "too large for fractions"
        is_calm = PERCENT * self.volatility < CALMEST and PERCENT * self._drift < _RATES[0]
        if first.hints.percent:
            return None if is_calm else (PERCENT, "its title")
        return (FRACTION, "too small for percentages") if is_calm else None

    def beside(self, settled: set[float], usual: float | None, names: Sequence[str]) -> Unit:
        """Choose the unit of a column that could have either, from the units `settled` for the other columns or else
        the publisher's `usual` one. Refuse the column if it is still ambiguous."""
        if not self._first.hints.percent:
            if len(settled) == 1:
                return next(iter(settled)), "the unit of the other columns"
            if usual:
                return usual, "the publisher's unit"
            # As percentages these would be the returns of a fund nearly as calm as cash. Those are published with two
            # decimals, and these have more.
            if not settled and self.volatility < 1 and self._drift < 0.5 and not self._is_coarse:
                return FRACTION, "too small for percentages"
        raise InputError(
            f"the returns of {self._first.name} could be percentages or fractions. Say which with "
            f"{flag(names, 'percent', 'returns')}."
        )


def check_one_unit(returns: Evidence) -> None:
    """Refuse returns that seem to switch between fractions and percentages: a stretch of them is over 32 times their
    median size (nearer 100 times than 10), or under a fifteenth of it."""
    sizes = returns.values.abs().where(returns.values != 0).dropna()
    typical = sizes.median()
    large, small = sizes.rolling(5, center=True).median(), sizes.rolling(11, center=True).max()
    odd = ((large > 32 * typical) & (large > 0.5)) | ((small < typical / 15) & (typical > 0.5))
    if odd.any() and not returns.column.in_percent:
        raise InputError(
            f"the returns of {returns.name} seem to change between fractions and percentages near "
            f"{str(odd.idxmax())[:10]}. Correct them; or if they are right, say which they are with "
            f"{flag([returns.name], 'percent', 'returns')}."
        )


def _yearly(cash: Evidence, kind: str) -> Array:
    """Return a cash series as annual rates. Returns are averaged over five periods, as a Monday's may cover three
    days."""
    if kind != "return":
        return cash.known
    count = min(5, len(cash.known))
    return np.convolve(cash.known, np.full(count, cash.counted_per_year / count), "valid")


def check_percent(cash: Evidence, kind: str) -> None:
    """Refuse rates whose title implies percent, but which look like fractions: they stay under 0.25% a year, and have
    more decimals than publishers give (two, or three for a symbol such as ^IRX)."""
    known, yearly, decimals = cash.known, _yearly(cash, kind), 3 if cash.name.startswith("^") else 2
    is_low = yearly.min() > _LOWEST_RATE and yearly.max() < _RATES[1]
    if is_low and not cash.column.in_percent and not np.allclose(known, known.round(decimals), rtol=0, atol=1e-7):
        choices = ("yields", "percent-yields") if kind == "rate" else ("returns", "percent")
        raise InputError(
            f"{cash.name} should be in percent, by its title, but would then never pass {yearly.max():.2g}% "
            f"a year. Say whether it is in fractions or in percent with {flag([cash.name], *choices)}."
        )


def is_account(cash: Evidence) -> bool:
    """Whether the series nearly always rises, as the value of a cash account does."""
    return bool(len(cash.known) >= ENOUGH and cash.known.min() > 0.9 and (np.diff(cash.known) > 0).mean() > 0.9)


def is_like_cash(returns: Evidence, unit: float) -> bool:
    """Whether the values, read as each period's return in this unit, could be those of cash: they average under 12.5% a
    year, and their 5% quantile is above `_LOWEST_RATE`."""
    yearly = unit * _yearly(returns, "return")
    return bool(not returns.is_whole and np.quantile(yearly, 0.05) > _LOWEST_RATE and yearly.mean() < _RATES[1] / 2)


def could_be_returns(cash: Evidence, unit: float) -> tuple[str, ...]:
    """Return a warning if yields in this unit are low, averaging under 2% a year, and would give a usual rate (2% to
    12.5% a year) if they were each period's return instead."""
    as_yield, as_return = (unit * float(np.abs(each).mean()) for each in (cash.known, _yearly(cash, "return")))
    readings = {"returns": as_return / unit, "percent": PERCENT * as_return / unit}
    word = min(readings, key=lambda word: abs(readings[word] - _USUAL_RATE))
    if (
        cash.hints.yields
        or cash.periods_per_year == 1
        or not as_yield < _USUAL_RATE / 2 < readings[word] < _RATES[1] / 2
    ):
        return ()
    return (
        f"{cash.name} is read as yields, which average {as_yield:.2%} a year. If it holds each period's return, "
        f"{readings[word]:.2%} a year, add {flag([cash.name], word)}.",
    )


def rate_reading(cash: Evidence, beside: set[float], *, is_yield: bool = False) -> tuple[str, float] | None:
    """Return the kind ('return' for each period, or 'rate' for an annual yield) and the unit of a risk-free series, or
    None if it is too large for either.

    The unit is that of the file's other returns, `beside`, if the series can be returns in it. Otherwise it is the one
    that puts the 90% quantile of the rate's size within `_RATES`. With `is_yield`, a yield is assumed unless the title
    says otherwise or the values are too small for one.
    """
    hints = cash.hints
    says_returns = hints.returns or hints.total_return
    is_return = says_returns or cash.name.lower() in ("rf", "r_f", "rfree")
    kinds = ["rate"] if hints.yields else ["return", "rate"] if (beside or is_return) and not is_yield else ["rate"]
    kinds = ["return"] if says_returns and not hints.yields else kinds
    if kinds == ["rate"] and not hints.yields and np.quantile(np.abs(cash.known), 0.9) < _RATES[0] / 2:
        # It is too small for a yield in either unit, but could be each period's return.
        kinds = ["return", "rate"] if cash.periods_per_year > 1 and cash.known.any() else kinds
    for kind in kinds:
        yearly = float(np.quantile(np.abs(_yearly(cash, kind)), 0.9))
        possible = [unit for unit in (PERCENT, FRACTION)[: 2 - cash.in_percent] if unit * yearly <= _RATES[1]]
        if kind == "return" and len(shared := beside & set(possible)) == 1:
            return kind, shared.pop()
        if kind == "return" and beside and not is_return and not cash.in_percent:
            continue
        if len(likely := [unit for unit in possible if unit * yearly >= _RATES[0]] or possible[-1:]) > 1:
            choices = ("percent", "returns") if kind == "return" else ("percent-yields", "yields")
            raise InputError(
                f"{cash.name} could be in percent or in fractions. Say which with {flag([cash.name], *choices)}."
            )
        if likely:
            if cash.hints.percent:
                check_percent(cash, kind)
            return kind, likely[0]
    return None
