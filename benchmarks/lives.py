"""Time against error on `life-cycle`, beside HARK (econ-ark); and a life cycle with two assets and a predictor."""

import json
import os
import tomllib
from collections import defaultdict

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from common import DOCS, draw_curves, publish, setting, table, timed
from HARK.ConsumptionSaving import ConsPortfolioModel as hark
from HARK.distributions import DiscreteDistribution, DiscreteDistributionLabeled
from references import REFERENCE

import qpinn
from qpinn.catalogue import example
from qpinn.reports.figures import legend, panels, render

POINTS = json.loads((REFERENCE / "lives" / "life-cycle.json").read_text())["points"]
GOAL = 2e-3
STEPS = (1, 2, 4, 8, 16, 24, 32, 48, 64)
# The example's figures.
YEARS, AVERSION, DISCOUNT, RATE, DRIFT, VOLATILITY = 75, 6.0, 0.04, 0.02, 0.06, 0.16


def income(t: float) -> float:
    return float(np.interp(t, [0, 20, 40], [35_000, 60_000, 55_000])) * (0.65 if t >= 40 else 1)


def error(answers: list[tuple[float, float]]) -> float:
    """In consumption and the weight. HARK's value function would cost it more time, so neither side's counts."""
    pairs = zip(answers, POINTS, strict=True)
    return max(max(abs(c / p["consumption"] - 1), abs(w - p["allocation"]["stock"])) for (c, w), p in pairs)


def lognormal(deviation: float, nodes: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Of mean 1, by Gauss and Hermite's rule. HARK's own equiprobable rule loses variance, and would not converge."""
    places, weights = np.polynomial.hermite_e.hermegauss(nodes if deviation else 1)
    return weights / weights.sum(), np.exp(deviation * places - deviation**2 / 2)


def with_hark(steps_a_year: int) -> list[tuple[float, float]]:
    """Its one-period solver, in units of a period's income. Income and deaths are those at a period's middle."""
    dt, wanted, answers = 1 / steps_a_year, defaultdict(list), {}
    for place, point in enumerate(POINTS):
        wanted[round(point["at"]["t"] * steps_a_year)].append(place)
    chances, returns = lognormal(VOLATILITY * dt**0.5)
    risky = DiscreteDistribution(chances, returns * np.exp(DRIFT * dt))
    shocks = {}
    for works in (False, True):
        own, levels = lognormal(0.1 * works * dt**0.5)
        atoms, names = np.array([levels, np.ones_like(levels)]), ["PermShk", "TranShk"]
        both = np.vstack([np.repeat(atoms, 3, axis=1), np.tile(risky.atoms, len(own))])
        shocks[works] = {
            "IncShkDstn": DiscreteDistributionLabeled(own, atoms, var_names=names),
            "ShockDstn": DiscreteDistributionLabeled(np.outer(own, chances).ravel(), both, var_names=[*names, "Risky"]),
        }
    fixed = {
        "RiskyDstn": risky,
        "CRRA": AVERSION,
        "DiscFac": np.exp(-DISCOUNT * dt),
        "Rfree": np.exp(RATE * dt),
        "BoroCnstArt": 0.0,
        "aXtraGrid": np.geomspace(0.01, 300, round(100 * max(steps_a_year, 4) ** 0.5)) / dt,
        "ShareGrid": np.linspace(0, 1, 26),
        "AdjustPrb": 1.0,
        "ShareLimit": (DRIFT - RATE) / AVERSION / VOLATILITY**2,
        "vFuncBool": False,
        "DiscreteShareBool": False,
        "IndepDstnBool": True,
    }
    solution = hark.make_portfolio_solution_terminal(AVERSION)
    for step in reversed(range(YEARS * steps_a_year - 1)):
        t = (step + 0.5) * dt
        survival, growth = np.exp(-dt * np.exp((25 + t - 87) / 10) / 10), income(t + dt) / income(t)
        solution = hark.solve_one_period_ConsPortfolio(
            solution, LivPrb=survival, PermGroFac=growth, **shocks[t < 40], **fixed
        )
        for place in wanted[step]:
            wealth = POINTS[place]["at"]["x"]
            resources = np.array([1 + wealth / (income(t) * dt)])
            spent, weight = solution.cFuncAdj(resources)[0], solution.ShareFuncAdj(resources)[0]
            answers[place] = spent * income(t) / wealth, weight
    return [answers[place] for place in range(len(POINTS))]


def with_qpinn(tol: float) -> list[tuple[float, float]]:
    solution = qpinn.solve("life-cycle", tol=tol)
    assert solution.status == "converged"
    return [
        (found["consumption"], found["allocation"]["stock"]) for found in (solution.evaluate(p["at"]) for p in POINTS)
    ]


def beside_hark() -> None:
    with_hark(1), with_qpinn(0.1)
    curves, rows = {"qpinn": [], "HARK": []}, []
    runs = [("qpinn", f"tolerance {tol:g}", with_qpinn, tol) for tol in (1e-2, GOAL, 5e-4)]
    runs += [("HARK", f"{count} step{'s' * (count > 1)} a year", with_hark, count) for count in STEPS]
    for name, size, solve, argument in runs:
        answers, seconds = timed(lambda: solve(argument))  # noqa: B023 (it is called at once)
        curves[name].append((seconds, found := error(answers)))
        rows.append([name, size, f"{seconds:.1f}", f"{found:.1e}"])
        print(*rows[-1], flush=True)
        if name == "HARK" and found <= GOAL:
            break
    (*_, (before, worse), (last, better)), ours = curves["HARK"], curves["qpinn"][1][0]
    theirs = np.exp(np.interp(-np.log(GOAL), -np.log([worse, better]), np.log([before, last])))
    figure, (panel,) = panels(1)
    draw_curves(panel, "life-cycle", curves.values())
    legend(panel, list(curves))
    (DOCS / "life-cycle.png").write_bytes(render(figure, "png"))
    verdict = (
        f"Asked for {GOAL:g}, qpinn takes {ours:.1f} s. HARK reaches that error in {theirs:.0f} s, interpolated "
        f"between its last two runs: {theirs / ours:.0f} times as long (goal: 10)."
    )
    publish(
        "benchmarks.md", "hark", table(["Solver", "Setting", "Seconds", "Error"], rows), verdict, setting("econ-ark")
    )


def with_a_predictor() -> None:
    keys = tomllib.loads(example("life-cycle"))
    keys["investor"]["max_invested"] = 1
    keys["market"]["correlations"] = [["stock", "sharpe", -0.8], ["stock", "bond", 0.2], ["stock", "income", 0.15]]
    keys["assets"]["stock"]["drift"] = "0.02 + 0.16*sharpe"
    keys["assets"]["bond"] = {"drift": 0.03, "volatility": 0.07, "bounds": [0, 1]}
    keys["factors"] = {"sharpe": {"drift": "0.27*(0.25 - sharpe)", "volatility": 0.1, "range": [0, 0.5]}}
    solution = qpinn.solve(qpinn.Portfolio(**keys), tol=1e-2)
    checked, seconds = timed(lambda: qpinn.verify(solution, paths=512))
    publish(
        "benchmarks.md",
        "life-with-predictor",
        f"With a bond, a predictor of the stock and a cap on their sum, `life-cycle` ends `{solution.status}` at 1e-2 "
        f"in {solution.seconds:.0f} s (goal: 60), with {solution.field.size:,} parameters. With 512 paths it is "
        f"{checked.verdict} in {seconds:.0f} s.",
    )


if __name__ == "__main__":
    beside_hark()
    with_a_predictor()
