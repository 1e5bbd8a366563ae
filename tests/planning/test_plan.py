import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import prices_from
from scipy.integrate import quad, solve_ivp

import qpinn
from qpinn.planning.plan import first_figures

RETIREE = {"age": 80, "wealth": 3e5, "last_age": 100}


def test_a_retiree_without_a_pension_matches_quadrature():
    found = qpinn.plan(**RETIREE, risk_aversion=4, tol=1e-6, assets=["stocks"])
    weight, survival = 0.04 / 4 / 0.17**2, lambda t: np.exp(np.exp(-0.7) - np.exp(t / 10 - 0.7))

    def years(weight_at):
        rate = lambda t: 0.015 + 0.04 * weight_at(t) - 2 * (0.17 * weight_at(t)) ** 2  # noqa: E731
        return quad(lambda t: (survival(t) * np.exp(-0.02 * t - 3 * quad(rate, 0, t)[0])) ** 0.25, 0, 20)[0]

    assert found.allocation == pytest.approx({"stocks": weight})
    assert (found.spending, found.saving) == pytest.approx(3e5 / years(lambda _: weight) * np.array([1, -1]), rel=1e-6)

    def value(weight_at):
        """Of the plan's spending with other weights, over that of a wealth of 1."""

        def slope(t, y):
            own, hazard = weight_at(t), np.exp(t / 10 - 0.7) / 10
            best, rate = (0.015 + 0.04 * w - 2 * (0.17 * w) ** 2 for w in (weight, own))
            years = y[0]
            return [
                (0.02 + hazard + 3 * best) * years / 4 - 1,
                (0.02 + hazard + 3 * (rate - 1 / years)) * y[1] - years**3,
            ]

        return solve_ivp(slope, (20 - 1e-4, 0), [1e-4, 1e-16], rtol=1e-9, atol=1e-20).y[1, -1]

    gain, error = found.comparison.hundred_minus_age
    assert gain == pytest.approx(
        (value(lambda t: 0.2 - t / 100) / value(lambda _: weight)) ** (1 / 3) - 1, abs=3 * error
    )
    assert error < 0.02 * gain
    # A level spending c has the value c^-3 times the discounted years of life; the plan's is years^4 / wealth^3.
    level = 3e5 * (quad(lambda t: survival(t) * np.exp(-0.02 * t), 0, 20)[0] / years(lambda _: weight) ** 4) ** (1 / 3)
    assert found.equivalent_spending == pytest.approx(level, rel=1e-5)
    assert found.runs_out == 0


def test_with_a_bequest_and_no_savings_the_year_is_averaged():
    found = qpinn.plan(age=80, wealth=0, pension=2e4, bequest=3, last_age=85, tol=0.1)
    assert found.spending > 5 * found.solution.evaluate()["consumption"] * 200
    assert "first year's average" in found.warnings[0]


def test_the_command_writes_a_problem_that_gives_its_answers(run):
    figures = "--age 60 --retire 65 --last-age 85 --wealth 200000 --income 50000 --pension 20000 --out here"
    result = run("plan", *figures.split(), "--json")
    found = result.json
    assert (result.status, found["status"]) == (0, "converged")
    assert found["spending"] + found["saving"] == pytest.approx(50_000)
    assert found["cash"] + sum(found["allocation"].values()) == pytest.approx(1)
    again = qpinn.solve("here/problem.toml", tol=2e-3)
    assert again.evaluate()["consumption"] * 2e5 == pytest.approx(found["spending"], rel=1e-2)
    assert again.evaluate()["cash"] == pytest.approx(found["cash"], abs=1e-2)
    # The simulated lives start from the same policy, and follow it.
    first, retired = found["by_age"][:2]
    assert first["spending"]["50"] == pytest.approx(found["spending"], rel=1e-6)
    later = again.evaluate(t=5, x=retired["wealth"]["50"])
    assert retired["invested"]["50"] == pytest.approx(1 - later["cash"], abs=0.03)
    assert all(gain["gain"] > 0 for gain in found["gains"].values())
    report = Path("here/report.html").read_text("utf-8")
    assert all(
        words in report for words in ("today&#39;s money", "This is a model", "100 minus age", "leaves out taxes")
    )


def test_an_edited_problem_is_never_lost(tmp_path):
    found, path = qpinn.plan(**RETIREE), tmp_path / "problem.toml"
    assert [found.save_problem(path), found.save_problem(path)] == [None, None]
    path.write_text(mine := path.read_text().replace("0.17", "0.2"))
    assert found.save_problem(path).read_text() == mine
    assert tomllib.loads(path.read_text())["assets"]["stocks"]["volatility"] == 0.17


