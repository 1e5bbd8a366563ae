"""Trading bands from methods that share no code with the solver."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

import qpinn


def one_asset(premium, volatility, aversion, cost, horizon=10, bounds=(0, 1)):
    drift = f"0.02 + {premium}"
    return qpinn.Portfolio(
        horizon=horizon,
        investor={"risk_aversion": aversion},
        market={"rate": 0.02},
        assets={"a": {"drift": drift, "volatility": volatility, "bounds": bounds, "cost": cost}},
    )


def two_assets(premiums, volatilities, rho, aversion, costs, horizon=10):
    each = zip("ab", premiums, volatilities, costs, strict=True)
    return qpinn.Portfolio(
        horizon=horizon,
        investor={"risk_aversion": aversion, "max_invested": 1},
        market={"rate": 0.02, "correlations": [["a", "b", rho]]},
        assets={n: {"drift": 0.02 + e, "volatility": s, "bounds": [0, 1], "cost": k} for n, e, s, k in each},
    )


def long_run_band(premium, volatility, aversion, cost, cap=None):
    """The edges, and the growth a year above the rate, by shooting the slope of f from the low edge to the high one.

    At a free edge, the growth is Merton's at the weight that the shadow price gives. A `cap` is taken to bind.
    """
    variance, merton = volatility**2, premium / (aversion * volatility**2)

    def band(gap):
        low, high = ((z := merton - side * gap) / (1 + side * cost * (1 - z)) for side in (1, -1))
        return low, cap or high, aversion * variance * (merton**2 - gap**2) / 2

    def miss(gap):
        low, high, growth = band(gap)

        def slope(p, g):
            rest = p * premium - aversion * variance * p**2 / 2 + p * (1 - p) * (premium - aversion * variance * p) * g
            return 2 * (growth - rest) / (variance * (p * (1 - p)) ** 2) - (1 - aversion) * g**2

        end = solve_ivp(slope, (low, high), [cost / (1 + cost * low)], rtol=1e-10, atol=1e-14).y[0, -1]
        return end + cost / (1 - cost * high)

    least = merton - cap + cost if cap else 0
    gaps = least + np.geomspace(1e-3, 0.8 * (merton - least), 30)
    last = next(place for place, gap in enumerate(gaps) if miss(gap) < 0)
    return band(brentq(miss, gaps[last - 1], gaps[last], xtol=1e-12))


def last_trade(premiums, volatilities, rho, aversion, costs, years, held):
    """The weights after the best trade if no other follows, by quadrature and a search over purchases and sales."""
    nodes, chances = np.polynomial.hermite_e.hermegauss(9)
    first, second = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    normals, volatilities = np.array([first, rho * first + (1 - rho**2) ** 0.5 * second]).T, np.array(volatilities)
    returns = np.exp((premiums - volatilities**2 / 2) * years + volatilities * years**0.5 * normals)
    chances = np.outer(chances, chances).ravel() / chances.sum() ** 2

    def after(trades):
        shares = held + trades[:2] - trades[2:]
        return np.append(shares, 1 - shares.sum() - np.tile(costs, 2) @ trades)

    def loss(trades):
        wealth = returns @ after(trades)[:2] + after(trades)[2]
        return 100 / years * np.log(chances @ wealth ** (1 - aversion)) / (aversion - 1)

    best = minimize(loss, np.zeros(4), bounds=[(0, 1)] * 4, constraints={"type": "ineq", "fun": after}, tol=1e-13)
    return after(best.x)[:2] / after(best.x).sum()
