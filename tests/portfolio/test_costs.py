import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import edited
from known_answers import REFERENCE, reference_error
from known_bands import last_trade, long_run_band, one_asset, two_assets
from random_problems.bands import bands

import qpinn
from qpinn.arrays import Box
from qpinn.circuits import ExactBackend
from qpinn.portfolio.costs import trade
from qpinn.solving.methods.singular.pieces import SamplePartition
from qpinn.solving.methods.singular.samples import Sampled


@pytest.fixture(scope="module")
def single():
    return qpinn.solve("trading-cost", tol=2e-3)


@pytest.fixture(scope="module")
def pair():
    return qpinn.solve("trading-cost-pair", tol=1e-2)


@pytest.mark.parametrize("name", ["trading-cost", "trading-cost-predictable"])
def test_the_examples_match_their_references_and_pass_verification(name, tmp_path):
    tol = json.loads((REFERENCE / "costs" / f"{name}.json").read_text())["tolerance"]
    solution = qpinn.load(qpinn.solve(name, tol=tol).save(tmp_path))
    assert solution.status == "converged"
    assert reference_error(solution, f"costs/{name}") < tol / 3
    result = qpinn.verify(solution, paths=512)
    assert result.agrees
    assert result.simulated == pytest.approx(result.solved, rel=tol / 3)
    assert "trading costs" in result.no_bounds


@pytest.mark.parametrize(
    ("premium", "volatility", "aversion", "cost", "cap"),
    [
        (0.02, 0.25, 1, 0.002, None),
        (0.03, 0.4, 0.5, 0.01, None),
        (0.12, 0.3, 8, 0.03, None),
        (0.06, 0.2, 3, 0.004, 0.437),
    ],
)
def test_far_from_the_horizon_the_band_and_the_growth_are_those_of_the_long_run(
    premium, volatility, aversion, cost, cap
):
    solution = qpinn.solve(one_asset(premium, volatility, aversion, cost, 30, (0, cap or 1)), tol=2e-3)
    *band, growth = long_run_band(premium, volatility, aversion, cost, cap)
    answers = solution.evaluate(t=np.array([0, 10]), a=np.mean(band))
    assert solution.status == "converged"
    assert np.array(answers["band"]["a"])[:, 0] == pytest.approx(band, abs=solution.error_estimate)
    assert -np.diff(np.log(answers["certainty_equivalent"])) / 10 == pytest.approx(0.02 + growth, abs=5e-5)


def test_the_band_closes_on_the_free_policy_as_the_cube_root_of_the_cost():
    costs, merton = np.array([1e-3, 1e-4, 1e-5]), 0.05 / (3 * 0.18**2)
    solutions = [qpinn.solve(one_asset(0.05, 0.18, 3, cost, 3), tol=1e-3) for cost in costs]
    low, high = np.transpose([each.evaluate()["band"]["a"] for each in solutions])
    assert np.diff(np.log(high - low)) / np.diff(np.log(costs)) == pytest.approx([1 / 3] * 2, abs=0.015)
    assert (high - low) / 2 == pytest.approx(np.cbrt(1.5 * costs / 3 * (merton * (1 - merton)) ** 2), rel=0.03)
    assert (high + low) / 2 == pytest.approx([merton] * 3, abs=5e-4)


def test_with_a_factor_the_band_closes_on_the_hedged_policy_as_the_cube_root_too():
    free = qpinn.solve(edited("trading-cost-predictable", {"horizon": 3, "assets.stock.cost": 0}), tol=1e-4)
    target, widths = free.allocation(sharpe=0.35)["stock"], []
    for cost in (1e-3, 1e-3 / 8):
        problem = edited("trading-cost-predictable", {"horizon": 3, "assets.stock.cost": cost})
        low, high = qpinn.solve(problem, tol=5e-3).evaluate(sharpe=0.35)["band"]["stock"]
        assert (low + high) / 2 == pytest.approx(target, abs=3e-3)
        widths.append(high - low)
    assert widths[0] / widths[1] == pytest.approx(2, rel=0.05)


