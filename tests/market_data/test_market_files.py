"""Small files in each publisher's layout, with made-up numbers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qpinn

DAYS = pd.to_datetime(["2024-01-11", "2024-01-12", "2024-01-15"])
PRICES = np.array([1000.5, 1010.25, 990.75])


def inspect(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "file.csv"
    path.write_text(text, encoding=encoding, newline="")
    return qpinn.inspect(path, **options)


def assert_is_the_series(series):
    assert (series["kind"], series["observations"], series["first"], series["last"]) == (
        "price",
        3,
        "2024-01-11",
        "2024-01-15",
    )
    assert (series["mean_level"], series["std_log_return"]) == pytest.approx(
        (PRICES.mean(), np.diff(np.log(PRICES)).std(ddof=1))
    )


LAYOUTS = {
    "yahoo": ("Date,Open,Close,Adj Close,Volume\n2024-01-10,null,null,null,null", "{d:%Y-%m-%d},1,2,{p},0"),
    "yfinance": ("Price,Close,High\nTicker,X,X\nDate,,", "{d:%Y-%m-%d} 00:00:00-05:00,{p},7"),
    "yfinance by ticker": ("Ticker,X,X\nPrice,Open,Close\nDate,,", "{d:%Y-%m-%d},7,{p}"),
    "nasdaq": ("Date,Close/Last,Volume,Open", "{d:%m/%d/%Y},${p},5,$3"),
    "investing": ('"Date","Price","Open","Vol.","Change %"', '"{d:%b %d, %Y}","{p:,}","1","2.5M","0.4%"'),
    "investing, German": ("Datum;Zuletzt;Er\u00f6ffn.;Vol.", "{d:%d.%m.%Y};{c};1;3,1K"),
    "stooq, Polish": ("Data,Otwarcie,Zamkniecie", "{d:%Y-%m-%d},1,{p}"),
    "stooq, bulk": ("<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>", "X.US,D,{d:%Y%m%d},000000,1,{p}"),
    "long": ("ticker,date,ret,price", "X,{d:%Y-%m-%d},0.1,{p}\nY,{d:%Y-%m-%d},0.2,5"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_prices(layout, tmp_path):
    header, row = LAYOUTS[layout]
    rows = [
        row.format(d=d, p=p, c=f"{p:_}".replace(".", ",").replace("_", ".")) for d, p in zip(DAYS, PRICES, strict=True)
    ]
    found = inspect(tmp_path, "\n".join([header, *rows]))
    assert len(found["series"]) == 1 + (layout == "long")
    assert_is_the_series(found["series"][0])


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("|", ".")]),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%Y/%m/%d %H:%M"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.permutations(range(3)),
    st.sampled_from([[], ["Export", ""]]),
    st.sampled_from([[], ["", "Source: nobody"]]),
)
def test_any_spelling_reads_as_the_clean_file(tmp_path_factory, encoding, marks, form, newline, order, title, footer):
    separator, decimal = marks
    rows = [f"{DAYS[k]:{form}}{separator}{str(PRICES[k]).replace('.', decimal)}" for k in order]
    text = newline.join([*title, f"Date{separator}Soci\u00e9t\u00e9", *rows, *footer])
    (series,) = inspect(tmp_path_factory.mktemp("data"), text, encoding)["series"]
    assert series["name"] == "Soci\u00e9t\u00e9"
    assert_is_the_series(series)


@given(
    st.lists(
        st.lists(
            st.sampled_from(["2024-01-02", "2024-01-03", "202401", "Date", "Close", "1.5", "-2", "", '"', "x"]),
            max_size=4,
        ),
        max_size=6,
    )
)
def test_any_table_is_read_or_refused(tmp_path_factory, rows):
    try:
        found = inspect(tmp_path_factory.mktemp("data"), "\n".join(map(",".join, rows)))["series"]
    except qpinn.InputError as error:
        found = "file.csv" in str(error)
    assert found


def test_a_damaged_first_row_is_not_taken_for_the_header(tmp_path):
    with pytest.raises(qpinn.InputError, match="line 2: 'n/a' is not a date"):
        inspect(tmp_path, "Date,X\nn/a,4.5\n2024-01-02,5.5\n2024-01-03,6.5")


def test_a_workbook(tmp_path):
    pd.DataFrame({"X": PRICES}, DAYS).to_excel(tmp_path / "book.xlsx", startrow=2)
    assert_is_the_series(qpinn.inspect(tmp_path / "book.xlsx")["series"][0])


def test_fred_shiller_and_goyal_welch(tmp_path):
    (rate,) = inspect(tmp_path, "DATE,DTB3\n2020-01-02,1.5\n2020-01-03,.\n2020-01-06,2.5")["series"]
    assert (rate["kind"], rate["observations"], rate["mean_level"]) == ("rate", 2, 2)
    shiller = inspect(
        tmp_path, "Stock data\n,S&P,,,Consumer\nDate,P,D,E,CPI\n1871.09,4,1,1,9\n1871.1,5,1,1,9\n1871.11,6,1,1,9"
    )
    assert (shiller["frequency"], [each["kind"] for each in shiller["series"]]) == (
        "monthly",
        ["price", "level", "level", "level", "return"],
    )
    welch = inspect(
        tmp_path,
        'yyyymm,Index,D12,E12,Rfree,CRSP_SPvw\n200001,"1,394.46",16,49,0.004,NaN\n200002,990.5,16,50,0.004,0.02',
    )
    assert [each["role"] for each in welch["series"]] == ["other", "other", "other", "risk-free", "asset"]


@pytest.mark.parametrize(
    ("text", "flag", "settled"),
    [
        ("Date,X\n01/02/2024,5\n01/03/2024,6", "--date-order", {"date_order": "dmy"}),
        ("Date;X\n2024-01-02;1,234\n2024-01-03;1,235", "--decimal", {"decimal": ","}),
        ("Date,X\n2024-01,0.5\n2024-02,-0.4\n2024-03,0.3", "--values percent", {"values": "percent"}),
        (
            "Date,X\n" + "\n".join(f"{1990 + k},{1 + (-1) ** k / 50}" for k in range(30)),
            "--values prices",
            {"values": "prices"},
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, text, flag, settled):
    with pytest.raises(qpinn.InputError, match=flag):
        inspect(tmp_path, text)
    assert inspect(tmp_path, text, **settled)["series"][0]["name"] == "X"


@pytest.mark.parametrize(
    ("last_rows", "message"),
    [
        ("2024-01-04,oops", "line 5: 'oops'"),
        ("2024-02-30,7", "line 5: '2024-02-30' is not a date"),
        ("2024-13-01,7", "line 5: '2024-13-01' is not a date"),
        ("soon,7\n2024-01-05,8", "line 5: 'soon' is not a date"),
        ("2024-01-03,7", "line 5: its date comes twice"),
    ],
)
def test_a_damaged_row_is_named(tmp_path, last_rows, message):
    with pytest.raises(qpinn.InputError, match=message):
        inspect(tmp_path, f"Date,X\n2024-01-01,4\n2024-01-02,5\n2024-01-03,6\n{last_rows}")
