"""Each factor's steps, against its stationary law; and the timeline's noise and weights."""

import numpy as np
import pytest
from scipy import stats

import qpinn
from qpinn.verification.paths import Paths
from qpinn.verification.timeline import Timeline

FACTORS = {
    "stiff": ("200*(0.1 - y)", "2", stats.norm(0.1, 0.1)),
    "within Feller": ("2*(0.1 - y)", "0.5*sqrt(y)", stats.gamma(1.6, scale=1 / 16)),
    "past Feller": ("2*(0.1 - y)", "0.8*sqrt(y)", stats.gamma(0.625, scale=0.16)),
    "far past Feller": ("2*(0.1 - y)", "2*sqrt(y)", stats.gamma(0.1)),
    "an upper edge": ("2*(0.1 - y)", "0.5*sqrt(0.3 - y)", stats.pearson3(-2 / 3.2**0.5, 0.1, 3.2**0.5 / 16)),
    "proportional": ("2*(0.1 - y)", "y", stats.invgamma(5, scale=0.4)),
    "three halves": (
        "22.84*y*(0.218 - y)",
        "8.56*y^1.5",
        stats.invgamma(2 + 2 * 22.84 / 8.56**2, scale=9.958 / 8.56**2),
    ),
    "between edges": ("3*(0.4 - y)", "sqrt(y*(1 - y))", stats.beta(2.4, 3.6)),
}


@pytest.mark.parametrize("name", FACTORS)
def test_a_factor_settles_into_its_stationary_law(name, rng):
    drift, volatility, law = FACTORS[name]
    problem = qpinn.Portfolio(
        horizon=4,
        investor={"risk_aversion": 3},
        market={"rate": 0.02},
        assets={"stock": {"drift": 0.06, "volatility": 0.2}},
        factors={"y": {"drift": drift, "volatility": volatility, "range": [0.05, 0.2]}},
    )
    paths = Paths(problem, {"t": 0, "x": 1, "y": 0.1}, 4000, 0, exact=True)
    state = paths.start
    for _ in range(60):
        step = paths.step(state, rng.normal(size=(1, 4000, 1)), 0.05, rng)
        state = state | step.factors
    chances = np.array([0.2, 0.5, 0.8, 0.95])
    assert (state["y"] < law.ppf(chances)[:, None]).mean(axis=1) == pytest.approx(chances, abs=0.03)
    assert (step.innovations.mean(), step.innovations.std()) == pytest.approx((0, 1), abs=0.15)
    assert not step.stopped.any()


def test_finer_steps_keep_the_brownian_path_and_integrate_spectrally():
    timeline = Timeline.of([1, 2.5, 4], 6)

    def path(level):
        fine = timeline.at_level(level)
        return np.cumsum(np.array(list(fine.normals(3, 2000, 1)))[..., 0].T * np.diff(fine.times) ** 0.5, axis=1)

    assert path(2)[:, 3::4] == pytest.approx(path(0))
    assert path(2).var(axis=0) == pytest.approx(timeline.at_level(2).times[1:] - 1, rel=0.15)
    assert sum(weights @ np.cos(times) for times, weights in timeline.at_level(2).spans()) == pytest.approx(
        np.sin(4) - np.sin(1), abs=1e-13
    )
