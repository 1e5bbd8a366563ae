"""Limits, benchmarks, turnover and risk, from market data."""

import numpy as np
import pandas as pd
import pytest
import serving
from helpers import prices_from
from scipy.optimize import minimize

import qpinn

MANDATE = {"fully_invested": True, "groups": {"equity": ["a0", "a1"]}, "limits": ["equity <= 0.5", "a0 <= 2*a1"]}
BENCHMARK = {"a0": 0.2, "a1": 0.2, "a2": 0.6}


@pytest.fixture
def prices(rng):
    market = rng.normal(0, 0.035, (240, 1)) * [1.2, 1, 0.05, 0.2]
    noise = market + rng.normal(0, [0.03, 0.02, 0.012, 0.02], (240, 4))
    return prices_from(noise - noise.mean(axis=0) + [0.009, 0.005, 0.003, 0.0035])


def moments(calibration):
    return calibration.to_frame()["drift"].to_numpy() - calibration.market[
        "rate"
    ], calibration.covariance_frame().to_numpy()


def is_allowed(weights):
    a0, a1, *_ = np.transpose(weights)
    return np.allclose(np.sum(weights, axis=-1), 1) and (a0 + a1 <= 0.5 + 1e-9).all() and (a0 <= 2 * a1 + 1e-9).all()


def test_flags_state_a_mandate_that_the_file_keeps(run, prices, tmp_path):
    prices.to_csv(tmp_path / "prices.csv")
    flags = ["prices.csv", "--risk-aversion", 2, "--horizon", 5, "--fully-invested", "--group", "equity=a0,a1"]
    flags += [
        "--limit",
        "equity <= 50%",
        "--limit",
        "a0 <= 2*a1",
        "--benchmark",
        "a0=0.2,a1=0.2",
        "--benchmark",
        "a2=60%",
    ]
    flags += ["--max-tracking-error", "3%", "--max-volatility", 0.2]
    found = run("allocate", *flags, "--json").json
    assert is_allowed(list(found["allocation"].values()))
    assert found["risk"]["tracking_error"] == pytest.approx(0.03)
    assert {each["limit"] for each in found["binding"]} >= {"total = 1", "max_tracking_error = 0.03"}
    assert found["backtest"]["benchmark"]["tracking_error"] == 0
    assert found["backtest"]["policy"]["tracking_error"] == pytest.approx(0.03, rel=0.25)
    assert "benchmark" in found["backtest"]["differences"]
    assert "Limit that binds" in run("allocate", *flags).out
    assert run("calibrate", *flags, "--out", "p.toml").status == 0
    solved = run("solve", "p.toml", "--json").json
    assert pd.DataFrame(solved["binding"])["cost"].tolist() == pytest.approx([b["cost"] for b in found["binding"]])
    assert qpinn.load(solved["solution"]).allocation(t=0) == pytest.approx(found["allocation"])


def test_risk_is_that_of_simulated_years(prices, rng):
    calibration = qpinn.calibrate(prices, risk_aversion=2, benchmark=BENCHMARK, **MANDATE)
    found, (premiums, covariance) = calibration.allocate(backtest=False), moments(calibration)
    weights, risk = np.array(list(found.weights.values())), found.risk
    steps = rng.multivariate_normal((0.02 + premiums) / 50, covariance / 50, (40_000, 50))
    losses = np.sort(1 - (1 + steps @ weights).prod(axis=1))
    assert risk["volatility"] == pytest.approx((steps @ weights).std() * 50**0.5, rel=0.005)
    assert risk["value_at_risk"] == pytest.approx(losses[-2000], abs=0.003)
    assert risk["expected_shortfall"] == pytest.approx(losses[-2000:].mean(), abs=0.003)
    assert sum(risk["contributions"].values()) == pytest.approx(risk["volatility"])
    assert risk["tracking_error"] == pytest.approx((steps @ (weights - [0.2, 0.2, 0.6, 0])).std() * 50**0.5, rel=0.005)


def test_the_backtest_keeps_the_limits_while_an_asset_is_not_yet_listed(prices):
    prices.loc[: prices.index[120], "a0"] = np.nan
    test = qpinn.calibrate(prices, risk_aversion=2, careful=True, benchmark=BENCHMARK, **MANDATE).allocate().backtest
    assert not test.warnings
    assert all(is_allowed(test.weights[name]) for name in ("policy", "myopic", "constant mix"))
    assert test.weights_frame("benchmark").iloc[[0, -1]].to_numpy() == pytest.approx(
        np.array([[0, 0.25, 0.75, 0], [0.2, 0.2, 0.6, 0]])
    )


