"""A solution's circuits at one point, and the shots that measuring its value there takes."""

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
"""As a share of the value."""


@dataclass(frozen=True)
class PointCircuits:
    """The `value` is a function of the measured `expectation` z, and `sensitivity` is its derivative in z."""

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
        """The `options` are those of `Solution.circuits`."""
        circuits = solution.circuits(point, layout=layout, field=field, **options)
        readout = parse(str(circuits[0].readout), {"z": "z"}, "readout")
        # Split, z is the same sum as in the other layouts.
        whole = solution.circuit(point, gates="native", field=field) if layout == "split" else circuits[0]
        z = whole.expectation() * whole.scale / (circuits[0].scale or 1)
        value = solution.value(point) if field == VALUE else float(evaluate(readout, {"z": z}))
        return cls(circuits, z, value, float(evaluate(differentiate(readout, "z"), {"z": z})))

    @property
    def weights(self) -> list[float]:
        return [1.0 if each.weight is None else each.weight for each in self.circuits]

    @property
    def usual_error(self) -> float:
        """In the value's unit. A value that is zero but for rounding counts as 1."""
        return (
            USUAL_ERROR * (abs(self.value) if abs(self.value) > 1e-12 * abs(self.sensitivity) else 1.0) or USUAL_ERROR
        )

    def shots(self, error: float) -> int:
        """Those of all the circuits, for this standard error in the value."""
        variance = sum(map(abs, self.weights)) ** 2 - self.expectation**2
        return max(1, math.ceil(min(abs(self.sensitivity) / error, 1e150) ** 2 * variance))