def test_near_the_horizon_no_trade_pays_but_a_limit_still_forces_one():
    solution = qpinn.solve(one_asset(0.05, 0.18, 3, 0.01, 2, (0.1, 0.6)), tol=2e-3)
    answers = solution.evaluate(t=np.array([[1.95], [2]]), a=[0, 0.3, 0.9])
    assert answers["allocation"]["a"] == pytest.approx(np.array([[0.1, 0.3, 0.6]] * 2), abs=1e-12)
    kept = [1 / 1.001, 1, (1 - 0.009) / (1 - 0.006)]
    assert answers["certainty_equivalent"][1] == pytest.approx(kept, abs=5e-4)
    assert 1 - answers["cost"][1] == pytest.approx(kept, abs=1e-12)


@pytest.mark.parametrize(("premium", "weight"), [(-0.01, 0), (0.2, 1)])
def test_a_weight_that_would_be_short_or_levered_ends_exactly_on_its_limit(premium, weight):
    solution = qpinn.solve(one_asset(premium, 0.2, 3, 0.002), tol=5e-3)
    assert solution.allocation(a=[0, 0.5, 1])["a"] == pytest.approx([weight] * 3, abs=1e-12)


def test_before_a_date_the_band_is_already_moving_and_after_it_forgets_the_past():
    solution = qpinn.solve(one_asset("0.03 + 0.04*step(t - 6)", 0.2, 3, 0.002, 12), tol=2e-3)
    before, after = (long_run_band(premium, 0.2, 3, 0.002)[:2] for premium in (0.03, 0.07))
    low, high = solution.evaluate(t=[0, 5.99, 6])["band"]["a"]
    assert [low[0], high[0], low[2], high[2]] == pytest.approx([*before, *after], abs=2e-3)
    # What will be bought back tomorrow is not sold today.
    assert high[1] > after[0]


def test_an_instant_before_a_date_the_band_is_no_narrower_than_at_it():
    solution = qpinn.solve(one_asset("0.045 + 0.0416*step(t - 1.5)", 0.1317, 8, 0.006, 3), tol=5e-3)
    high = solution.evaluate(t=[1.5 - 1e-6, 1.5])["band"]["a"][1]
    assert high[0] == pytest.approx(high[1], abs=1e-3)


@pytest.mark.parametrize("tol", [5e-3, 2e-3])
def test_the_estimate_covers_an_edge_as_it_runs_into_a_limit(tol):
    market, times = ("0.18", 0.126, 8, 0.0048, 0.2), np.linspace(0.2, 0, 801)[1:]
    solution = qpinn.solve(one_asset(*market), tol=tol)
    low = bands(*market, times, 4000)[0]
    found = solution.evaluate(t=times)["band"]["a"][0]
    assert low[-1] == 1
    assert np.abs(found - low)[low > 0.95].max() < solution.error_estimate


def test_a_piece_that_dips_back_across_a_limit_between_samples_is_not_called_accurate():
    line, box = np.linspace(0, 1, 21), Box((0.0,), (1.0,))
    partition = SamplePartition(Sampled([line], np.ones(21), np.ones(21)), np.ones(()), 1e-3)
    assert partition.error(box, lambda points: np.minimum(0.99 + 500 * (points[:, 0] - 0.508) ** 2, 2)) >= 0.01
    assert partition.error(box, lambda points: np.minimum(1.05 + 500 * (points[:, 0] - 0.508) ** 2, 2)) == 0


def test_two_assets_solve_and_pass_verification(pair):
    assert pair.status == "converged"
    result = qpinn.verify(pair, paths=512)
    assert result.agrees
    assert result.simulated == pytest.approx(result.solved, rel=2e-3)


def test_the_last_trades_in_two_assets_are_those_of_a_direct_search(pair):
    market = [0.045, 0.06], [0.17, 0.24], 0.5, 3, [0.002, 0.006]
    for years in (0.06, 0.15, 0.3):
        for held in [(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0.35, 0), (0.05, 0.2), (0.7, 0.2), (0.3, 0.6)]:
            found = pair.allocation(t=10 - years, large=held[0], small=held[1])
            assert list(found.values()) == pytest.approx(last_trade(*market, years, np.array(held)), abs=1e-2)