def test_a_limited_trade_is_the_best_and_is_priced(prices):
    calibration, held = qpinn.calibrate(prices, risk_aversion=2, **MANDATE), np.array([0, 0.1, 0.5, 0.4])
    holdings, (premiums, covariance) = dict(zip(prices, held, strict=True)), moments(calibration)
    found = calibration.allocate(holdings=holdings, max_turnover="30%", backtest=False)

    def loss(trades):
        weights = held + trades[:4] - trades[4:]
        return weights @ covariance @ weights - weights @ premiums

    def room(trades):
        a0, a1, *_ = weights = held + trades[:4] - trades[4:]
        return [*weights, 0.5 - a0 - a1, 2 * a1 - a0, 0.3 - trades.sum()]

    equal = {"type": "eq", "fun": lambda trades: trades[:4].sum() - trades[4:].sum()}
    best = minimize(
        loss, np.zeros(8), bounds=[(0, 1)] * 8, constraints=[{"type": "ineq", "fun": room}, equal], tol=1e-15
    )
    assert list(found.trading.trades.values()) == pytest.approx(best.x[:4] - best.x[4:], abs=1e-6)
    free = np.append(np.array(list(found.targets.values())) - held, np.zeros(4))
    assert {b["limit"]: b["cost"] for b in found.binding}["max_turnover = 0.3"] == pytest.approx(best.fun - loss(free))
    assert calibration.allocate(holdings={}, max_turnover=0.1, backtest=False).weights == pytest.approx(found.targets)
    with pytest.raises(qpinn.InputError, match=r"takes 100\.00% of wealth"):
        calibration.allocate(holdings={"a1": 1}, max_turnover=0.3)


def test_the_backtest_keeps_to_the_turnover_and_leaves_out_the_first_purchase(prices):
    test = qpinn.calibrate(prices, fully_invested=True).allocate(max_turnover=0.05).backtest
    assert 0.04 < test.figures["policy"]["turnover"] <= 0.05 < test.figures["rebalanced"]["turnover"]
    alone = qpinn.calibrate(prices[["a0"]], fully_invested=True).allocate(cost=0.01).backtest
    assert alone.figures["policy"]["turnover"] == pytest.approx(0, abs=1e-12)
    assert alone.wealth["policy"][-1] == pytest.approx(0.99 * prices["a0"].iloc[-1] / prices["a0"].iloc[80])


def test_each_asset_has_its_cost_and_the_limits_hold_after_paying(prices, run, tmp_path):
    calibration, holdings = qpinn.calibrate(prices, risk_aversion=2, **MANDATE), {"a0": 0.5, "a1": 0.1, "a3": 0.4}
    costs = {"a3": 0.04, "": "10bp"}
    cheap, dear = (calibration.allocate(trading_cost=k, holdings=holdings, backtest=False) for k in (0.001, costs))
    trades = np.array(list(dear.trading.trades.values()))
    assert dear.trading.cost == pytest.approx(np.abs(trades) @ [0.001, 0.001, 0.001, 0.04])
    assert trades.sum() == pytest.approx(-dear.trading.cost)
    assert is_allowed(list(dear.weights.values()))
    assert abs(trades[3]) < abs(cheap.trading.trades["a3"])
    prices.to_csv(tmp_path / "p.csv")
    flags = ["allocate", "p.csv", "--risk-aversion", 2, "--horizon", 5, "--json"]
    assert run(*flags, "--cost", "a3=1%").json["backtest"]["cost"] == {
        "a0": 0.001,
        "a1": 0.001,
        "a2": 0.001,
        "a3": 0.01,
    }
    assert "none is given for a0" in run(*flags, "--trading-cost", "a3=1%").err


def test_hundreds_of_assets_are_saved_as_a_matrix(rng, tmp_path):
    prices = prices_from(rng.normal(0.005, 0.04, (60, 1)) + rng.normal(0, 0.06, (60, 210)))
    calibration = qpinn.calibrate(prices, max_weight=0.02, **MANDATE)
    found = calibration.allocate(backtest=False)
    premiums, covariance = moments(calibration)
    weights = np.array(list(found.weights.values()))
    slopes, inside = (premiums - 5 * covariance @ weights)[2:], ((weights > 1e-9) & (weights < 0.02 - 1e-9))[2:]
    assert np.ptp(slopes[inside]) < 1e-9
    assert slopes[weights[2:] == 0].max() < slopes[inside][0]
    found.solution.save(tmp_path)
    assert qpinn.load(tmp_path).allocation(t=0) == pytest.approx(found.weights)
    assert len(calibration.market["correlations"]) == 210 * 209 // 2


