"""The models. Each maps parameters and points to values and derivatives, through one interface."""

from qpinn.models.base import Model, Shape, TrainableModel
from qpinn.models.circuit import EntangledModel, InspiredModel
from qpinn.models.counterpart import CounterpartModel
from qpinn.models.mlp import MLPModel

MODELS: dict[str, type[TrainableModel]] = {
    model.name: model for model in (InspiredModel, EntangledModel, CounterpartModel, MLPModel)
}

__all__ = [
    "MODELS",
    "CounterpartModel",
    "EntangledModel",
    "InspiredModel",
    "MLPModel",
    "Model",
    "Shape",
    "TrainableModel",
]