def test_a_trade_is_paid_for_ends_in_its_band_and_leaves_little_to_do(pair):
    held = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 2000)[:, :2], columns=["large", "small"])
    answers = pair.evaluate(held)
    after, trades = answers["allocation"], answers["trades"]
    assert answers["cost"].to_numpy() == pytest.approx(trades.abs() @ [0.002, 0.006], abs=1e-14)
    assert after.mul(1 - answers["cost"], axis=0).to_numpy() == pytest.approx((held + trades).to_numpy(), abs=1e-12)
    for name, (low, high) in answers["band"].items():
        assert after[name].between(low, high).all()
        assert ((trades[name] == 0) >= held[name].between(low + 0.01, high - 0.01)).all()
    assert pair.evaluate(after)["trades"].abs().max(axis=None) < 1e-2
    assert (pair.value(after, x=1 - answers["cost"]) / answers["value"] - 1).abs().max() < 5e-3


def test_a_fully_invested_pair_is_one_asset_priced_in_the_other():
    solution = qpinn.solve(two_assets([0.09, 0.05], [0.25, 0.08], 0.2, 2, [0.004, 0], 8), tol=1e-2)
    covariance = 0.2 * 0.25 * 0.08
    relative = 0.04 - 2 * (covariance - 0.08**2), (0.25**2 + 0.08**2 - 2 * covariance) ** 0.5
    low, high, _ = long_run_band(*relative, 2, 0.004)
    middle = (low + high) / 2
    answers = solution.evaluate(a=[0, 1, 0, middle], b=[1, 0, 0, 1 - middle])
    assert answers["allocation"]["a"] == pytest.approx([low, high, low, middle], abs=solution.error_estimate)
    assert answers["cash"] == pytest.approx([0] * 4, abs=1e-12)
    assert answers["cost"][3] == 0


@pytest.mark.parametrize(
    ("market", "changes"),
    [
        (([0.0935, 0.0183], [0.258, 0.077], 0.62, 2, [0.0043, 0.0013], 1), {"b": [0.1, 1]}),
        (([0.04, 0.1], [0.135, 0.3], 0.5, 2, [0.003, 0.003], 3), {"total": 0.7}),
    ],
    ids=["a region that touches the line of no cash", "a limit on the sum"],
)
def test_two_assets_against_limits_converge_and_keep_to_them(market, changes):
    keys = two_assets(*market).to_dict()
    keys["assets"]["b"]["bounds"], total = changes.get("b", [0, 1]), changes.get("total", 1)
    keys["investor"]["max_invested"] = total
    solution = qpinn.solve(qpinn.Portfolio(**keys), tol=2.5e-2)
    a, b, _ = np.random.default_rng(0).dirichlet([0.5] * 3, 500).T
    answers = solution.evaluate(t=np.linspace(0, keys["horizon"], 500), a=a, b=b)
    assert solution.status == "converged"
    assert answers["cash"].min() == pytest.approx(1 - total, abs=1e-12)
    assert answers["allocation"]["b"].min() >= keys["assets"]["b"]["bounds"][0] - 1e-12
    assert qpinn.verify(solution, paths=128, steps=256).agrees


def test_edges_that_add_up_to_too_much_cut_the_purchases_and_never_borrow():
    held, edges = np.array([[0.1, 0.1], [0.7, 0.3], [0.5, 0.5]]), np.array([0.52, 0.51])
    found = trade(held, edges, edges + 0.03, np.array([0.01, 0.02]), np.zeros(2), 1.0)
    assert found.weights.sum(axis=1) == pytest.approx([1, 1, 1], abs=1e-12)
    assert found.weights[1, 0] == pytest.approx(0.55)
    assert not found.amounts[2].any()


def test_an_edge_is_a_circuit_and_the_band_can_be_measured(single):
    at = {"t": 3.0, "stock": 0.2}
    answers = single.evaluate(at)
    for field, wanted in zip(("stock.low", "stock.high"), answers["band"]["stock"], strict=True):
        circuit = single.circuit(at, field=field)
        assert circuit.scale * circuit.expectation() + circuit.shift == pytest.approx(wanted, abs=1e-9)
    measured = single.measure(ExactBackend(shots=10**8, seed=1), at)
    (low, _), (bar, _) = measured["band"]["stock"], measured["standard_error"]["band"]["stock"]
    assert 0 < abs(low - answers["band"]["stock"][0]) < 4 * bar < 1e-2
    with pytest.raises(qpinn.InputError, match=r"stock\.low"):
        single.circuit(at, field="stock.lo")