def test_with_no_savings_no_more_than_income_is_spent():
    found = qpinn.plan(age=90, wealth=0, pension=1e4, last_age=100)
    assert (found.spending, found.saving) == pytest.approx((1e4, 0))


def test_years_before_a_pension_are_lived_on_savings():
    """So little is there that it all goes, at a pace that the pension does not change."""
    found = qpinn.plan(age=78, wealth=2e4, pension=4e4, pension_age=80, last_age=90, lifespan=110, assets="stocks")
    assert found.solution.status == "converged"
    assert found.spending == pytest.approx(1e4, rel=0.03)
    assert found.allocation["stocks"] == pytest.approx(0.04 / 5 / 0.17**2, abs=0.01)


def test_inflation_comes_off_the_returns_in_files(rng):
    prices = prices_from(0.007 + 0.04 * rng.normal(size=(400, 2)))
    nominal = qpinn.calibrate(prices, careful=True, rate=0.04).market
    real = qpinn.plan(prices, **RETIREE, rate=0.04, inflation=0.03)
    assert real.solution.problem.spec.market.rate == pytest.approx(0.01)
    assert real.solution.problem.spec.assets["a0"].drift == pytest.approx(nominal["assets"]["a0"]["drift"] - 0.03)
    assert not real.warnings
    guess, hope = qpinn.plan(prices, **RETIREE, rate=0.04, expect={"a0": 0.15, "a1": 0.15}).warnings
    assert "taken as nominal" in guess
    assert "13.0% a year after inflation" in hope


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"wealth": -5}, "a debt's repayments as --debt"),
        ({"wealth": float("nan")}, "wealth: nan is not a sum of money"),
        ({"wealth": 0}, "nothing to live on"),
        ({"income": 100}, "retirement at 65 has begun"),
        ({"age": 100}, "Give a later --last-age"),
        ({"age": "old"}, "age: 'old' is not an age"),
        ({"discount": 3}, "If you meant 3%, write 0.03"),
        ({"inflation": 2}, "inflation: 2 is not a rate a year .* If you meant 2%"),
        ({"pension": 1, "pension_age": 101}, "after the plan ends"),
        ({"max_weight": 0.2}, "it acts on market files"),
        ({"expect": {"gold": 0.03}}, "gold"),
        ({"partner_pension": 9000}, "Give --partner-age"),
        ({"partner_age": 70, "partner_income": 9000}, "later --partner-retire"),
        ({"expenses": "20000"}, "not a sum with its ages"),
        ({"expenses": ["20000@70"]}, "the age 70 has passed"),
        ({"expenses": ["20000@85-85"]}, "One year is from 85 to 86"),
        ({"debts": ["-5@85"]}, "debt: '-5' is not a sum"),
        ({"windfalls": [{"amount": 5, "when": 85}]}, "'when' is not known"),
        ({"windfalls": ["5k@101"]}, "after the plan ends"),
        ({"expenses": ["400k@80"]}, "100,000 more than the savings"),
        ({"annuity": 1e5}, "Give the quoted --annuity-rate"),
        ({"what_ifs": ["retyre=68"]}, "Did you mean 'retire'"),
        ({"what_ifs": ["68"]}, "not a change"),
        ({"what_ifs": ["fee=2"]}, "what if 'fee=2': fee: .* If you meant 2%"),
        ({"what_ifs": ["save=5000"]}, "no work is left"),
    ],
)
def test_bad_figures_are_refused(figures, words):
    with pytest.raises(qpinn.InputError, match=words):
        qpinn.plan(**RETIREE | figures)


@pytest.mark.parametrize("bequest", [0, 2])
def test_the_first_figures_are_the_plans(bequest):
    options = {"age": 66, "wealth": "400k", "pension": 2e4, "last_age": 90, "bequest": bequest, "what_ifs": "fee=1%"}
    first, whole = first_figures(options), qpinn.plan(**options)
    assert first["equivalent_spending"] == pytest.approx(whole.equivalent_spending, rel=5e-3)
    assert first["spending"] == (None if bequest else pytest.approx(whole.spending, rel=5e-3))


def test_a_what_if_says_when_it_moves_the_pension_too():
    changes = ["retire=67", "retire=67,pension-age=65"]
    moved, kept = qpinn.plan(age=63, wealth=3e5, income=4e4, pension=2e4, last_age=85, what_ifs=changes).what_ifs
    assert ("so it moves to 67" in moved.note, kept.note) == (True, "")
    assert kept.gain > moved.gain
