"""Tables of what was estimated from market data, for the terminal and for the report."""

from typing import Any

from qpinn.allocation.allocation import Allocation
from qpinn.allocation.backtest import Backtest
from qpinn.reports.page import Table, by_size, percent


def weights_table(allocation: Allocation) -> Table:
    weights, careful, market = allocation.targets, allocation.careful_weights, allocation.calibration.figures
    others = {"Careful weight": careful} | {
        f"If {name}": own for name, own in (allocation.regime_weights or {}).items()
    }
    if benchmark := allocation.calibration.estimates.mandate.benchmark:
        others["Benchmark"] = dict.fromkeys(weights, 0.0) | dict(benchmark)
    columns, contributions = [weights, *filter(None, others.values())], allocation.risk["contributions"]
    names = sorted(by_size(careful or weights), key=lambda name: -round(abs(weights[name]), 9))
    rows = [
        [
            name,
            percent(weights[name]),
            " to ".join(map(percent, allocation.intervals[name])),
            *(percent(each[name]) for each in columns[1:]),
            *(percent(market["assets"][name][key]) for key in ("drift", "drift_standard_error", "volatility")),
            percent(contributions[name]),
        ]
        for name in names
    ]
    cash = [percent(1 - sum(each.values())) for each in columns]
    header = [
        "Asset",
        "Target" if allocation.trading else "Weight",
        "90% interval",
        *(title for title, own in others.items() if own),
    ]
    header += ["Drift today" if "predictors" in market else "Average drift" if market.get("regimes") else "Drift"]
    header += ["Its standard error"]
    return Table(
        [*header, "Volatility", "Risk added"],
        [*rows, ["cash", cash[0], "", *cash[1:], percent(market["rate"]), "", "", ""]],
    )


def risk_table(allocation: Allocation) -> Table:
    risk = allocation.risk
    titles = {
        "expected_return": "Expected return",
        "volatility": "Volatility",
        "value_at_risk": f"Value at risk, {risk['confidence']:.0%}",
        "expected_shortfall": f"Expected shortfall, {risk['confidence']:.0%}",
        "tracking_error": "Tracking error",
    }
    return Table(
        ["Risk", "A year"], [[title, percent(risk[key])] for key, title in titles.items() if risk[key] is not None]
    )


def factor_tables(market: dict[str, Any]) -> list[Table]:
    tables = []
    if predictors := market.get("predictors"):
        used = ["slopes"] * market["careful"]
        rows = [
            [
                each["formula"],
                asset,
                f"{each['fitted_slopes'][asset]:.3g}",
                f"{each['t_statistics'][asset]:.2f}",
                percent(each["r_squared"][asset]),
                *(f"{each[key][asset]:.3g}" for key in ("bias", *used)),
            ]
            for each in predictors
            for asset in market["assets"]
        ]
        header = ["Predictor", "Asset", "Slope", "t-statistic", "R squared", "Small-sample bias"]
        tables.append(Table(header + ["Slope used"] * len(used), rows))
    if factor := market.get("stochastic_volatility"):
        figures = [f"{factor[key]:.3g}" for key in ("speed", "volatility", "leverage", "today")]
        row = [factor["name"], *figures, f"{factor['likelihood_ratio']:.0f}"]
        tables.append(Table(["Factor", "Speed", "Volatility", "Leverage", "Today", "Likelihood ratio"], [row]))
        rows = [
            [name, f"{factor['loadings'][name]:.2f}", percent(factor["volatility_today"][name])]
            for name in market["assets"]
        ]
        tables.append(Table(["Asset", "Loading", "Volatility today"], rows))
    if regimes := market.get("regimes"):
        rows = [
            ["Chance today", *(percent(each["probability"]) for each in regimes.values())],
            ["Share of the history", *(percent(each["share_of_history"]) for each in regimes.values())],
            ["Mean spell, in years", *(f"{1 / (sum(each['to'].values()) or 1e-9):.3g}" for each in regimes.values())],
        ]
        rows += [
            [f"{name}, {key}", *(percent(each[key][name]) for each in regimes.values())]
            for name in market["assets"]
            for key in ("drift", "volatility")
        ]
        tables.append(Table(["Regime", *regimes], rows))
    return tables


def backtest_tables(test: Backtest) -> list[Table]:
    def points(gap: dict[str, Any], scale: float) -> list[str]:
        value, low, high = (f"{round(scale * each, 2) + 0.0:+.2f}" for each in (gap["value"], *gap["interval"]))
        return [value, f"{low} to {high}"]

    keys = ("return", "volatility", "worst_drawdown", "turnover")
    tracking = {key: "Tracking error" for key in test.figures["policy"] if key == "tracking_error"}
    figures = [
        [
            name,
            percent(each["certainty_equivalent"]),
            f"{each['sharpe']:.2f}",
            *(percent(each[key]) for key in (*keys, *tracking)),
        ]
        for name, each in test.figures.items()
    ]
    gaps = [
        [name, *points(each["certainty_equivalent"], 100), *points(each["sharpe"], 1)]
        for name, each in test.differences.items()
    ]
    leads = ["Policy's lead, points", "90% interval", "Policy's lead in Sharpe", "90% interval"]
    return [
        Table(
            [
                "Backtest",
                "Certainty equivalent",
                "Sharpe ratio",
                "Return a year",
                "Volatility",
                "Worst drawdown",
                "Turnover a year",
                *tracking.values(),
            ],
            figures,
        ),
        Table(["The policy against", *leads], gaps),
    ]
