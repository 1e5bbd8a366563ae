"""Dynamic programming for the households of `random_households.py`, from the manual. It shares no code with qpinn.

The states are the savings above the floor, the level of the pay, and who is alive and in work. Time is cut into cells.
A cell's flows all fall at its middle, and returns, shocks and deaths come between middles. Three solves, each finer in
time, savings and level, are extrapolated to a step of zero.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

RATE, DRIFTS, INFLATION = 0.015, np.array([0.055, 0.022]), 0.02
COVARIANCE = np.array([[0.17**2, 0.2 * 0.17 * 0.06], [0.2 * 0.17 * 0.06, 0.06**2]])
LIFESPAN, LAST_AGE, COUPLE_NEEDS, BENEFIT, JOB_SEARCH, LOADING = 87, 105, 1.5, 0.4, 0.5, 1.5
_SHOCKS, _CHANCES = np.sqrt(3) * np.array([-1, 0, 1])[:, None, None], np.array([1, 4, 1]) / 6
# A single sum is a flow over a cell this short, so that it needs no case of its own.
_INSTANT = 2.0**-30


class Reference(NamedTuple):
    spending: float
    stocks: float
    bonds: float
    equivalent_spending: float
    error: tuple[float, ...]
    """Of the four above, each in its own units."""


class _State(NamedTuple):
    alive: tuple[bool, ...]
    jobless: bool


class _Value(NamedTuple):
    """By level and savings. Both tables are logarithms of a spending, which keeps them nearly straight."""

    marginal: np.ndarray  # U' of this spending is the marginal value
    steady: np.ndarray  # U of this spending, times `weight`, is the value
    weight: float


class _Household:
    """`floor` and the cumulative incomes `sure` and `risky` are by state, at the times `t`, discounted to today."""

    def __init__(self, options: dict[str, Any], safe_pay: float, life_cover: float) -> None:
        get, age = options.get, options["age"]
        people = ["", "partner_"] if "partner_age" in options else [""]
        self.ages = np.array([options[f"{who}age"] for who in people])
        self.end, self.essential = LAST_AGE - self.ages.min(), get("essential", 0)
        # Just off 1 and 0, power utility also covers the logarithm and the lack of a bequest.
        self.aversion = 1 + 1e-6 if get("risk_aversion") == 1 else get("risk_aversion", 5)
        self.bequest, self.discount = get("bequest") or 1e-9, get("discount", 0.02)
        kept = 1 - get("tax_on_returns", 0)
        self.rate = kept * (RATE + INFLATION - get("fee", 0)) - INFLATION
        self.premiums, self.covariance = kept * (DRIFTS - RATE), kept**2 * COVARIANCE
        self.working = [(get(f"{w}retire", 65) - get(f"{w}age")) * bool(get(f"{w}income")) for w in people]
        self.job_loss, risk = get("job_loss", 0) * (self.working[0] > 0), get("income_risk", 0.05)
        self.volatility = min(risk / (1 - safe_pay), 0.3) if safe_pay < 1 else 0

        items = [
            (sign, key, x) for sign, key in ((-1, "expenses"), (-1, "debts"), (1, "windfalls")) for x in get(key, ())
        ]
        self.instants = [x["at"] - age + _INSTANT for *_, x in items if "at" in x]
        self.t = np.union1d(np.arange(512 * self.end + 1) / 512, self.instants)
        t, steps = (self.t[1:] + self.t[:-1]) / 2, np.diff(self.t)
        eroded, present = (1 + INFLATION) ** -t, np.exp(-self.rate * t)
        common, pays, pensions, premium = np.full_like(t, -self.essential), [], [], 0
        for sign, key, x in items:
            start, length = (x["at"], _INSTANT) if "at" in x else (x["from"], x["to"] - x["from"])
            pace = x["amount"] / (_INSTANT if "at" in x else 1) * (eroded if key == "debts" else 1)
            common += sign * pace * ((t > start - age) & (t < start - age + length))
        for who, own_age, years in zip(people, self.ages, self.working, strict=True):
            pays.append(get(f"{who}income", 0) * (1 + get("income_growth", 0)) ** t * (t < years))
            started = own_age + t > get(f"{who}pension_age", get(f"{who}retire", 65))
            pensions.append((get(f"{who}pension", 0) + get(f"{who}unindexed_pension", 0) * eroded) * started)
            pay = pays[-1] * present * steps
            premium += LOADING * _hazard(own_age + t) * life_cover * (pay.sum() - pay.cumsum() + pay / 2) / present

        def total(flow: np.ndarray) -> np.ndarray:
            return np.append(0, np.cumsum(flow * present * steps))

        self.floor, self.sure, self.risky = {}, {}, {}
        # Survivors come first, since a floor must cover those of all the states that can follow.
        for alive in product((False, True), repeat=len(people)):
            own = [_State(alive, jobless) for jobless in (False, True)[: 1 + bool(alive[0] and self.job_loss)]]
            if not any(alive):
                self.dead, self.floor[own[0]] = own[0], np.zeros_like(self.t)
                continue
            for state in own:
                sure = common + (sum(pensions) - premium * (len(people) > 1) if all(alive) else np.max(pensions, 0))
                risky = np.zeros_like(t)
                for person, pay in enumerate(pays):
                    share = max(BENEFIT, safe_pay) if state.jobless and person == 0 else 1
                    safe = safe_pay if self.volatility else share
                    sure += pay * (safe if alive[person] else life_cover)
                    risky += pay * (share - safe) * alive[person]
                self.sure[state], self.risky[state] = total(sure), total(risky)
            later = np.max([f for s, f in self.floor.items() if sum(s.alive) < sum(alive)], axis=0)
            worst = self.sure[own[-1]]
            floor = worst + np.maximum.accumulate((later - worst)[::-1])[::-1]
            for state in own:
                # What is left after the bills and the floor's own growth is never negative.
                self.floor[state], self.sure[state] = floor, self.sure[state] - floor
        self.today, self.wealth = _State((True,) * len(people), False), options["wealth"]
        self.spare = self.wealth - self.floor[self.today][0]
        if self.spare <= 0:
            raise ValueError(f"The savings are {-self.spare:.0f} short of the floor.")
        self.scale = max(self.spare, sum(pays)[0], sum(pensions)[-1])

    def chances(self, state: _State, start: float, stop: float) -> dict[_State, float]:
        lives = np.exp(10 * (_hazard(self.ages + start) - _hazard(self.ages + stop))) * state.alive
        speed = self.job_loss + 1 / JOB_SEARCH
        settled = self.job_loss / speed
        jobless = settled + (state.jobless - settled) * np.exp(-speed * (stop - start))
        found = {}
        for other in self.floor:
            job = (jobless if other.jobless else 1 - jobless) if other.alive[0] else 1
            found[other] = job * np.where(other.alive, lives, 1 - lives).prod()
        return {other: chance for other, chance in found.items() if chance > 0}

    def portfolio(self, tolerance: np.ndarray) -> np.ndarray:
        """Mean-variance weights within the limits: cash runs out first, and then bonds."""
        free = np.linalg.solve(self.covariance, self.premiums)
        all_stocks = (self.covariance[0, 0] - self.covariance[0, 1]) / (self.premiums[0] - self.premiums[1])
        corners = [0, 1 / free.sum(), all_stocks]
        return np.array([np.interp(tolerance, corners, [0, free[i] / free.sum(), 1 - i]) for i in range(2)])


def _hazard(age: np.ndarray) -> np.ndarray:
    return np.exp((age - LIFESPAN) / 10) / 10


def _mean(logs: Sequence[np.ndarray], weights: Sequence[float], power: float) -> np.ndarray:
    """The logarithm of a weighted power mean."""
    return np.log(sum(w * np.exp(power * x) for x, w in zip(logs, weights, strict=True)) / sum(weights)) / power


class _Solver:
    def __init__(self, household: _Household, fineness: int) -> None:
        self.household, self.fineness, h = household, fineness, household
        # Savings span ten powers of ten, and are densest around the household's own scale.
        self.z = np.linspace(np.arcsinh(-15 / 1.5), np.arcsinh(8 / 1.5), round(100 * fineness**0.6))
        self.x = h.scale * np.exp(1.5 * np.sinh(self.z))
        spread = h.volatility * np.sqrt(max(*h.working, 1))
        side = 5 + fineness.bit_length()
        self.log_levels = (spread or 1) * 1.5 * np.sinh(np.arange(-side - 1, side) * np.arcsinh(3) / side)
        self.middle = side + 1
        self.spline = make_interp_spline(self.log_levels, np.eye(len(self.log_levels)), k=5)

    def read(self, table: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Cubic interpolation in each row. A linear one would add an error at every step."""
        z, rows = self.z, len(table)
        place = np.arcsinh(np.log(np.clip(x, self.x[0], self.x[-1]) / self.household.scale) / 1.5)
        place = (place - z[0]) / (z[1] - z[0])
        left = np.clip(place.astype(int), 1, len(z) - 3)
        u, index = place - left, left + len(z) * np.arange(rows)[:, None]
        a, b, c, d = (table.take(index + shift) for shift in (-1, 0, 1, 2))
        return b + u * (c - b + (u - 1) * ((a - 2 * b + c) / 2 + (u + 1) * (d - a + 3 * (b - c)) / 6))

    def shock_pay(self, value: _Value, span: float) -> _Value:
        if len(value.marginal) == 1:
            return value
        levels, h = self.log_levels, self.household
        moved = levels + h.volatility * np.sqrt(span) * _SHOCKS[:, 0] - h.volatility**2 * span / 2
        matrices = self.spline(np.clip(moved, levels[0], levels[-1]))
        marginal, steady = matrices @ value.marginal, matrices @ value.steady
        return _Value(_mean(marginal, _CHANCES, -h.aversion), _mean(steady, _CHANCES, 1 - h.aversion), value.weight)

    def mix(self, state: _State, values: dict[_State, _Value], floors: dict[_State, float], *span: float) -> _Value:
        """Over deaths and changes of job. A lower floor frees savings."""
        h, parts = self.household, []
        for other, chance in h.chances(state, *span).items():
            freed = floors[state] - floors[other]
            if other == h.dead:
                years = np.log((self.x[None] + max(freed, 0)) / h.bequest)
                parts.append((years, years, chance, chance * h.bequest))
            else:
                *tables, weight = values[other]
                parts.append((*(self.read(x, self.x + freed) if freed else x for x in tables), chance, chance * weight))
        marginal, steady, chances, weights = zip(*parts, strict=True)
        return _Value(_mean(marginal, chances, -h.aversion), _mean(steady, weights, 1 - h.aversion), sum(weights))

    def invest(self, value: _Value, floor: float, span: float) -> tuple[_Value, np.ndarray]:
        """The value before the returns, and the relative risk aversion towards the savings above the floor."""
        h, x = self.household, self.x
        # The floor may be invested too, but three nodes cannot stand for a lognormal return of any width.
        most = max(1, 0.7 / np.sqrt(h.covariance[0, 0] * span))
        limit = np.minimum(1 + floor / x, most)
        aversion = h.aversion * np.gradient(value.marginal, axis=1) / np.gradient(np.log(x))
        for _ in range(3):
            stocks, bonds = limit * h.portfolio(1 / (limit * np.maximum(aversion, 1e-3)))
            (first, cross), (_, second) = h.covariance
            variance = span * (first * stocks**2 + 2 * cross * stocks * bonds + second * bonds**2)
            premium = span * (h.premiums[0] * stocks + h.premiums[1] * bonds)
            growth = np.exp(h.rate * span + premium - variance / 2 + np.sqrt(variance) * _SHOCKS)
            worth = _CHANCES[:, None, None] * growth * np.exp(-h.aversion * self.read(value.marginal, x * growth))
            # By Stein's lemma, the first-order condition is that of mean and variance at this aversion.
            aversion = 1 - (worth * _SHOCKS).sum(0) / (worth.sum(0) * np.sqrt(variance))
        # Where the limit binds, more savings dilute the floor's part in it, which the envelope theorem must count.
        dilution = np.clip(premium - aversion * variance, 0, premium) * floor / (x + floor) * (limit < most)
        marginal = (h.discount * span + dilution - np.log(worth.sum(0))) / h.aversion
        steady = _mean(self.read(value.steady, x * growth), _CHANCES, 1 - h.aversion)
        # Both rise with savings. A ripple that did not would pass for a love of risk, and grow.
        marginal, steady = np.maximum.accumulate([marginal, steady], axis=2)
        return _Value(marginal, steady, value.weight * np.exp(-h.discount * span)), aversion

    def spend(self, value: _Value, income: np.ndarray, needs: float, length: float) -> _Value:
        """The value before a cell's flows, by inverting the Euler equation on the grid of what is left after them."""
        h, cash = self.household, self.x + income
        wanted = needs * np.exp(value.marginal)
        cash, wanted = np.broadcast_arrays(cash, wanted)
        spent = np.array([np.interp(m, self.x + c * length, c) for m, c in zip(cash, wanted, strict=True)])
        spent = np.minimum(spent, cash / length)
        left = np.maximum(cash - spent * length, 0)
        # A damped Newton step removes the linear interpolation's error.
        spent += (needs * np.exp(self.read(value.marginal, left)) - spent) * left / cash
        spent = np.minimum(spent, cash / length)
        weights = needs**h.aversion * length, value.weight
        steady = _mean([np.log(spent), self.read(value.steady, cash - spent * length)], weights, 1 - h.aversion)
        return _Value(np.log(spent / needs), steady, sum(weights))

    def solve(self) -> np.ndarray:
        h, edges = self.household, [self.household.end, *self.household.instants]
        for year in range(h.end):
            # Cells are short near today, and while a spell out of work, which lasts months, can begin.
            cells = max(8 >> year.bit_length(), 2 if year < 10 or (h.job_loss and year < h.working[0]) else 1)
            edges.extend(year + np.arange(cells * self.fineness) / (cells * self.fineness))
        edges = np.unique(edges)
        at, middles = np.searchsorted(h.t, edges), np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [h.end]])
        last = np.log(self.x[None] / h.bequest)
        values = dict.fromkeys(h.sure, _Value(last, last, h.bequest))
        needs = {state: COUPLE_NEEDS if sum(state.alive) == 2 else 1 for state in values}
        for i in reversed(range(len(edges))):
            start, stop = middles[i : i + 2]
            floors = {state: floor[at[i]] * np.exp(h.rate * stop) for state, floor in h.floor.items()}
            later = {state: self.shock_pay(value, stop - start) for state, value in values.items()}
            for state in values:
                value, aversion = self.invest(self.mix(state, later, floors, start, stop), floors[state], stop - start)
                if i:
                    sure, risky = (max(x[state][at[i]] - x[state][at[i - 1]], 0) for x in (h.sure, h.risky))
                    income = sure + (risky * np.exp(self.log_levels)[:, None] if risky else np.zeros((1, 1)))
                    value = self.spend(value, income * np.exp(h.rate * start), needs[state], edges[i] - edges[i - 1])
                elif state == h.today:
                    tables = value.marginal, value.steady, aversion
                values[state] = value
        row = self.middle if len(tables[0]) > 1 else 0
        marginal, steady, aversion = (self.read(x, np.array([h.spare]))[row, 0] for x in tables)
        spending = h.essential + needs[h.today] * np.exp(marginal)
        return np.array([spending, h.spare / h.wealth / aversion, h.essential + np.exp(steady)])


def reference(options: dict[str, Any], safe_pay: float, life_cover: float, fineness: int = 1) -> Reference:
    """Today's figures. A `fineness` of 2, 4 or 8 refines all three solves."""
    household = _Household(options, safe_pay, life_cover)
    coarse, middle, fine = (_Solver(household, fineness * k).solve() for k in (1, 2, 4))

    def figures(spending: float, tolerance: float, equivalent: float) -> np.ndarray:
        # The risk tolerance is extrapolated, and not the weights, which have corners.
        return np.array([spending, *household.portfolio(tolerance), equivalent])

    best, linear = figures(*(8 * fine - 6 * middle + coarse) / 3), figures(*2 * fine - middle)
    error = np.maximum(abs(best - linear), abs(best - figures(*fine)))
    return Reference(*best.tolist(), tuple(error.tolist()))
