"""Linear limits, groups and caps on risk."""

import json

import numpy as np
import pytest
from helpers import edited
from known_answers import REFERENCE, reference_error
from scipy.optimize import minimize, nnls

import qpinn
from qpinn.portfolio.limits import Cap, Limits
from qpinn.portfolio.quadratic import best_within

FOLDER = REFERENCE / "mandates"
DRIFTS, VOLATILITIES = np.array([0.09, 0.07, 0.035]), np.array([0.22, 0.16, 0.06])
CORRELATION = np.array([[1, 0.6, -0.1], [0.6, 1, 0.1], [-0.1, 0.1, 1]])
COVARIANCE = CORRELATION * np.outer(VOLATILITIES, VOLATILITIES)


def market(names=("a", "b", "c"), bounds=(0, 1), **investor):
    assets = zip(names, DRIFTS.tolist(), VOLATILITIES.tolist(), strict=True)
    return {
        "horizon": 5,
        "groups": {"equity": list(names[:2])},
        "investor": {"risk_aversion": 2} | investor,
        "market": {"rate": 0.02, "asset_correlations": CORRELATION},
        "assets": {name: {"drift": drift, "volatility": risk, "bounds": bounds} for name, drift, risk in assets},
    }


def solved(keys, tol=1e-6):
    solution = qpinn.solve(qpinn.Portfolio(**keys), tol=tol)
    assert solution.status == "converged", solution.message
    return solution


def best(*room):
    """The weights from 0 to 1 with the highest certainty equivalent at which all of `room` are positive, and that."""
    found = minimize(
        lambda w: w @ COVARIANCE @ w - w @ (DRIFTS - 0.02),
        np.full(3, 0.2),
        bounds=[(0, 1)] * 3,
        constraints=[{"type": "ineq", "fun": each} for each in room],
        tol=1e-15,
    )
    return found.x, -found.fun


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.json")))
def test_a_mandate_meets_its_reference_after_saving_and_is_verified(name, tmp_path):
    tol, file = json.loads((FOLDER / f"{name}.json").read_text())["tolerance"], FOLDER / f"{name}.toml"
    qpinn.solve(file if file.exists() else name, tol=tol).save(tmp_path)
    solution = qpinn.load(tmp_path)
    assert solution.status == "converged"
    assert reference_error(solution, f"mandates/{name}") < tol
    result = qpinn.verify(solution, paths=128, steps=64)
    assert result.agrees, result.reason
    assert result.bounds.upper - result.bounds.lower < 10 * tol * abs(result.solved)


@pytest.mark.parametrize(("size", "count"), [(2, 40), (6, 40), (20, 6), (120, 3)])
@pytest.mark.parametrize("caps", [0, 1, 2])
def test_a_programme_meets_the_conditions_for_an_optimum(rng, size, count, caps):
    """Groups that add up to the total, and narrow bounds, make pivoting cycle."""
    loadings, even = rng.normal(0.5, 0.5, (size, 3)), np.full(size, 1 / size)
    matrix = (loadings @ loadings.T + np.diag(rng.uniform(0.05, 1, size)))[None]
    rows = np.vstack([np.ones(size), np.eye(2)[np.arange(size) % 2].T])
    room, radius = np.array([0, 0.05, 0.05]), np.sqrt(even @ matrix[0] @ even)
    own = Cap(matrix, even[None], np.array([radius / 12])), Cap(matrix, 0 * even[None], np.array([1.01 * radius]))
    ends = (rows @ even - room)[None], (rows @ even + room)[None]
    limits = Limits(0 * even[None], 3 * even[None], rows[None], *ends, own[:caps])
    rewards = rng.normal(1, 1, (count, size))
    found = best_within(matrix, rewards, limits.at(np.zeros(count, int)))
    for reward, point in zip(rewards, found, strict=True):
        assert limits.admit(point[None])[0]
        sides = [-np.eye(size)[point < 1e-9], np.eye(size)[point > 3 / size - 1e-9], limits.normals(point[None])]
        assert nnls(np.vstack(sides).T, reward - matrix[0] @ point)[1] < 1e-7


