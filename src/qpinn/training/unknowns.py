"""Everything that a trainer adjusts: a model for each unknown function, and any unknown constants."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.models.base import Model, Parameters


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The models and constants being trained, seen as one dict of parameter groups.

    In a system, a group's name is prefixed with that of its unknown, as in 'u.weights'. A constant k is the group
    'constant_k', which holds it as a multiple of its entry in `units`, the magnitude of its first guess.
    """

    models: Mapping[str, Model]
    units: Mapping[str, float]
    multiples: Parameters

    @classmethod
    def of(cls, models: Mapping[str, Model], guesses: Mapping[str, float]) -> Self:
        units = {name: abs(guess) or 1.0 for name, guess in guesses.items()}
        return cls(models, units, {f"constant_{name}": np.sign([float(guess)]) for name, guess in guesses.items()})

    def group(self, unknown: str, own: str) -> str:
        return f"{unknown}.{own}" if len(self.models) > 1 else own

    @cached_property
    def parameters(self) -> Parameters:
        groups = {self.group(k, name): own for k, m in self.models.items() for name, own in m.parameters.items()}
        return groups | dict(self.multiples)

    @property
    def constants(self) -> dict[str, Any]:
        return {
            name: unit * own[0] for (name, unit), own in zip(self.units.items(), self.multiples.values(), strict=True)
        }

    def with_parameters(self, parameters: Parameters) -> Self:
        every = {**self.parameters, **parameters}
        models = {
            unknown: model.with_parameters({name: every[self.group(unknown, name)] for name in model.parameters})
            for unknown, model in self.models.items()
        }
        return replace(self, models=models, multiples={name: every[name] for name in self.multiples})
