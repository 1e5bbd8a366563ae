import numpy as np
import pytest
from helpers import edited
from known_answers import LinearMarket

import qpinn


@pytest.mark.parametrize("seed", range(8))
def test_random_linear_markets_match_their_riccati_equations(seed):
    rng = np.random.default_rng(seed)
    market = LinearMarket.random(rng, assets=1 + seed % 3, factors=1 + seed // 3)
    solution = qpinn.solve(market.problem(), tol=1e-8)
    assert solution.status == "converged"
    assert market.error(solution, rng) <= max(2 * solution.error_estimate, 1e-11)


def test_ranged_parameters_anywhere():
    problem = qpinn.Portfolio(
        horizon="T",
        parameters={"gamma": [0.5, 8], "rho": [-0.3, 0.5], "T": [1, 3], "r": 0.01},
        investor={"risk_aversion": "gamma"},
        market={"rate": "r", "correlations": [["a", "b", "rho"]]},
        assets={"a": {"drift": 0.06, "volatility": 0.2}, "b": {"drift": 0.03, "volatility": 0.1}},
    )
    solution = qpinn.solve(problem, tol=1e-7)
    weights = np.linalg.solve([[0.04, 0.004], [0.004, 0.01]], [0.05, 0.02])
    for gamma in (0.5, 1, 4):
        got = solution.evaluate(t=0.5, x=2, gamma=gamma, rho=0.2, T=2)
        sure = 2 * np.exp(1.5 * (0.01 + weights @ [0.05, 0.02] / (2 * gamma)))
        assert got["value"] == pytest.approx(
            np.log(sure) if gamma == 1 else sure ** (1 - gamma) / (1 - gamma), rel=1e-7
        )
        assert list(got["allocation"].values()) == pytest.approx(weights / gamma)
    with pytest.raises(qpinn.InputError, match="past the horizon"):
        solution.value(t=2.5, gamma=2, rho=0, T=2)


def test_coefficients_that_change_with_time():
    solution = qpinn.solve(edited("merton", {"investor.risk_aversion": 2, "market.rate": "0.02*t"}), tol=1e-10)
    squared_premium = (0.0219**3 - 0.0019**3) / (3 * 0.02)
    assert solution.value(t=0, x=1) == pytest.approx(-np.exp(-0.01 - squared_premium / (4 * 0.04)), rel=1e-10)


def test_the_allocation_splits_into_myopic_and_hedging_parts(predictable):
    today, at_the_end = (predictable.evaluate(t=t, sharpe=0.3) for t in (0, 10))
    assert today["myopic"]["stock"] == pytest.approx(0.3 / (5 * 0.16))
    assert today["hedging"]["stock"] == pytest.approx(0.18082935, abs=1e-7)
    assert today["allocation"]["stock"] == pytest.approx(today["myopic"]["stock"] + today["hedging"]["stock"])
    assert at_the_end["hedging"]["stock"] == 0
    assert at_the_end["value"] == -0.25


BOND = {"drift": 0.03, "volatility": 0.05}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": None}, "horizon: this key is required"),
        ({"horizon": -1}, "horizon: it is not positive"),
        ({"horizon": float("nan")}, "horizon: nan is not a finite number"),
        ({"horizn": 1}, "unknown key 'horizn'. Did you mean 'horizon'"),
        ({"assets.stock.volatilty": 1}, "assets.stock: unknown key 'volatilty'. Did you mean 'volatility'"),
        ({"assets.stock.volatility": 0}, "assets.stock.volatility: it is not positive"),
        ({"assets.stock.volatility": True}, "assets.stock.volatility: True is not a formula"),
        ({"assets.stock.drift": "log(sharpe)"}, "assets.stock.drift: it has no finite value at t = .*, sharpe = -0.1"),
        ({"assets.stock.drift": "x"}, "assets.stock.drift: .*'x' is not known"),
        ({"assets": {}}, "assets: it is empty"),
        ({"investor": 3}, "investor: 3 is not a table"),
        ({"investor.risk_aversion": 0}, "investor.risk_aversion: it is not positive"),
        ({"factors.sharpe.range": [1, 0]}, "factors.sharpe.range: .* is empty"),
        ({"factors.sharpe.start": 2}, "factors.sharpe: start = 2 lies outside"),
        ({"parameters.t": 1}, "parameters.t: .*already in use"),
        ({"parameters.a b": 1}, "cannot appear in a formula"),
        ({"market.correlations": [["stock", "sharp", 0.1]]}, r"correlations\[1\]: .*Did you mean 'sharpe'"),
        ({"market.correlations": [["stock", "sharpe", 1.5]]}, "1.5 is not a correlation"),
        ({"market.correlations": [["stock", "sharpe"]]}, r"correlations\[1\]: .* is not a correlation"),
        ({"market.correlations": [["stock", "sharpe", 0.1], ["sharpe", "stock", 0.2]]}, "listed twice"),
        (
            {"assets.bond": BOND, "market.correlations": [["stock", "sharpe", 0.9], ["bond", "sharpe", 0.9]]},
            "not positive semidefinite",
        ),
        ({"assets.bond": BOND, "market.correlations": [["stock", "bond", 1]]}, "stock, bond are redundant"),
    ],
)
def test_mistakes_name_their_key(changes, message):
    with pytest.raises(qpinn.InputError, match=message):
        edited("predictable", changes)