def test_what_costs_take_and_the_band_saves_are_near_their_long_run_values(single):
    result, merton = qpinn.verify(single, paths=256), 0.05 / (3 * 0.18**2)
    taken = 1e4 * (0.05 * merton / 2 - long_run_band(0.05, 0.18, 3, 0.005)[2])
    # The last years cost less than the long run, as the band opens.
    assert 0.8 * taken < result.cost_of_trading < taken
    monthly = 1e4 * 0.005 * 12 * 0.18 * merton * (1 - merton) * (2 / np.pi / 12) ** 0.5
    assert result.cost_of_trading + result.gain_over_monthly == pytest.approx(monthly, rel=0.03)


def test_verification_rejects_a_band_that_earns_less_than_its_value(single):
    edges = dict.fromkeys(("stock.low", "stock.high"), single.fields["stock.high"])
    assert qpinn.verify(replace(single, fields=single.fields | edges), paths=512).verdict == "rejected"


def test_a_tolerance_out_of_reach_is_not_claimed():
    solution = qpinn.solve("trading-cost", tol=1e-7, time_limit=1.5)
    assert solution.status == "not_converged"
    assert "larger tolerance" in solution.message
    assert solution.evaluate()["band"]["stock"] == pytest.approx(long_run_band(0.05, 0.18, 3, 0.005)[:2], abs=1e-2)


def test_a_cost_of_zero_is_the_free_problem_and_a_costly_one_can_be_sent_to_workers():
    assert "stock" not in edited("trading-cost", {"assets.stock.cost": 0}).ranges
    assert "stock" in pickle.loads(pickle.dumps(qpinn.read_problem("trading-cost"))).ranges


OTHER = {"drift": 0.05, "volatility": 0.1, "bounds": [0, 1]}
FACTOR = {"drift": "-y", "volatility": 0.1, "range": [-1, 1]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"investor.consumption": True}, "with consumption"),
        ({"investor.mortality": 0.01}, "with mortality"),
        ({"income.amount": 1, "investor.wealth": [1, 9]}, "with an income"),
        ({"jumps.crash": {"intensity": 0.1, "assets": {"stock": -0.2}}}, "with jumps"),
        ({"investor": {"utility": "log(x)", "wealth": [1, 2]}}, "with a utility formula"),
        ({"parameters.k": [1, 2]}, "with a ranged parameter"),
        ({"assets.b": OTHER, "assets.c": OTHER}, "with 3 assets"),
        ({"factors.y": FACTOR, "factors.z": FACTOR}, "with 2 factors"),
        ({"factors.y": FACTOR, "assets.b": OTHER}, "with two assets and a factor"),
        ({"assets.stock.bounds": None}, "stock.bounds: .* short sales"),
        ({"assets.stock.bounds": [0, 1.5]}, "stock.bounds: .* borrowing"),
        ({"assets.b": OTHER}, "max_invested: .* borrowing"),
        ({"assets.stock.bounds": [0, "1 - t/20"]}, "cannot depend on 't'"),
        ({"assets.stock.cost": "0.001*t"}, "must be a constant"),
        ({"assets.stock.cost": -0.001}, "not a share"),
        ({"assets.stock.cost": 5}, "not a share"),
        ({"assets.stock.start": 40}, "share of wealth"),
        ({"assets.stock.cost": None, "assets.stock.start": 0.4}, "only with a cost"),
        ({"assets.x": OTHER, "investor.max_invested": 1}, "assets.x: .* taken"),
    ],
)
def test_what_is_beyond_is_refused_by_name(changes, words):
    with pytest.raises(qpinn.InputError, match=words):
        edited("trading-cost", changes)


def test_training_and_weights_that_cannot_be_held_are_refused(pair):
    with pytest.raises(qpinn.InputError, match="not trained"):
        qpinn.solve("trading-cost", model="mlp")
    with pytest.raises(qpinn.InputError, match="add up to more than 1"):
        pair.evaluate(large=0.7, small=0.4)
