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


def posed(equations, domain, conditions, exact=None, walls=None, unknowns="uvp", **keys):
    """A system if the equations are a list. Each condition is a place, and an equation or None for periodic."""
    names = list(unknowns)[: len(equations)] if isinstance(equations, list) else "u"
    return qpinn.PDE(
        pde={"unknown": names, "equation": equations} | ({"exact": exact} if exact else {}),
        domain=domain,
        conditions=[{"at": at} | ({"equation": own} if own else {"periodic": True}) for at, own in conditions],
        walls=walls or {},
        **{"unknowns" if key == "fitted" else key: value for key, value in keys.items()},
    )


def manufactured(rng, variables):
    """A smooth function with no symmetry, as a formula."""
    first, second = (" + ".join(f"{rng.uniform(-1.5, 1.5):.3f}*{name}" for name in variables) for _ in range(2))
    return f"({rng.uniform(0.5, 1):.3f}*sin({first} + {rng.uniform(0, 6):.3f}) + exp(({second})/2))"


def with_source(operator, exact):
    """The equation that these formulas solve. The operator has a capital for each unknown, and diff for derivatives."""
    left, right = operator, operator
    for name, formula in exact.items():
        left, right = left.replace(name.upper(), name), right.replace(name.upper(), formula)
    return f"{left} = {right}"


def prices_from(returns, freq="ME", start="1950-01-31"):
    levels = 100 * np.exp(np.vstack([0 * returns[:1], returns.cumsum(axis=0)]))
    return pd.DataFrame(
        levels, pd.date_range(start, periods=len(levels), freq=freq), [f"a{k}" for k in range(levels.shape[1])]
    )