def test_both_caps_and_a_group_bind_and_are_priced():
    benchmark, limits = np.array([0.1, 0.4, 0.5]), ["total <= 1", "a <= 25% * equity"]
    keys = market(
        limits=limits, benchmark={"a": 0.1, "b": "40%", "c": 0.5}, max_volatility=0.1, max_tracking_error=0.03
    )
    rooms = {
        "total <= 1": lambda w, more=0: 1 + more - w.sum(),
        "a <= 25% * equity": lambda w, more=0: 0.25 * w[:2].sum() + more - w[0],
        "max_volatility = 0.1": lambda w, more=0: (0.1 + more) ** 2 - w @ COVARIANCE @ w,
        "max_tracking_error = 0.03": lambda w, more=0: (
            (0.03 + more) ** 2 - (w - benchmark) @ COVARIANCE @ (w - benchmark)
        ),
    }
    solution, (weights, gain) = solved(keys), best(*rooms.values())
    assert list(solution.allocation(t=0).values()) == pytest.approx(weights, abs=1e-6)
    assert solution.evaluate(t=0)["certainty_equivalent"] == pytest.approx(np.exp(5 * (0.02 + gain)), rel=1e-6)
    binding = {each["limit"]: each for each in solution.binding()}
    assert binding.keys() == {text for text, room in rooms.items() if room(weights) < 1e-7}
    assert len(binding) == 3
    for text, each in binding.items():
        others = [room for other, room in rooms.items() if other != text]
        assert each["cost"] == pytest.approx(best(*others)[1] - gain, abs=1e-8)
        looser = best(*others, lambda w, text=text: rooms[text](w, 0.01))
        assert each["cost_of_a_point"] == pytest.approx(looser[1] - gain, abs=1e-8)


def test_a_limit_may_glide_and_an_asset_may_have_any_name():
    limits = ["BRK-B + '7203' \u2264 0.8 - 0.1*t", "S&P 500 bonds = 1 - equity"]
    solution = solved(market(("BRK-B", "7203", "S&P 500 bonds"), limits=limits), 1e-5)
    for t in (0, 4):
        weights, _ = best(lambda w, t=t: 0.8 - 0.1 * t - w[:2].sum(), lambda w: 1 - w.sum(), lambda w: w.sum() - 1)
        assert list(solution.allocation(t=t).values()) == pytest.approx(weights, abs=1e-6)


def test_one_asset_keeps_within_rows_and_caps():
    changes = {"investor.limits": ["-2*stock >= -0.44"], "investor.max_volatility": "0.05 - 0.02*t"}
    solution = qpinn.solve(edited("merton", changes | {"assets.stock.drift": 0.1}), tol=1e-4)
    assert solution.allocation(t=[0, 0.5])["stock"] == pytest.approx([0.22, 0.04 / 0.2])


def test_a_cap_on_volatility_counts_the_jumps():
    stock, credit = qpinn.solve(edited("crash", {"investor.max_volatility": 0.05})).allocation(t=0).values()
    diffusion = (0.14 * stock) ** 2 + (0.06 * credit) ** 2 + 2 * 0.3 * 0.14 * 0.06 * stock * credit
    jumps = 0.08 * (0.35 * stock + 0.15 * credit) ** 2 + 0.3 * (0.08 * stock) ** 2
    assert diffusion + jumps == pytest.approx(0.05**2)


def test_limits_hold_with_an_income_and_consumption():
    limits = ["total = 1", "equity <= 0.7", "a <= b"]
    keys = market(limits=limits, consumption=True, discount=0.03, bequest=1, wealth=[1, 20], risk_aversion=6)
    solution = solved(keys | {"income": {"amount": 1}}, 1e-2)
    a, b, c = solution.allocation(t=0, x=np.array([1, 20])).values()
    assert a + b + c == pytest.approx(1)
    assert (a[0], b[0]) == pytest.approx((0.35, 0.35))
    assert a[1] + b[1] < 0.6
    assert qpinn.verify(solution, {"x": 3}, paths=128, steps=64).agrees


