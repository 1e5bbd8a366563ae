"""Publishers' layouts, filled with made-up numbers whose returns are known."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qpinn

COUNT = 72
DAYS = pd.bdate_range("2021-03-01", periods=COUNT)
MONTHS = pd.date_range("2015-01-31", periods=COUNT, freq="ME")
_RNG = np.random.default_rng(3)
A, B = (start * np.exp(_RNG.normal(0, 0.012, COUNT).cumsum()).round(5) for start in (100, 40))
R, S = _RNG.normal([0.008, 0.003], [0.05, 0.015], (COUNT, 2)).round(4).T
VOLUME = _RNG.integers(10_000, 900_000, COUNT)
OPEN = (np.append(100, A[:-1]) * np.exp(_RNG.normal(0, 0.002, COUNT))).round(3)
HIGH, LOW = (np.maximum(A, OPEN) * 1.004).round(3), (np.minimum(A, OPEN) * 0.995).round(3)
ROWS = [
    {"k": k, "d": DAYS[k], "m": MONTHS[k], "a": A[k], "b": B[k], "r": R[k], "s": S[k], "v": VOLUME[k]}
    | {"o": OPEN[k], "h": HIGH[k], "l": LOW[k], "u": int(DAYS[k].timestamp()), "next": DAYS[k] + pd.offsets.BDay(3)}
    | {"local": int(DAYS[k].timestamp()) - 8 * 3600, "rp": round(100 * R[k], 2), "sp": round(100 * S[k], 2)}
    for k in range(COUNT)
]
OF_A, OF_B, OF_R, OF_S = np.diff(np.log(A)), np.diff(np.log(B)), np.log1p(R), np.log1p(S)


def table(header, row):
    return "\n".join([*filter(None, [header]), *(row.format(**cells) for cells in ROWS)])


def assert_assets(found, expected):
    assets = {each["name"]: each for each in found["series"] if each["role"] == "asset"}
    assert list(assets) == list(expected)
    for name, returns in expected.items():
        figures = assets[name]["mean_log_return"], assets[name]["std_log_return"]
        assert figures == pytest.approx((returns.mean(), returns.std(ddof=1)), rel=1e-7)


BAR, ONE, TWO = "{o},{h},{l},{a},{v}", {"file": OF_A}, {"AAA": OF_A, "BBB": OF_B}
RETURNS = {"Stocks": OF_R, "Bonds": OF_S}
LAYOUTS = {
    "barchart": ("Time,Open,High,Low,Latest,Change,%Change,Volume", "{d:%m/%d/%Y},{o},{h},{l},{a},{r},{rp}%,{v}", ONE),
    "tradingview": ("time,open,high,low,close,Volume,MA,Plot", "{u}," + BAR + ",{o},{b}", ONE),
    "binance": ("", "{u}000," + BAR + ",{u}999,{v}.5,{k},{v}.25,{v}.75,0", ONE),
    "kraken": ("", "{u}," + BAR + ",{k}", ONE),
    "cryptodatadownload": (
        "https://example.org\nunix,date,symbol,open,high,low,close,Volume BTC,Volume USD",
        "{u}000,{d},BTC/USD," + BAR + ",{v}0",
        {"BTC/USD": OF_A},
    ),
    "coinmarketcap": (
        "timeOpen;timeClose;name;open;high;low;close;volume;marketCap;timestamp",
        '"{d:%Y-%m-%dT00:00:00.000Z}";"{d:%Y-%m-%dT23:59:59.999Z}";2781;{o};{h};{l};{a};{v};{v}000000;"{d}"',
        ONE,
    ),
    "coingecko": ("snapped_at,price,market_cap,total_volume", "{d} UTC,{a},{b}e9,{v}", ONE),
    "nse": (
        "Date,Symbol,Series,Prev Close,Open,High,Low,Last,Close,VWAP,Deliverable Qty",
        "{d:%d-%b-%Y},TCS,EQ,{o},{o},{h},{l},{b},{a},{o},{v}",
        {"TCS": OF_A},
    ),
    "tushare": (
        ",ts_code,trade_date,open,high,low,close,vol,pct_chg",
        "{k},000001.SZ,{d:%Y%m%d}," + BAR + ",{rp}",
        ONE,
    ),
    "an unknown language": ("Päivä,Avaus,Ylin,Alin,Päätös,Vaihto", "{d:%d.%m.%Y}," + BAR, ONE),
    "alpha vantage": ("date,1. open,4. close,5. adjusted close", "{d:%Y-%m-%d},{o},{b},{a}", ONE),
    "hourly bars": ("time,close,volume", "{d:%Y-%m-%d} 15:00,{o},{v}\n{d:%Y-%m-%d} 16:00,{a},{v}", ONE),
    "a total return index": ("Date,Close,Total Return Index", "{d:%Y-%m-%d},{b},{a}", ONE),
    "quantmod": ("Index,AAA.Close,AAA.Volume,AAA.Adjusted,BBB.Close,BBB.Volume", "{d},{o},{v},{a},{b},{v}", TWO),
    "flattened yfinance": ("Date,Close_AAA,Close_BBB,High_AAA,High_BBB", "{d},{a},{b},{h},{h}", TWO),
    "bloomberg, side by side": (
        "AAA,,,BBB,\nDate,PX_LAST,,Date,PX_LAST",
        "{d:%Y-%m-%d},{a},,{next:%Y-%m-%d},{b}",
        TWO,
    ),
    "bloomberg, with fields": (
        "Start Date,3/1/2021\n,AAA,,BBB,\n,Last Price,Volume,Last Price,Volume\n"
        "Dates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME",
        "{d:%m/%d/%Y},{a},{v},{b},#N/A N/A",
        TWO,
    ),
    "a row of units": ("Date,AAA,BBB\n,USD,EUR", "{d},{a},{b}", TWO),
    "a row of percent signs": ("Date,Stocks,Bonds\nUnit,%,%", "{m},{rp},{sp}", RETURNS),
    "currencies as titles": ("Date,USD,GBP", "{d},{a},{b}", {"USD": OF_A, "GBP": OF_B}),
    "tickers that are words": (
        "Date,LOW,NAV,A,B,C,D,E",
        "{d},{a},{b},{a},{a},{a},{a},{a}",
        dict.fromkeys(["LOW", "NAV", *"ABCDE"], OF_A) | {"NAV": OF_B},
    ),
    "numbered tickers": ("date,code,close", "{d},600519,{a}\n{d},7203,{b}", {"600519": OF_A, "7203": OF_B}),
    "crsp": (
        "PERMNO,date,SHRCD,TICKER,PRC,RET,RETX,vwretd",
        "10001,{m:%Y%m%d},11,Stocks,-{a},{r},{s},{s}\n10002,{m:%Y%m%d},11,Bonds,{b},{s},{r},{s}",
        {"Bonds": OF_S, "Stocks": OF_R},
    ),
    "crsp, one firm": ("PERMNO,date,TICKER,PRC,RET", "10001,{m:%d%b%Y},AAA,{a},{r}", {"AAA": OF_R}),
    "year and month": ("Year,Month,Stocks,Bonds", "{m:%Y},{m.month},{rp}%,{sp}%", RETURNS),
    "year and month's name": ("Month,Year,Stocks,Bonds", "{m:%B},{m:%Y},{r},{s}", RETURNS),
    "year, month and day": ("Year,Month,Day,AAA,BBB", "{d:%Y,%m,%d},{a},{b}", TWO),
    "parts beside a date": (",Date,Year,Month,AAA,BBB", "{k},{d:%Y-%m-%d,%Y,%m},{a},{b}", TWO),
    "datastream": ("Code,AAA(P),AAA(RI),AAA(MV),BBB(P),BBB(DY)", "{d},{o},{a},{h},{b},{l}", TWO),
    "lseg": ("Instrument,Date,Price Close,Company Market Cap", "AAA,{d},{a},{v}\nBBB,{d},{b},{v}", TWO),
    "a column of fields": (
        "date,ticker,field,value",
        "{d},AAA,PX_LAST,{a}\n{d},AAA,PX_VOLUME,{v}\n{d},BBB,PX_LAST,{b}\n{d},BBB,PX_VOLUME,{v}",
        TWO,
    ),
    "a fund's prices": ("Date,Net Asset Value,Repurchase Price,Market price (GBP)", "{d},{a},{l},{o}", ONE),
    "quotes": ("Date,Bid,Ask,Mid", "{d},{l},{h},{a}", ONE),
    "q-factors": ("year,month,R_F,R_MKT,R_ME", "{m:%Y},{m.month},0,{rp},{sp}", {"market": OF_R}),
    "grouped headings": (
        ",Returns on,,Real returns on,\nDate,Stocks,Bonds,Stocks,Bonds",
        "{m},{r},{s},{s},{r}",
        RETURNS,
    ),
    "basis points": ("Date,Stocks (bps)", "{m},{rp}e2", {"Stocks (bps)": OF_R}),
    "units that differ": ("Date,Stocks,Bonds", "{m},{rp},{s}", RETURNS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, tmp_path):
    header, row, expected = LAYOUTS[layout]
    (tmp_path / "file.csv").write_text(table(header, row), encoding="utf-8")
    assert_assets(qpinn.inspect(tmp_path / "file.csv"), expected)


@pytest.mark.parametrize(
    ("header", "form", "encoding", "close"),
    [
        ("日期,开盘,最高,最低,收盘,成交量", "%Y-%m-%d", "gbk", "收盘"),
        ("日期,開盤價,最高價,最低價,收盤價,成交股數", "%Y/%m/%d", "big5", "收盤價"),
        ("日付,始値,高値,安値,終値,出来高", "%Y年%m月%d日", "shift_jis", "終値"),
        ("データ日付,始値,高値,安値,終値（円）,出来高", "%Y/%m/%d", "utf-8", "終値（円）"),  # noqa: RUF001
        ("날짜,시가,고가,저가,종가,거래량", "%Y년 %m월 %d일", "cp949", "종가"),
        ("Дата,Откр.,Макс.,Мин.,Цена,Объём", "%d.%m.%Y", "cp1251", "Цена"),
    ],
)
def test_other_scripts_and_code_pages(header, form, encoding, close, tmp_path):
    (tmp_path / "file.csv").write_text(table(header, f"{{d:{form}}},{BAR}"), encoding=encoding)
    found = qpinn.inspect(tmp_path / "file.csv")
    assert_assets(found, ONE)
    assert (found["series"][0]["column"], found["series"][0]["first"]) == (close, "2021-03-01")


@pytest.mark.parametrize("time", ["{u}", "{u}000", "{u}000000000", "{local}"])
def test_unix_times_fall_on_the_markets_own_days(time, tmp_path):
    (tmp_path / "file.csv").write_text(table("timestamp,close", time + ",{a}"))
    (series,) = qpinn.inspect(tmp_path / "file.csv")["series"]
    assert (series["first"], series["last"]) == ("2021-03-01", "2021-06-08")


def test_a_calendar_of_months_and_dates_along_a_row(tmp_path):
    years = [f"{2015 + k},{','.join(f'{100 * r:.2f}%' for r in row)},9%" for k, row in enumerate(R.reshape(6, 12))]
    (tmp_path / "file.csv").write_text("\n".join(["Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,YTD", *years]))
    assert_assets(qpinn.inspect(tmp_path / "file.csv"), {"file": OF_R})
    pd.DataFrame({"AAA": A, "BBB": B}, DAYS).T.to_csv(tmp_path / "file.csv")
    assert_assets(qpinn.inspect(tmp_path / "file.csv"), TWO)


def test_crsp_codes_are_missing_returns_and_a_firm_keeps_its_last_ticker(tmp_path):
    rows = [
        f"1,{m:%Y%m%d},{'OLD' if m.year < 2018 else 'NEW'},{r}" for m, r in zip(MONTHS, ["C", -66, *R[2:]], strict=True)
    ]
    rows += [f"2,{m:%Y%m%d},BBB,{r}" for m, r in zip(MONTHS, [*S[:-1], 8.1], strict=True)]
    (tmp_path / "file.csv").write_text("\n".join(["permno,date,ticker,ret", *rows]))
    assert_assets(qpinn.inspect(tmp_path / "file.csv"), {"BBB": np.log1p([*S[:-1], 8.1]), "NEW": OF_R[2:]})


@pytest.mark.parametrize("dividend", [0, 0.002])
def test_a_return_beside_a_close_is_taken_if_it_holds_more(dividend, tmp_path):
    returns = np.append(np.nan, A[1:] / A[:-1] - 1 + dividend * (np.arange(1, COUNT) % 3 == 0))
    pd.DataFrame({"Close": A, "Return": returns}, MONTHS).to_csv(tmp_path / "file.csv")
    found = qpinn.inspect(tmp_path / "file.csv")
    assert_assets(found, {"file": np.log1p(returns[1:])})
    assert found["series"][0]["kind"] == ("return" if dividend else "price")
    assert any("leave out any dividends" in warning for warning in found["warnings"]) == (not dividend)


def test_factors_and_distributions_beside_a_price_are_applied(tmp_path):
    split, paid = np.where(np.arange(COUNT) < 30, 2, 1), np.where(np.arange(COUNT) % 3, np.nan, 0.5)
    compustat = pd.DataFrame({"prccd": A * split, "ajexdi": split, "trfd": 1.002 ** np.arange(COUNT)}, MONTHS)
    assert_assets(qpinn.inspect(compustat), {"prccd": OF_A + np.log(1.002)})
    fund = pd.DataFrame({"NAV": A, "Distribution": paid}, MONTHS)[::-1]
    assert_assets(qpinn.inspect(fund), {"NAV": np.log((A + np.nan_to_num(paid))[1:] / A[:-1])})


def test_shillers_dividends_are_added(tmp_path):
    (tmp_path / "file.csv").write_text(table("Date,P,D,E,CPI,Price", "{m:%Y.%m},{a},3,5,{b},{o}"))
    assert_assets(qpinn.inspect(tmp_path / "file.csv"), {"total return": np.log((A[1:] + 0.25) / A[:-1])})


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda text: zipped(x=text, notes="Hi")])
def test_packed_files_and_their_damage(pack, tmp_path):
    (tmp_path / "file").write_bytes(packed := pack(table("Date,AAA,BBB", "{d},{a},{b}").encode()))
    assert_assets(qpinn.inspect(tmp_path / "file"), TWO)
    (tmp_path / "file").write_bytes(packed[:200])
    with pytest.raises(qpinn.InputError, match="damaged"):
        qpinn.inspect(tmp_path / "file")


def test_an_archive_of_one_file_for_each_security(tmp_path):
    (tmp_path / "x.zip").write_bytes(zipped(AAA=table("Date,Close", "{d},{a}"), BBB=table("Date,Close", "{d},{b}")))
    assert_assets(qpinn.inspect(tmp_path / "x.zip"), TWO)


def test_parquet_and_frames_take_the_same_layouts(tmp_path):
    wide = pd.DataFrame({"AAA": A, "BBB": B}, DAYS)
    fields = pd.concat({"Close": wide, "Volume": 0 * wide + VOLUME[:, None]}, axis=1)
    long = wide.rename_axis(index="date", columns="ticker").stack().rename("close").reset_index("ticker")
    for frame in (wide, fields, long):
        frame.to_parquet(tmp_path / "x.parquet")
        assert_assets(qpinn.inspect(tmp_path / "x.parquet"), TWO)
        assert_assets(qpinn.inspect(frame), TWO)
    long.reset_index().to_parquet(tmp_path / "x.parquet")
    assert_assets(qpinn.inspect(tmp_path / "x.parquet"), TWO)


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name)
    return path


def test_a_workbook_of_different_sheets_asks_which(tmp_path, run):
    returns = pd.DataFrame({"Stocks": R, "Bonds": S}, MONTHS)
    path = workbook(
        tmp_path / "x.xlsx", Notes=pd.DataFrame(["Hi"]), Returns=returns, Houses=pd.DataFrame({"H": A}, DAYS)
    )
    refusal = run("inspect", path)
    assert refusal.status == 2
    assert "'Returns' (Stocks, Bonds); 'Houses' (H). Say which with --sheet" in refusal.err
    assert "Did you mean 'Returns'" in run("inspect", path, "--sheet", "Retruns").err
    found = run("inspect", path, "--sheet", "returns", "--json").json
    assert_assets(found, RETURNS)
    assert found["sheet"] == "Returns"


def test_a_workbook_whose_choice_is_plain(tmp_path):
    daily = pd.DataFrame({"AAA": A, "BBB": B}, DAYS)
    path = workbook(tmp_path / "x.xlsx", Volume=daily * 7, Returns=daily.pct_change()[1:], Prices=daily)
    found = qpinn.inspect(path)
    assert_assets(found, TWO)
    assert found["dropped"] == ["sheet 'Volume': not of closes or returns", "sheet 'Returns': Prices has its series"]
    bars = {name: prices.to_frame("Close") for name, prices in daily.items()}
    assert_assets(qpinn.inspect(workbook(path, **bars)), TWO)


@pytest.mark.parametrize("cell", ["XFD1048576", "XFD5", "B1048576"])
def test_a_stray_cell_is_left_out(cell, tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "x.xlsx", S=pd.DataFrame({"AAA": A, "BBB": B}, DAYS)))
    book["S"][cell] = 1
    book.save(path)
    found = qpinn.inspect(path)
    assert_assets(found, TWO)
    assert found["dropped"] == [f"cell {cell}: it lies far from any table"]


def test_a_first_row_without_its_date_is_left_out(tmp_path):
    (tmp_path / "file.csv").write_text(table(",AAA\nDates,PX_LAST\n,99.5", "{d},{a}"))
    found = qpinn.inspect(tmp_path / "file.csv")
    assert_assets(found, {"AAA": OF_A})
    assert found["dropped"] == ["line 3: it has no date"]
