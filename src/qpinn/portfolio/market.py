"""A market's formulas, and their values at given states."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, is_definite
from qpinn.errors import InputError, quoted, suggest
from qpinn.formulas.expressions import Node, evaluate, names_in
from qpinn.formulas.parser import parse
from qpinn.formulas.program import Program
from qpinn.portfolio.jumps import Jump
from qpinn.portfolio.limits import times
from qpinn.portfolio.specification import REGIME, PortfolioSpec
from qpinn.problems.domain import Axis, describe_point

State = Mapping[str, Array]
"""Time, factors and ranged parameters by name, each an array (N,)."""

_SINGULAR = 1e-10


class IncomeRisk(NamedTuple):
    volatility: Array  # (N,)
    with_assets: Array  # (N, n), correlations
    with_factors: Array  # (N, m)


class JumpRisk(NamedTuple):
    intensity: Array  # (N, jumps)
    sizes: Array  # (N, jumps, n), as fractions of the prices


class Risk(NamedTuple):
    """The assets' volatilities (N, n), and the covariance (N or 1, n, n) of their returns per unit of volatility."""

    volatility: Array
    matrix: Array


class Coefficients(NamedTuple):
    """A market at N states, with n assets and m factors. Constant correlations have 1 in place of N."""

    rate: Array  # (N,)
    volatility: Array  # (N, n)
    sharpe: Array  # (N, n), between jumps
    factor_drift: Array  # (N, m)
    factor_volatility: Array  # (N, m)
    asset_correlation: Array  # (N, n, n)
    asset_precision: Array  # (N, n, n), the inverse of the above
    cross_correlation: Array  # (N, n, m)
    factor_correlation: Array  # (N, m, m)
    income: IncomeRisk | None
    jumps: JumpRisk | None

    def in_coordinates(self, axes: Sequence[Axis], state: State) -> "Coefficients":
        """These coefficients with each factor transformed to the coordinate of its axis, by Ito's formula."""
        if all(axis.origin is None for axis in axes):
            return self
        drift, volatility = self.factor_drift.copy(), self.factor_volatility.copy()
        for j, axis in enumerate(axes):
            if axis.origin is not None:
                slope, curvature = axis.slopes(state[axis.name])
                drift[:, j] = slope * drift[:, j] + curvature * volatility[:, j] ** 2 / 2
                volatility[:, j] *= slope
        return self._replace(factor_drift=drift, factor_volatility=volatility)

    @property
    def with_noises(self) -> Array:
        """The assets' correlations (N, n, noises) with the other noises: the factors', and then any income's."""
        if not self.income:
            return self.cross_correlation
        return np.concatenate([self.cross_correlation, self.income.with_assets[..., None]], axis=2)

    @property
    def noise_correlation(self) -> Array:
        if not self.income:
            return self.factor_correlation
        matrix = np.pad(self.factor_correlation, ((0, 0), (0, 1), (0, 1)), constant_values=1)
        matrix[:, -1, :-1] = matrix[:, :-1, -1] = self.income.with_factors
        return matrix

    @property
    def risk(self) -> Risk:
        """The assets' volatilities and scaled covariance, where the covariance includes any jumps."""
        if not self.jumps:
            return Risk(self.volatility, self.asset_correlation)
        sizes = self.jumps.sizes / self.volatility[:, None]
        return Risk(
            self.volatility, self.asset_correlation + np.einsum("nj,nji,njk->nik", self.jumps.intensity, sizes, sizes)
        )

    def variance(self, exposure: Array) -> Array:
        """A portfolio's variance a year. `exposure` is each asset's weight times its volatility."""
        return np.einsum("nk,nk->n", exposure, times(self.asset_correlation, exposure))


def column(formula: Node, state: State) -> Array:
    """A formula's value at each state."""
    return np.broadcast_to(evaluate(formula, state), len(next(iter(state.values()))))


def columns(formulas: Sequence[Node], state: State) -> Array:
    """The formulas' values at each state: shape (N, formulas)."""
    result = np.empty((len(next(iter(state.values()))), len(formulas)), order="F")
    for place, formula in enumerate(formulas):
        result[:, place] = formula if isinstance(formula, float) else evaluate(formula, state)
    return result


def require(holds: Array, state: State, key: str, fault: str, remedy: str) -> None:
    """Raise `InputError` unless the condition `holds` at every state, naming the first state where it fails."""
    if not holds.all():
        point = {name: values for name, values in state.items() if name != REGIME}
        where = f" at {describe_point(point, int(holds.argmin()))}" if holds.any() and point else ""
        raise InputError(f"{key}: {fault}{where}. {remedy}")