@pytest.mark.parametrize(
    ("investor", "words"),
    [
        (
            {"limits": ["a <= 0.2", "b <= 0.2", "equity >= 0.6", "c <= 0.5"]},
            "meets 'a <= 0.2', 'b <= 0.2' and 'equity >= 0.6' t",
        ),
        (
            {"limits": ["equity <= 0.5", "a >= 0.3", "b >= 0.3", "equity >= 0.55"]},
            "meets 'equity <= 0.5' and 'equity >= 0.55' t",
        ),
        ({"limits": ["a <= -0.1"]}, "meets 'each weight >= 0' and 'a <= -0.1' together"),
        ({"limits": ["0.6 <= equity <= 0.4"]}, r"meets '0.6 <= equity <= 0.4'\. Loosen it"),
        (
            {"limits": ["total = 1", "c <= 1"], "max_volatility": 0.03},
            "meets 'total = 1' and 'max_volatility = 0.03' t",
        ),
        ({"limits": ["equity >= 0.5", "equity <= 0.8 - 0.1*t"]}, "together at t = "),
        ({"limits": ["a*b <= 0.1"]}, "not linear"),
        ({"limits": ["a/b <= 2"]}, "not linear"),
        ({"limits": ["step(a) <= 0.1"]}, "not linear"),
        ({"limits": ["equty <= 0.1"]}, "Did you mean 'equity'"),
        ({"limits": ["equity"]}, "one comparison"),
        ({"limits": ["0.1 <= a >= 0"]}, "one comparison"),
        ({"limits": ["1 <= 2"]}, "no weight is compared"),
        ({"limits": ["a <= 0,5"]}, "not allowed here"),
        ({"limits": ["a <= log(t - 1)"]}, "no finite value"),
        ({"limits": "a <= 1"}, "not a list"),
        ({"max_tracking_error": 0.02}, "needs a benchmark"),
        ({"max_volatility": 0}, "not positive"),
        ({"benchmark": {"d": 1}}, "'d' is not an asset"),
    ],
)
def test_bad_limits_are_named(investor, words):
    with pytest.raises(qpinn.InputError, match=words):
        qpinn.Portfolio(**market(**investor))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"groups": {"a": ["b"]}}, "already stands for an asset"),
        ({"groups": {"total": ["b"]}}, "sum of all"),
        ({"groups": {"g": ["b", "b"]}}, "listed twice"),
        ({"groups": {"g": ["d"]}}, "not an asset"),
        ({"market": {"rate": 0, "asset_correlations": [[1], [0.5, 1]]}}, "each of the 3 assets"),
        ({"market": {"rate": 0, "asset_correlations": [[1], [50, 1], [0, 0, 1]]}}, "row 2 needs"),
        ({"market": {"rate": 0, "asset_correlations": [[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]}}, "not symmetric"),
        ({"market": {"rate": 0, "asset_correlations": "high"}}, "no matrix"),
        ({"market": {"rate": 0, "asset_correlations": np.eye(3), "correlations": [["a", "b", 0.1]]}}, "twice"),
    ],
)
def test_bad_groups_and_matrices_are_named(changes, words):
    with pytest.raises(qpinn.InputError, match=words):
        qpinn.Portfolio(**market() | changes)


def test_a_limit_typed_in_percent_gets_a_warning():
    problem = qpinn.Portfolio(**market(limits=["equity <= 60"], max_volatility=10))
    assert [each.split("write ")[1] for each in problem.implausible] == ["0.1.", "0.6."]


def test_nearly_equal_programmes_with_open_ends_are_each_solved():
    size, none = 60, np.zeros((1, 0))
    limits = Limits(np.zeros((1, size)), np.full((1, size), np.inf), np.zeros((1, 0, size)), none, none)
    rewards = np.full((2, size), 0.01)
    rewards[1, 0] += 1e-11
    found = best_within(0.01 * np.eye(size)[None], rewards, limits.repeated(2))
    assert found == pytest.approx(100 * rewards, abs=1e-12)
