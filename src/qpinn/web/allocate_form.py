"""The form for an allocation from market data. Its fields are the keys of a mandate file."""

from qpinn.web.fields import Column, Field, Files, Flag, Group, Pairs, Rows

KINDS_OF_SERIES = {
    "prices": "Prices",
    "returns": "Returns, as fractions",
    "percent": "Returns, in percent",
    "gross": "One plus the return",
    "yields": "Yields, as fractions",
    "percent-yields": "Yields, in percent",
    "levels": "Levels, not an asset",
}
_ASSET, _SERIES = Column("Asset", names_series=True), Column("Series", names_series=True)

FILES = Files("files", "Market files", "Prices or returns as they were downloaded: CSV, Excel, ZIP and others.")

ALLOCATE_FORM = (
    Group(
        "The investor",
        [
            Field("risk_aversion", "Risk aversion", "From 2, bold, to 10, cautious."),
            Field("horizon", "Horizon", "In years."),
            Field(
                "rate",
                "Return on cash",
                "Such as 3%, or a series.",
                default="from the files, or 2%",
                may_name_file=True,
            ),
            Flag("careful", "Allow for the errors of the estimates", "Recommended. Past averages are a poor guide."),
        ],
        is_open=True,
    ),
    Group(
        "Correct what was read",
        [
            Field("start", "From", "Such as 2005 or 2005-03."),
            Field("end", "To"),
            Field("date_order", "Dates", options={"": "As detected", "dmy": "Day first", "mdy": "Month first"}),
            Field("decimal", "Decimal mark", options={"": "As detected", ".": "Point", ",": "Comma"}),
            Pairs("values", "Read as", add="Add a series", columns=[_SERIES, Column("Holds", options=KINDS_OF_SERIES)]),
            Rows("exclude", "Leave out", add="Add a series", columns=[_SERIES]),
            Rows("assets", "Invest only in", add="Add an asset", columns=[_ASSET]),
            Rows("sheet", "Sheets to read", add="Add a sheet", columns=[Column("Sheet, or file in an archive")]),
        ],
    ),
    Group(
        "The mandate",
        [
            Field("max_weight", "Most in one asset", "Such as 25%."),
            Field("max_invested", "Most in all assets", "Over 100% borrows.", default="100%"),
            Field("max_volatility", "Highest volatility", "A year, such as 10%."),
            Field("max_tracking_error", "Highest tracking error", "Against the benchmark."),
            Flag("fully_invested", "Hold no cash"),
            Flag("allow_short", "Allow short sales"),
            Pairs(
                "groups",
                "Groups",
                message_name="group",
                add="Add a group",
                columns=[Column("Name", "equity"), Column("Assets", "A, B")],
            ),
            Rows(
                "limits",
                "Limits",
                message_name="limit",
                add="Add a limit",
                columns=[Column("Limit", "20% <= equity <= 60%")],
            ),
            Pairs("benchmark", "Benchmark", add="Add an asset", columns=[_ASSET, Column("Weight", "60%")]),
        ],
        is_open=True,
    ),
    Group(
        "Trading",
        [
            Field("trading_cost", "Cost of trading", "Such as 10bp. Only trades that pay are made."),
            Field("max_turnover", "Most traded a year", "Such as 50%."),
            Pairs(
                "holdings",
                "Held now",
                "The rest is cash.",
                add="Add an asset",
                columns=[_ASSET, Column("Weight", "40%")],
            ),
            Flag("backtest", "Test the method on the history", is_on=True),
        ],
    ),
    Group(
        "Forecasts",
        [
            Pairs(
                "expect", "Expected returns", "A year.", add="Add an asset", columns=[_ASSET, Column("Return", "6%")]
            ),
            Rows("views", "Views", message_name="view", add="Add a view", columns=[Column("View", "A - B = 2% +- 1%")]),
            Rows("predictor", "Predictors", add="Add a predictor", columns=[Column("Formula", names_series=True)]),
            Field("regimes", "Regimes", "From 2 to 4 are fitted.", default="1"),
            Flag("stochastic_volatility", "Let volatility change over time"),
        ],
    ),
)
