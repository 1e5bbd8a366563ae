"""What a portfolio's policy does at other times, wealths, factors and parameters."""

from functools import cache

from qpinn.reports.what_if import Quantity

_ASSETS_LISTED, _ASSETS_DRAWN = 12, 6
_YEARS_WITHOUT_END = 50.0
# Spending soars just before the horizon, and would flatten the rest of its chart.
_SPENDING_UNTIL = 0.97

NO_ANSWER = (
    "There is no answer here. The time is past the horizon, the weights held add up to more than 100%, or wealth is "
    "too far from income for the range that was solved."
)


def share(*path: str | int, digits: int = 2) -> Quantity:
    """The answer under these keys, such as 'allocation' and an asset's name."""
    return Quantity(_reader(path), True, digits)


@cache
def _reader(path: tuple[str | int, ...]):  # type: ignore[no-untyped-def]  # noqa: ANN202
    raise NotImplementedError
