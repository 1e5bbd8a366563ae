"""Poisson jumps that move prices and factors at once: their formulas, and the state after a jump."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted, suggest
from qpinn.formulas.expressions import Node, add, evaluate, names_in
from qpinn.portfolio.specification import JumpSpec


class Jump(NamedTuple):
    """One kind of jump. `sizes` are the relative changes in the assets' prices, and `factors_after` gives the new value
    of each factor that jumps."""

    name: str
    intensity: Node
    sizes: list[Node]
    factors_after: dict[str, Node]

    @classmethod
    def read(
        cls,
        name: str,
        spec: JumpSpec,
        assets: tuple[str, ...],
        factors: tuple[str, ...],
        read: Callable[[float | str, str], Node],
    ) -> "Jump":
        for kind, given, known in (("assets", spec.assets, assets), ("factors", spec.factors, factors)):
            for each in given:
                if each not in known:
                    raise InputError(
                        f"jumps.{name}.{kind}: {quoted(each)} is not among the {kind}. {suggest(each, known)}"
                    )
        factors_after = {}
        for factor, source in spec.factors.items():
            move = read(source, key := f"jumps.{name}.factors.{factor}")
            if others := names_in(move) - {factor}:
                raise InputError(
                    f"{key}: a factor's move may depend on that factor, but not on {quoted(min(others))}. "
                    "Let the intensity vary instead."
                )
            if move != 0:
                factors_after[factor] = add(factor, move)
        sizes = [read(spec.assets.get(asset, 0.0), f"jumps.{name}.assets.{asset}") for asset in assets]
        return cls(name, read(spec.intensity, f"jumps.{name}.intensity"), sizes, factors_after)

    def after(self, state: Mapping[str, Array]) -> dict[str, Array]:
        """The values after the jump of the factors that it changes."""
        return {name: np.broadcast_to(evaluate(f, state), state[name].shape) for name, f in self.factors_after.items()}
