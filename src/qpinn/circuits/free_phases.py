"""Turn the phases of one of the paper's circuits into free parameters, so that another tool can train them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.gates import Gate
from qpinn.circuits.lowering import lowered


def with_free_phases(build: Callable[[Array], Circuit], phases: Array, *, in_cnots: bool) -> Circuit:
    """Return the circuit that `build` makes from a vector of phases, with those phases left free.

    The angle of each native gate must be a constant, or a constant plus one phase.
    """
    # Build the circuit at two sets of phases, which give no rotation by zero, as a construction would leave that out.
    # The difference in a gate's angle is the number of the phase that the gate depends on.
    usual, count = np.full(len(phases), 0.5), len(phases)
    circuit, marked = build(usual), build(usual + np.arange(1, count + 1))
    gates: Sequence[Gate] = [
        # Lowering is linear in the angles, so it is enough to carry each angle's values at zero phases and at each unit
        # vector of phases.
        gate._replace(angle=gate.angle - 0.5 + (np.arange(count + 1) == place))
        if (place := round(other.angle - gate.angle))
        else gate
        for gate, other in zip(circuit.gates, marked.gates, strict=True)
    ]
    sums: list[tuple[float, list[tuple[int, float]]]] = []

    def slotted(gate: Gate) -> Gate:
        if not np.ndim(gate.angle):
            return gate
        slopes = (gate.angle[1:] - gate.angle[0]).round(12)
        sums.append((float(gate.angle[0]), [(k, float(slopes[k])) for k in np.flatnonzero(slopes).tolist()]))
        return gate._replace(angle=1.0, input=len(circuit.variables) + len(sums) - 1)

    def angles_of(inputs: Sequence[Any], phases: Any, xp: ModuleType) -> list[Any]:
        own = (sum((slope * phases[k] for k, slope in terms), constant) for constant, terms in sums)
        return [*map(xp.arccos, inputs), *own]

    gates = tuple(map(slotted, lowered(gates) if in_cnots else gates))
    return replace(circuit, gates=gates, phases=phases, angles_of=angles_of, fast_path=None)