def test_results_display_as_tables_with_names_as_text(prices):
    calibration = qpinn.calibrate(prices.rename(columns={"a0": "<b>x</b>"}), max_weight=0.3)
    found = calibration.allocate()
    assert found.to_frame()["weight"].to_dict() == found.weights
    assert found.backtest.to_frame().loc["policy"].to_dict() == found.backtest.figures["policy"]
    assert found.backtest.wealth_frame().index.equals(found.backtest.dates)
    assert found.solution.to_frame(t=[0, 1])["allocation"].iloc[1].to_dict() == pytest.approx(found.weights)
    for each in (calibration, found, found.solution):
        assert "&lt;b&gt;x" in each._repr_html_()
        assert "<b>" not in each._repr_html_()
    assert "Verified" in qpinn.verify(found.solution, paths=64)._repr_html_()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fully_invested": True, "max_weight": 0.2}, "'each weight <= 0.2' and 'total = 1' together"),
        ({"fully_invested": True, "max_invested": 0.8}, "'max_invested = 0.8' and 'total = 1' together"),
        ({"groups": {"g": ["a0", "a9"]}}, "'a9' is not an asset"),
        ({"groups": {"g": 5}}, "names no assets"),
        ({"benchmark": {"a9": 1}}, "'a9' is not an asset"),
        ({"benchmark": {"a0": 0}}, "holds no asset"),
        ({"max_tracking_error": 0.02}, "needs a benchmark"),
        ({"max_volatility": -0.1}, "not a volatility"),
        ({"limits": "a0 <= 0.8 - 0.01*t"}, "'t' is not known"),
    ],
)
def test_a_bad_mandate_is_refused_before_any_solve(prices, options, words):
    with pytest.raises(qpinn.InputError, match=words):
        qpinn.calibrate(prices, **options)


def test_a_mandate_file_stands_for_its_flags_which_override_it(run, tmp_path):
    (folder := tmp_path / "desk").mkdir()
    (folder / "prices.csv").write_text(serving.prices())
    (folder / "mandate.toml").write_text(
        'files = "prices.csv"\nrisk-aversion = 3\nhorizon = "10"\nmax_weight = "40%"\nbacktest = false\n'
        'limit = ["risky <= 35%"]\nbenchmark = ["stocks=60%", "bonds=0,4"]\n[groups]\nrisky = ["stocks", "gold"]\n'
    )
    by_file = run("allocate", "--mandate", "desk/mandate.toml", "--max-weight", "30%", "--json").json
    flags = (
        "--risk-aversion 3 --horizon 10 --max-weight 0.3 --no-backtest --group risky=stocks,gold --limit risky<=0.35"
    )
    by_flags = run("allocate", "desk/prices.csv", *flags.split(), "--benchmark", "stocks=0.6,bonds=0.4", "--json").json
    assert (by_file["allocation"], by_file["risk"], by_file["backtest"]) == (
        by_flags["allocation"],
        by_flags["risk"],
        None,
    )
    assert max(by_file["allocation"].values()) == pytest.approx(0.3)
    weights = run("allocate", "--mandate", "desk/mandate.toml", "--limit", "bonds <= 0.1", "--json").json["allocation"]
    assert [weights["bonds"], weights["stocks"] + weights["gold"]] == pytest.approx([0.1, 0.35])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("horizn = 1", "Did you mean 'horizon'?"),
        ("", "--horizon is missing"),
        ("horizon = 1\ncareful = 'no'", "careful"),
        ("horizon = 1\nholdings = ['stocks=1%', 'stocks=2%']", "given twice"),
        ("horizon = 1\nbenchmark = 3", "benchmark"),
    ],
)
def test_a_bad_mandate_file_is_refused(run, tmp_path, line, words):
    (tmp_path / "prices.csv").write_text(serving.prices())
    (tmp_path / "mandate.toml").write_text(f"files = ['prices.csv']\nrisk_aversion = 3\n{line}")
    refused = run("allocate", "--mandate", "mandate.toml")
    assert (refused.status, words in refused.err) == (2, True), refused.err
