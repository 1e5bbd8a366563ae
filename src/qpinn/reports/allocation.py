"""The sections that market data add to a portfolio's report."""

from matplotlib.ticker import PercentFormatter

from qpinn.calibration.backtest import Backtest
from qpinn.calibration.calibration import Allocation
from qpinn.reports.figures import legend, panels, use_log_scale
from qpinn.reports.page import Plot, Section, Table, Verdict, percent


def cautions(allocation: Allocation) -> list[Verdict]:
    return [Verdict(None, "About the data.", " ".join(allocation.calibration.notes))]


def estimates_table(allocation: Allocation) -> Table:
    rows = [
        [
            name,
            percent(allocation.weights[name]),
            " to ".join(map(percent, allocation.intervals[name])),
            *(percent(asset[key]) for key in ("drift", "drift_standard_error", "volatility")),
        ]
        for name, asset in allocation.calibration.market["assets"].items()
    ]
    cash = [
        "cash",
        percent(1 - sum(allocation.weights.values())),
        "",
        percent(allocation.calibration.estimates.rate),
        "",
        "",
    ]
    return Table(["Asset", "Weight", "90% interval", "Drift", "Its standard error", "Volatility"], [*rows, cash])


def allocation_sections(allocation: Allocation) -> list[Section]:
    words = (
        "The drifts are estimates, and their errors dwarf the solver's. Each interval shows where the weight "
        "could lie on that account."
    )
    sections = [Section("Estimation error", [words], tables=[estimates_table(allocation)])]
    return sections + ([_backtest(allocation.backtest)] if allocation.backtest else [])


def _backtest(test: Backtest) -> Section:
    figure, (wealth, invested) = panels(2)
    for name, path in test.wealth.items():
        wealth.plot(test.dates, path.clip(1e-3), linewidth=1)
        invested.plot(test.dates, test.weights[name].sum(axis=1), linewidth=1)
    wealth.set_ylabel("wealth")
    use_log_scale(wealth)
    invested.set(
        ylabel="invested in risky assets", ylim=(min(invested.get_ylim()[0], 0), invested.get_ylim()[1] + 0.02)
    )
    invested.yaxis.set_major_formatter(PercentFormatter(1))
    figure.autofmt_xdate()
    legend(wealth, list(test.wealth))
    words = (
        "Walking forward, the market is fitted six times, each on earlier data only. The constant mix is the best one "
        f"for the first third of the history. Both trade monthly, at a cost of {1e4 * test.cost:g} basis points. One "
        "history is a single draw, and proves little either way."
    )
    rows = [[name, *map(percent, figures.values())] for name, figures in test.figures.items()]
    table = Table(["", "Return a year", "Volatility", "Worst drawdown", "Turnover a year"], rows)
    return Section("Backtest", [words], tables=[table], plots=[Plot(figure, "Out of sample, after costs.")])
