"""The extra sections in the report of a portfolio whose market was estimated from data."""

import numpy as np

from qpinn.allocation.allocation import Allocation
from qpinn.allocation.backtest import BENCHMARK, REBALANCED, Backtest
from qpinn.allocation.fitted_market import FittedMarket
from qpinn.allocation.trading import cost_in_words
from qpinn.reports.charts import COLOURS, Chart, Charts, axis, label, line, percent_axis
from qpinn.reports.estimates import backtest_tables, factor_tables, risk_table, weights_table
from qpinn.reports.limits import binding_sections
from qpinn.reports.page import Section, Table, by_size
from qpinn.reports.trades import trades_table

DATA = "Data"
"""The title of the first section that is about the method and not the results."""

_WEIGHTS_PLOTTED = 15
_DATES_PLOTTED = 500


def answer_sections(allocation: Allocation) -> list[Section]:
    calibration = allocation.calibration
    words = (
        f"From {'; '.join(calibration.sources)}. The drifts are estimates, and their errors dwarf the solver's. Each "
        "interval shows where the weight could lie on that account."
    )
    charts = [_weights(allocation)] if len(allocation.targets) > 1 else []
    trades = []
    if trading := allocation.trading:
        table = trades_table(trading.holdings, allocation.trade)
        trades = [
            Section(
                "Today's trades",
                [trading.note, "The targets below ignore costs. Risk is that after the trades."],
                tables=[table],
            )
        ]
    weights = Section("Weights", [words], tables=[weights_table(allocation)], charts=charts)
    meaning = (
        "Over a year in which these weights are kept, and today's drifts and volatilities last. The value at risk is "
        "the loss that is passed one year in twenty, and the expected shortfall is the mean loss in those years. Both "
        "take returns as lognormal and the estimates as exact; real losses have longer tails. The assets' 'risk added' "
        "sums to the volatility."
    )
    risk = Section("Risk", [meaning], tables=[risk_table(allocation)])
    return [*trades, weights, risk, *binding_sections(allocation.binding)]


def supporting_sections(allocation: Allocation) -> list[Section]:
    calibration = allocation.calibration
    return [
        *([_backtest(allocation.backtest)] if allocation.backtest else []),
        Section(
            DATA, tables=[Table(["What was read and left out"], [[line] for line in calibration.decisions], False)]
        ),
        _method(calibration),
    ]


def _weights(allocation: Allocation) -> Charts:
    names, careful = by_size(allocation.targets)[:_WEIGHTS_PLOTTED], allocation.careful_weights
    places, (low, high) = list(range(len(names))), zip(*(allocation.intervals[name] for name in names), strict=True)
    ends = {"mode": "markers", "showlegend": False, "marker": {"symbol": "line-ns-open", "color": "#9db8cc"}}
    # A NaN after each interval breaks the line, so that one trace can draw them all.
    spans = np.column_stack([low, high, np.full(len(names), np.nan)]).ravel()
    traces = [
        line(spans, np.repeat(places, 3), "90% interval", "#9db8cc", width=4) | {"hoverinfo": "skip"},
        line(low, places, "from") | ends,
        line(high, places, "to") | ends,
        line([allocation.targets[name] for name in names], places, "weight") | {"mode": "markers"},
    ]
    if careful:
        diamonds = {"mode": "markers", "marker": {"symbol": "diamond"}}
        traces.append(line([careful[name] for name in names], places, "careful weight", COLOURS[1]) | diamonds)
    assets = axis(
        "",
        tickvals=places,
        ticktext=[label(name, 18) for name in names],
        range=[len(names) - 0.5, -0.5],
        zeroline=False,
    )
    shown = f"The {len(names)} largest weights" if len(names) < len(allocation.targets) else "The weights"
    chart = Chart(traces, percent_axis("Share of wealth", zeroline=True), assets, height=110 + 24 * len(names))
    return Charts([chart], f"{shown}, with their 90% intervals.")


def _method(calibration: FittedMarket) -> Section:
    market = calibration.figures
    periods = f"{market['periods_per_year']:.4g}"
    rows = [
        ["Average drift, before any shrinkage", f"{periods} * mean log return + volatility^2/2"],
        ["Volatility", f"sqrt({periods}) * standard deviation of the log returns' shocks"],
    ]
    rows += [[each["name"], each["formula"]] for each in market.get("predictors", [])]
    if "predictors" in market:
        rows.append(["Slopes", "next period's excess log return on all predictors, by least squares"])
        rows.append(["Drift today", f"average drift + {periods} * slopes * (predictors today - their averages)"])
    if factor := market.get("stochastic_volatility"):
        rows.append([factor["name"], "unseen; fitted to the returns by maximum likelihood, and filtered to today"])
    return Section(
        "Estimates", calibration.assumptions, tables=[Table(["What", "Formula"], rows, False), *factor_tables(market)]
    )


def _backtest(test: Backtest) -> Section:
    # Plot only some of the dates, as daily paths over decades would be most of the file's size.
    rows = np.unique(np.linspace(0, len(test.dates) - 1, _DATES_PLOTTED).round().astype(int))
    dates, wealth, invested = [str(test.dates[row].date()) for row in rows], [], []
    for order, (name, path) in enumerate(test.wealth.items()):
        # The policy comes first, and is drawn wider so that it stays visible under a rival that coincides with it.
        width, colour = 1.2 if order else 3, COLOURS[order]
        wealth.append(line(dates, path.clip(1e-3)[rows], name, colour, width=width))
        invested.append(line(dates, test.weights[name].sum(axis=1)[rows], name, colour, width=width))
    scale = "log" if max(path.max() for path in test.wealth.values()) > 5 else "linear"
    charts = [
        Chart(wealth, axis("", type="date"), axis("Wealth", type=scale, hoverformat=",.4~r")),
        Chart(invested, axis("", type="date"), percent_axis("Invested in risky assets")),
    ]
    rival, name = (BENCHMARK, "the benchmark") if BENCHMARK in test.wealth else ("equal weight", "equal weights")
    low, high = test.differences[rival]["certainty_equivalent"]["interval"]
    verdict = "beat" if low > 0 else "did worse than" if high < 0 else "cannot be told apart from"
    words = [
        f"From {test.dates[0].date()} to {test.dates[-1].date()}, the policy {verdict} {name} in certainty "
        "equivalent, at the 90% level.",
        "The market is fitted six times, each on earlier data only. The equal weights have the total exposure that was "
        "best on those data. The myopic policy has the same fits, but does not hedge. The constant mix is the best one "
        f"for the first fit. All trade monthly, at a cost of {cost_in_words(test.cost)}.",
        "Turnover leaves out the first purchase. The policy's lead is its certainty equivalent less the rival's, in "
        "percentage points a year. A negative lead means that the rival did better.",
    ]
    if REBALANCED in test.wealth:
        words.append(f"The policy keeps to its band or its limit on turnover. '{REBALANCED}' trades to its targets.")
    return Section(
        "Backtest", words, tables=backtest_tables(test), charts=[Charts(charts, "Out of sample, after costs.")]
    )
