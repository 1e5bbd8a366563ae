"""A solution's circuits at one point, and the number of shots needed to measure its value there."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from qpinn.circuits.circuit import Circuit
from qpinn.formulas.expressions import differentiate, evaluate
from qpinn.formulas.parser import parse
from qpinn.problems.base import VALUE
from qpinn.solution.solution import Solution

USUAL_ERROR = 1e-3
"""The default standard error for which shots are counted, as a fraction of the value."""


@dataclass(frozen=True)
class PointCircuits:
    """The circuits at one point. `value` is a function of the measured `expectation` z, with slope `sensitivity`."""

    circuits: list[Circuit]
    expectation: float
    value: float
    sensitivity: float

    @classmethod
    def of(
        cls,
        solution: Solution,
        point: Mapping[str, Any],
        *,
        layout: str = "compact",
        field: str = VALUE,
        **options: Any,
    ) -> Self:
        """Build the circuits at a point. The `options` are passed to `Solution.circuits`."""
        circuits = solution.circuits(point, layout=layout, field=field, **options)
        readout = parse(str(circuits[0].readout), {"z": "z"}, "readout")
        # The weighted sum over the split circuits equals the other layouts' expectation, so compute z from one circuit.
        whole = solution.circuit(point, gates="native", field=field) if layout == "split" else circuits[0]
        z = whole.expectation() * whole.scale / (circuits[0].scale or 1)
        value = solution.value(point) if field == VALUE else float(evaluate(readout, {"z": z}))
        return cls(circuits, z, value, float(evaluate(differentiate(readout, "z"), {"z": z})))

    @property
    def weights(self) -> list[float]:
        return [1.0 if each.weight is None else each.weight for each in self.circuits]

    @property
    def usual_error(self) -> float:
        """The default standard error, in the value's units. A value that is zero up to rounding counts as 1."""
        return (
            USUAL_ERROR * (abs(self.value) if abs(self.value) > 1e-12 * abs(self.sensitivity) else 1.0) or USUAL_ERROR
        )

    def shots(self, error: float) -> int:
        """The total number of shots, over all the circuits, that gives this standard error in the value."""
        variance = sum(map(abs, self.weights)) ** 2 - self.expectation**2
        return max(1, math.ceil(min(abs(self.sensitivity) / error, 1e150) ** 2 * variance))