class Market:
    """A risk-free rate, assets with dS/S = drift dt + volatility dW, and factors with dy = drift dt + volatility dZ.

    An asset's drift is its expected return including jumps. The noises are ordered as the assets, the factors, and last
    that of the income's level, if it is risky.
    """

    def __init__(self, spec: PortfolioSpec, names: Mapping[str, Node]) -> None:
        self.assets, self.factors = tuple(spec.assets), tuple(spec.factors)
        self.formulas: dict[str, Node] = {}

        def read(source: float | str, key: str) -> Node:
            self.formulas[key] = parse(source, names, key)
            return self.formulas[key]

        self.rate = read(spec.market.rate, "market.rate")
        self._drifts = [read(asset.drift, f"assets.{name}.drift") for name, asset in spec.assets.items()]
        self._volatilities = [read(a.volatility, f"assets.{name}.volatility") for name, a in spec.assets.items()]
        self._factor_drifts = [read(factor.drift, f"factors.{name}.drift") for name, factor in spec.factors.items()]
        self._factor_volatilities = [
            read(f.volatility, f"factors.{name}.volatility") for name, f in spec.factors.items()
        ]

        self.jumps = [Jump.read(name, jump, self.assets, self.factors, read) for name, jump in spec.jumps.items()]
        self.income = read(spec.income.amount, "income.amount") if spec.income else 0.0
        is_risky = spec.income is not None and spec.income.volatility is not None
        self.income_volatility = read(spec.income.volatility, "income.volatility") if spec.income and is_risky else None
        if moved := names_in(self.income) & set(self.factors):
            raise InputError(
                f"income.amount: it may depend on time and parameters, but not on the factor {quoted(min(moved))}. "
                "Give it a volatility, and correlate its noise with the factor's."
            )
        self.noises = self.assets + self.factors + ("income",) * is_risky

        self._fixed_correlations = np.eye(len(self.noises))
        for place, row in enumerate(spec.market.asset_correlations or ()):
            self._fixed_correlations[place, :place] = self._fixed_correlations[:place, place] = row[:-1]
        self._varying_correlations: dict[tuple[int, int], Node] = {}
        for pair, (key, source) in self._pairs(spec).items():
            formula = parse(source, names, key)
            if isinstance(formula, float):
                if abs(formula) > 1:
                    raise InputError(f"{key}: {formula:g} is not a correlation. Give a number from -1 to 1.")
                self._fixed_correlations[pair] = self._fixed_correlations[pair[::-1]] = formula
            else:
                self._varying_correlations[pair] = self.formulas[key] = formula
        self._fixed_precision: Array | None = None
        self._program = Program([*self._drifts, *self._volatilities, *self._factor_drifts, *self._factor_volatilities])

    def _pairs(self, spec: PortfolioSpec) -> dict[tuple[int, int], tuple[str, float | str]]:
        if shared := set(self.assets) & set(self.factors):
            raise InputError(f"factors.{min(shared)}: an asset has the same name. Rename one of them.")
        places = {name: place for place, name in enumerate(self.noises)}
        if len(places) < len(self.noises):
            raise InputError("income: an asset or a factor has the same name as its noise. Rename that.")
        pairs: dict[tuple[int, int], tuple[str, float | str]] = {}
        for number, (*two, source) in enumerate(spec.market.correlations, 1):
            key = f"market.correlations[{number}]"
            for name in two:
                if name == "income" and name not in places and spec.income:
                    raise InputError(f"{key}: the income has no noise. Give income.volatility, or remove the entry.")
                if name not in places:
                    raise InputError(f"{key}: {quoted(name)} is not an asset or a factor. {suggest(name, places)}")
            first, second = sorted(places[name] for name in two)
            if first == second:
                raise InputError(f"{key}: {quoted(two[0])} is paired with itself. Remove the entry.")
            if (first, second) in pairs or (spec.market.asset_correlations and second < len(self.assets)):
                raise InputError(f"{key}: the pair {two[0]}, {two[1]} is listed twice. Keep one entry.")
            pairs[first, second] = key, source
        return pairs

    def correlation(self, state: State) -> Array:
        """The correlation matrix of all the noises, assets first: shape (N or 1, noises, noises)."""
        if not self._varying_correlations:
            return self._fixed_correlations[None]
        matrices = np.tile(self._fixed_correlations, (len(state["t"]), 1, 1))
        for (first, second), formula in self._varying_correlations.items():
            matrices[:, first, second] = matrices[:, second, first] = evaluate(formula, state)
        return matrices

    def at(self, state: State) -> Coefficients:
        count, factors = len(self.assets), slice(len(self.assets), len(self.assets) + len(self.factors))
        correlation = self.correlation(state)
        precision = self._fixed_precision
        if precision is None:
            precision = np.linalg.inv(correlation[:, :count, :count])
            self._fixed_precision = None if self._varying_correlations else precision
        rate = column(self.rate, state)
        drift, volatility, factor_drift, factor_volatility = np.split(
            self._program.rows(state, len(rate)).T, np.cumsum([count, count, len(self.factors)]), axis=1
        )
        jumps, income = self.jumps_at(state) if self.jumps else None, None
        with np.errstate(all="ignore"):
            expected = np.einsum("nj,njk->nk", *jumps) if jumps else 0
            sharpe = (drift - (rate[:, None] + expected)) / volatility
        if self.income_volatility is not None:
            own = correlation[:, -1]
            income = IncomeRisk(column(self.income_volatility, state), own[:, :count], own[:, factors])
        return Coefficients(
            rate=rate,
            volatility=volatility,
            sharpe=sharpe,
            factor_drift=factor_drift,
            factor_volatility=factor_volatility,
            asset_correlation=correlation[:, :count, :count],
            asset_precision=precision,
            cross_correlation=correlation[:, :count, factors],
            factor_correlation=correlation[:, factors, factors],
            income=income,
            jumps=jumps,
        )

    def moments(self, state: State) -> tuple[Array, Array, Array]:
        """The rate (N,), and the drifts (N, n + m) and covariance a year of the returns and the factors, without jumps.

        Unlike Sharpe ratios, they stay finite where a volatility vanishes.
        """
        volatility = columns([*self._volatilities, *self._factor_volatilities], state)
        covariance = self.correlation(state) * volatility[:, None] * volatility[:, :, None]
        return column(self.rate, state), columns([*self._drifts, *self._factor_drifts], state), covariance

    def jumps_at(self, state: State) -> JumpRisk:
        sizes = np.stack([columns(jump.sizes, state) for jump in self.jumps], axis=1)
        return JumpRisk(columns([jump.intensity for jump in self.jumps], state), sizes)

    def factor_at(self, factor: int, state: State) -> tuple[Array, Array]:
        """One factor's drift and volatility."""
        return column(self._factor_drifts[factor], state), column(self._factor_volatilities[factor], state)

    def is_defined(self, state: State) -> Array:
        """For each state, whether all coefficients are finite and valid, as `check` requires."""
        defined = np.isfinite(columns([f for f in self.formulas.values() if not isinstance(f, float)], state)).all(
            axis=1
        )
        defined &= (columns(self._volatilities, state) > 0).all(axis=1)
        if self.jumps:
            intensity, sizes = self.jumps_at(state)
            defined &= (intensity >= 0).all(axis=1) & (sizes >= -1).all(axis=(1, 2))
        if self._varying_correlations:
            matrices, count = np.nan_to_num(self.correlation(state), posinf=2, neginf=2), len(self.assets)
            defined &= np.linalg.eigvalsh(matrices)[:, 0] > -_SINGULAR
            defined &= np.linalg.eigvalsh(matrices[:, :count, :count])[:, 0] > _SINGULAR
        return np.asarray(defined)

    def is_vast(self, state: State) -> Array:
        """For each state, whether an asset's drift or volatility is near overflow, or its volatility near underflow."""
        sizes = np.abs(columns([*self._drifts, *self._volatilities], state))
        return np.asarray((sizes > 1e150).any(axis=1) | (sizes[:, len(self.assets) :] < 1e-150).any(axis=1))

    def check(self, state: State) -> None:
        """Raise `InputError`, naming the key at fault, if the market is not valid at any of these states."""
        for key, formula in self.formulas.items():
            finite = np.isfinite(column(formula, state))
            require(finite, state, key, "it has no finite value", "Change the formula, or narrow the ranges.")
        for name, formula in zip(self.assets, self._volatilities, strict=True):
            remedy = "Give a positive one; an asset without risk is the market's rate."
            require(column(formula, state) > 0, state, f"assets.{name}.volatility", "it is not positive", remedy)
        fault, remedy = "it is negative", "Change the formula, as to max(0, ...)."
        require(column(self.income_volatility or 0.0, state) >= 0, state, "income.volatility", fault, remedy)
        for jump in self.jumps:
            require(column(jump.intensity, state) >= 0, state, f"jumps.{jump.name}.intensity", fault, remedy)
            for name, size in zip(self.assets, jump.sizes, strict=True):
                key, fall = f"jumps.{jump.name}.assets.{name}", "a price cannot fall by more than all of it"
                require(column(size, state) >= -1, state, key, fall, "Give a fraction, such as -0.3.")
        matrices, count = self.correlation(state), len(self.assets)
        self._check_definite(
            matrices,
            -_SINGULAR,
            state,
            "the matrix is not positive semidefinite: no noises can have these correlations among {}",
            "Move them toward zero; pairs that are not listed count as zero.",
        )
        self._check_definite(
            matrices[:, :count, :count],
            _SINGULAR,
            state,
            "the assets {} are redundant: a mix of them has no risk",
            "Remove one of them.",
        )

    def _check_definite(self, matrices: Array, least: float, state: State, fault: str, remedy: str) -> None:
        if not is_definite(matrices, least):
            holds = np.linalg.eigvalsh(matrices)[:, 0] > least
            loadings = np.abs(np.linalg.eigh(matrices[holds.argmin()])[1][:, 0])
            culprits = [self.noises[place] for place in np.flatnonzero(loadings > 0.1 * loadings.max())]
            listed = ", ".join(culprits[:8]) + " and others" * (len(culprits) > 8)
            require(holds, state, "market.correlations", fault.format(listed), remedy)
