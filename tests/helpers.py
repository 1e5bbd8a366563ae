import tomllib

import numpy as np
import pandas as pd

import qpinn
from qpinn.arrays import Box
from qpinn.catalogue import example
from qpinn.models import EntangledModel, Shape
from qpinn.models.couplings import parse_couplings


def edited(name, changes):
    """An example with dotted keys set, or removed where the value is None."""
    keys = tomllib.loads(example(name))
    for path, value in changes.items():
        *tables, last = path.split(".")
        table = keys
        for step in tables:
            table = table.setdefault(step, {})
        if value is None:
            del table[last]
        else:
            table[last] = value
    return (qpinn.PDE if "pde" in keys else qpinn.Portfolio)(**keys)


def random_circuit_model(rng, rank, degrees, couplings=()):
    """Random angles, weights of both signs, and an entangling layer on the named qubits of inputs a, b, c."""
    model = EntangledModel.random(Box.unit(len(degrees)), Shape(rank, degrees), rng)
    model = model.coupled(parse_couplings(couplings, "abc"[: len(degrees)]))
    weights = rng.uniform(0.3, 1, rank) * (-1) ** np.arange(1, rank + 1)
    return model.moved(rng.normal(size=model.size)).with_parameters({"weights": weights})


def pde(equation, domain, conditions, exact=None, **keys):
    """Each condition is a variable, its values, and an equation, 'periodic', or None for the exact solution."""
    listed = [
        {"at": {name: at}} | ({"periodic": True} if own == "periodic" else {"equation": own or f"u = {exact}"})
        for name, at, own in conditions
    ]
    return qpinn.PDE(
        pde={"equation": equation} | ({"exact": exact} if exact else {}), domain=domain, conditions=listed, **keys
    )


def prices_from(returns, freq="ME", start="1950-01-31"):
    levels = 100 * np.exp(np.vstack([0 * returns[:1], returns.cumsum(axis=0)]))
    return pd.DataFrame(
        levels, pd.date_range(start, periods=len(levels), freq=freq), [f"a{k}" for k in range(levels.shape[1])]
    )
