"""The kinds of model that a user can choose: those with a name, and the user's own ansatz."""

from typing import Any, Protocol

import numpy as np

from qpinn.arrays import Box
from qpinn.errors import InputError, choose
from qpinn.models import MODELS
from qpinn.models.base import Model
from qpinn.models.rivals import DQCModel, FourierModel


class ModelKind(Protocol):
    """Anything that can start a model: a model's class, or a user's ansatz."""

    @property
    def name(self) -> str: ...

    def start(self, domain: Box, rank: int | None, degree: int | None, rng: np.random.Generator) -> Model: ...


RIVALS: dict[str, type[DQCModel | FourierModel]] = {model.name: model for model in (DQCModel, FourierModel)}
KINDS: dict[str, ModelKind] = {**MODELS, **RIVALS}


def is_ansatz(model: Any) -> bool:
    """Whether the model is an `Ansatz`. It checks the class's name, as importing the class would import JAX."""
    return type(model).__name__ == "Ansatz"


def sized(kind: ModelKind, rank: Any, degree: Any) -> ModelKind:
    """Return `kind`, after refusing a rank or a degree for an ansatz, whose size is fixed."""
    if is_ansatz(kind) and (rank or degree):
        raise InputError(f"rank and degree: the ansatz '{kind.name}' has neither. Leave them out.")
    return kind


def kind_of(model: Any) -> ModelKind:
    """Return the kind of model with this name. An ansatz is returned unchanged."""
    return model if is_ansatz(model) else KINDS[choose("model", model, KINDS)]
