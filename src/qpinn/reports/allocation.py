"""The sections that market data add to a portfolio's report."""

from matplotlib.ticker import PercentFormatter

from qpinn.calibration.allocation import Allocation, Calibration
from qpinn.calibration.backtest import REBALANCED, Backtest
from qpinn.reports.estimates import backtest_tables, factor_tables, weights_table
from qpinn.reports.figures import legend, literal, panels, use_log_scale
from qpinn.reports.page import Plot, Section, Table, Verdict, by_size
from qpinn.reports.trades import trades_table

_WEIGHTS_PLOTTED = 15


def cautions(allocation: Allocation) -> list[Verdict]:
    return [Verdict(None, "Warning.", text) for text in allocation.warnings + allocation.calibration.warnings]


def allocation_sections(allocation: Allocation) -> list[Section]:
    calibration = allocation.calibration
    words = (
        f"From {'; '.join(calibration.sources)}. The drifts are estimates, and their errors dwarf the solver's. Each "
        "interval shows where the weight could lie on that account."
    )
    plots = [_weights(allocation)] if len(allocation.targets) > 1 else []
    trades = []
    if trading := allocation.trading:
        table = trades_table(trading.holdings, allocation.trade)
        trades = [Section("Today's trades", [trading.note, "The targets below ignore costs."], tables=[table])]
    return [
        *trades,
        Section("Weights", [words], tables=[weights_table(allocation)], plots=plots),
        *([_backtest(allocation.backtest)] if allocation.backtest else []),
        Section(
            "Data", tables=[Table(["What was read and left out"], [[line] for line in calibration.decisions], False)]
        ),
        _method(calibration),
    ]


def _weights(allocation: Allocation) -> Plot:
    names, careful = by_size(allocation.targets)[:_WEIGHTS_PLOTTED], allocation.careful_weights
    figure, (panel,) = panels(1)
    figure.set_size_inches(7, 1.1 + 0.25 * len(names))
    places = range(len(names))
    panel.hlines(
        places, *zip(*(allocation.intervals[name] for name in names), strict=True), color="#9db8cc", linewidth=3
    )
    for weights, marker in [(allocation.targets, "o"), (careful, "D")][: 1 + bool(careful)]:
        panel.plot([(weights or {})[name] for name in names], places, marker, markersize=5)
    panel.set(
        yticks=places, yticklabels=map(literal, names), ylim=(len(names) - 0.5, -0.5), xlabel="fraction of wealth"
    )
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    if careful:
        figure.legend(
            panel.get_lines(), ["weight", "careful weight"], loc="outside upper right", ncols=2, frameon=False
        )
    shown = f"The {len(names)} largest weights" if len(names) < len(allocation.targets) else "The weights"
    return Plot(figure, f"{shown}, with their 90% intervals.")


def _method(calibration: Calibration) -> Section:
    market = calibration.market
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
    figure, (wealth, invested) = panels(2)
    for order, (name, path) in enumerate(test.wealth.items()):
        # The policy is drawn wide and underneath, as a rival may coincide with it.
        width = 1 if order else 2.5
        wealth.plot(test.dates, path.clip(1e-3), linewidth=width)
        invested.plot(test.dates, test.weights[name].sum(axis=1), linewidth=width)
    wealth.set_ylabel("wealth")
    if max(path.max() for path in test.wealth.values()) > 5:
        use_log_scale(wealth)
    invested.set(
        ylabel="invested in risky assets", ylim=(min(invested.get_ylim()[0], 0), invested.get_ylim()[1] + 0.02)
    )
    invested.yaxis.set_major_formatter(PercentFormatter(1))
    figure.autofmt_xdate()
    legend(wealth, list(test.wealth))
    low, high = test.differences["equal weight"]["certainty_equivalent"]["interval"]
    verdict = "beat" if low > 0 else "did worse than" if high < 0 else "cannot be told apart from"
    words = [
        f"From {test.dates[0].date()} to {test.dates[-1].date()}, the policy {verdict} equal weights in certainty "
        "equivalent, at the 90% level.",
        "The market is fitted six times, each on earlier data only. The equal weights have the total exposure that was "
        "best on those data. The myopic policy has the same fits, but does not hedge. The constant mix is the best one "
        f"for the first fit. All trade monthly, at a cost of {1e4 * test.cost:g} basis points.",
    ]
    if REBALANCED in test.wealth:
        words.append(f"The policy trades only to the edges of its band. '{REBALANCED}' trades to its targets instead.")
    return Section("Backtest", words, tables=backtest_tables(test), plots=[Plot(figure, "Out of sample, after costs.")])
