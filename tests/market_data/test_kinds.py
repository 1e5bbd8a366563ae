"""What each column is taken for, and what is said of it."""

import numpy as np
import pandas as pd
import pytest

import qpinn

MONTHS = pd.date_range("2000-01-31", periods=120, freq="ME")
_RNG = np.random.default_rng(5)
STOCKS = _RNG.normal(0.007, 0.045, 120).round(4)
PRICES = 100 * np.cumprod(1 + STOCKS)
OTHER = 50 * np.exp(_RNG.normal(0, 0.06, 120).cumsum())
YIELD = (3 + 2 * np.sin(np.arange(120) / 15) + _RNG.normal(0, 0.05, 120)).round(2)
CALM = _RNG.normal(0.2, 0.25, 120).round(2)


def read(tmp_path, columns, **options):
    pd.DataFrame(columns, MONTHS).to_csv(tmp_path / "file.csv", index_label="Date")
    return {each["name"]: each for each in qpinn.inspect(tmp_path / "file.csv", **options)["series"]}


def signed(values):
    return [f"{value:.2f}%" for value in values]


@pytest.mark.parametrize(
    ("beside", "title", "values", "expected"),
    [
        (PRICES, "^VIX", OTHER / 2, "level other None"),
        (PRICES, "VIX futures ETF", OTHER, "price asset None"),
        (PRICES, "Market cap", PRICES * 1e6, "level other None"),
        (PRICES, "X", PRICES * 1e9, "level other None"),
        (PRICES, "X", _RNG.lognormal(12, 1, 120).round(), "level other None"),
        (PRICES, "X", np.arange(120), "level other None"),
        (PRICES, "X", (np.arange(120) % 6 == 0) * 0.4, "level other None"),
        (PRICES, "cash", np.ones(120), "level other None"),
        (PRICES, "CPI", 170 * np.cumprod(1 + CALM / 100), "level other None"),
        (PRICES, "US 10Y yield", YIELD, "level other None"),
        (PRICES, "X", signed(YIELD), "level other None"),
        (PRICES, "High Yield", OTHER, "price asset None"),
        (PRICES, "Cash Converters", OTHER / 200, "price asset None"),
        (PRICES, "Treasury 2% 2030", OTHER, "price asset None"),
        (PRICES, "Gilt 4.25%", OTHER, "price asset None"),
        (PRICES, "RF", OTHER, "price asset None"),
        (PRICES, "AAA", OTHER, "price asset None"),
        (PRICES, "T-bill", YIELD, "rate risk-free percent"),
        (PRICES, "T-bill", YIELD / 100, "rate risk-free fraction"),
        (PRICES, "Cash", 100 * np.cumprod(1 + YIELD / 1200), "price risk-free None"),
        (STOCKS, "T-bill", YIELD / 1200, "return risk-free fraction"),
        (STOCKS, "T-bill", YIELD, "rate risk-free percent"),
        (STOCKS, "T-bill", YIELD / 100, "rate risk-free fraction"),
        (100 * STOCKS, "RF", YIELD / 12, "return risk-free percent"),
        (signed(100 * STOCKS), "3-month T.Bill", signed(YIELD / 12), "return risk-free percent"),
        (100 * STOCKS, "X", CALM, "return asset percent"),
        (STOCKS, "X (%)", CALM, "return asset percent"),
        (STOCKS, "X", np.append(STOCKS[1:], 9), "return asset fraction"),
        (STOCKS, "X", YIELD / 1200, "return other fraction"),
        (STOCKS, "X", YIELD / 100, "level other None"),
        (STOCKS, "X", YIELD, "level other None"),
        (STOCKS, "US 3m", YIELD / 1200, "level other None"),
        (STOCKS, "US 3m total return", YIELD / 1200, "return other fraction"),
        (STOCKS, "3M TR", STOCKS[::-1], "return asset fraction"),
        (STOCKS, "EURO", 1.1 * OTHER / OTHER[0], "price asset None"),
        (PRICES, "USDOLLAR", OTHER, "price asset None"),
        (PRICES, "X", np.append(np.zeros(40), np.arange(80) // 8 / 4 + 0.25), "level other None"),
        (PRICES, "X", (np.arange(120) > 50) * 1.0, "level other None"),
        (STOCKS, "Value of $100", PRICES, "price other None"),
        (STOCKS, "Stocks - Bills", STOCKS - 0.002, "return other fraction"),
        (STOCKS, "Inflation", CALM / 100, "level other None"),
    ],
)
def test_each_column_is_judged_by_its_own_evidence(tmp_path, beside, title, values, expected):
    found = read(tmp_path, {"Stocks": beside, title: values})
    assert " ".join(str(found[title][key]) for key in ("kind", "role", "unit")) == expected
    assert found["Stocks"]["role"] == "asset"
    assert found["Stocks"]["std_log_return"] == pytest.approx(0.045, rel=0.15)


@pytest.mark.parametrize(
    ("columns", "flag", "values", "unit"),
    [
        ({"X": (CALM / 2 - 0.08).round(2)}, "--values percent", "percent", "percent"),
        ({"X": np.append(STOCKS[:114], 100 * STOCKS[114:])}, "seem to change", "percent", "percent"),
        ({"X": 1 + STOCKS}, "gross", "gross", "fraction"),
        ({"X (%)": STOCKS}, "--values returns", "returns", "fraction"),
        ({"A": STOCKS, "B": 100 * STOCKS, "X": 7 * STOCKS}, "--values X=percent", {"X": "percent"}, "percent"),
        ({"A": PRICES, "T-bill": YIELD / 30}, "T-bill=percent-yields", {"T-bill": "percent-yields"}, "percent"),
    ],
)
def test_a_unit_that_stays_open_is_asked_for(tmp_path, columns, flag, values, unit):
    with pytest.raises(qpinn.InputError, match=flag):
        read(tmp_path, columns)
    assert read(tmp_path, columns, values=values)[list(columns)[-1]]["unit"] == unit


def test_logarithmic_and_excess_returns_are_converted(tmp_path):
    assert read(tmp_path, {"X log return": np.log1p(STOCKS), "Y": STOCKS})["X log return"][
        "mean_log_return"
    ] == pytest.approx(np.log1p(STOCKS).mean())
    frames = {"X": STOCKS}, {"X excess": STOCKS - np.expm1(0.003)}
    total, excess = (qpinn.calibrate(pd.DataFrame(each, MONTHS), rate=0.036).market["assets"] for each in frames)
    assert excess["X excess"] == pytest.approx(total["X"])


@pytest.mark.parametrize("scale", [1, 0.01])
def test_a_column_named_as_the_rate_has_its_unit_found(scale):
    market = qpinn.calibrate(
        pd.DataFrame({"A": PRICES, "short": YIELD * scale}, MONTHS), assets=["A"], rate="short"
    ).market
    assert market["rate"] == pytest.approx(np.log1p(YIELD[:-1] / 100).mean())


def test_every_choice_and_omission_is_stated(run):
    columns = {"A": PRICES, "B": OTHER, "C": OTHER[::-1], "VIX": YIELD * 6, "Junk": ["1"] * 119 + ["?"], "Note": "x"}
    pd.DataFrame(columns, MONTHS).to_csv("file.csv")
    said = run("calibrate", "file.csv", "--exclude", "B,Junk", "--out", "p.toml").err
    for line in (
        "file.csv: Read A, C as monthly prices (it is positive, and each value is near the last).",
        "Left out B: as --exclude says.",
        "Left out VIX: its title names a volatility index.",
        "Left out Note: text.",
        "Left out Junk: excluded.",
    ):
        assert line in said
    assert "Did you mean 'Junk'" in run("inspect", "file.csv", "--exclude", "Junk,Jnuk").err


@pytest.mark.parametrize(("rows", "factor"), [(slice(40, 41), 100), (slice(0, 1), 0.01), (slice(70, None), 0.01)])
def test_a_price_off_by_a_hundred_is_named_and_rescaled(rows, factor):
    clean = pd.DataFrame({"A": PRICES, "B.L": OTHER}, MONTHS)
    damaged = clean.copy()
    damaged.iloc[rows, 1] *= factor
    calibration = qpinn.calibrate(damaged)
    assert any("B.L is off by a factor of 100" in w and str(MONTHS[rows][0].date()) in w for w in calibration.warnings)
    assert calibration.market["assets"]["B.L"] == pytest.approx(qpinn.calibrate(clean).market["assets"]["B.L"])


def test_a_crash_is_no_split():
    def warnings(*returns):
        prices = pd.DataFrame(100 * np.exp(np.cumsum(returns, axis=1).T), MONTHS).add_prefix("a")
        return " ".join(qpinn.inspect(prices)["warnings"])

    calm, halved = STOCKS / 3, np.log(0.5) * (np.arange(120) == 60)
    assert "a0 moves by -" in warnings(calm + halved, calm[::-1])
    assert "split" in warnings(calm + halved)
    assert not warnings(calm * np.where(np.abs(np.arange(120) - 60) < 12, 10, 1) * (halved == 0) + halved)
    assert not warnings(calm + halved, calm[::-1] + 0.8 * halved)
    assert "misprint" in warnings(calm + 3 * (halved - np.roll(halved, 1)))


def test_a_gap_in_the_dates_is_not_one_period():
    prices = pd.Series(PRICES, MONTHS).drop(MONTHS[30:60])
    calibration = qpinn.calibrate(prices)
    kept = np.log1p(np.delete(STOCKS, [0, *range(30, 61)]))
    assert calibration.market["assets"]["0"]["volatility"] == pytest.approx(kept.std(ddof=1) * 12**0.5)
    assert any("gaps in the dates" in warning for warning in calibration.warnings)
