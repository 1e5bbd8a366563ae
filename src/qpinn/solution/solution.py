"""A solved problem."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qpinn.circuits.backends import Backend
from qpinn.circuits.circuit import Circuit
from qpinn.errors import InputError, choose
from qpinn.formulas.expressions import add, evaluate, multiply, names_in, to_text
from qpinn.limits import THREADS
from qpinn.models.base import Function
from qpinn.models.circuit import CircuitFunction
from qpinn.models.measured import require_circuit
from qpinn.problems.base import Answers, Problem, Readout
from qpinn.solution.error_bars import each_array, measure
from qpinn.solution.queries import Query
from qpinn.solution.storage import Diagnostics, write_solution

_POINTS_MEASURED_AT_ONCE = 256
_POINTS_AT_ONCE = 16384


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A trained model with its problem and the evidence for its accuracy.

    The methods that answer take a point by name, as keywords or as one mapping or DataFrame. Arrays broadcast, and
    pandas objects come back with their labels.
    """

    problem: Problem
    model: Function
    diagnostics: Diagnostics
    seed: int
    seconds: float | None = None
    """How long the solve took. It is not saved, so that one seed always gives one file."""

    @property
    def status(self) -> str:
        """'converged' if the estimated error is within the tolerance, else 'not_converged'."""
        return self.diagnostics.status

    @property
    def message(self) -> str:
        """The verdict in words, with what to try if it fell short."""
        return self.diagnostics.message

    @property
    def error_estimate(self) -> float:
        return self.diagnostics.error_estimate

    @property
    def constants(self) -> dict[str, float]:
        """Those that were declared unknown, as fitted to the data."""
        return dict(self.problem.constants)

    def summary(self) -> dict[str, Any]:
        """The verdict and the model's size, as plain data. What does not apply to the model is None."""
        shape = self.model.shape if self.model.shape.degrees else None
        return {
            "status": self.status,
            "message": self.message,
            "error_estimate": self.error_estimate,
            "tolerance": self.diagnostics.tolerance,
            "model": self.model.name,
            "rank": shape.rank if shape else None,
            "degrees": dict(zip(self.problem.inputs, shape.degrees, strict=True)) if shape else None,
            "parameters": self.model.size,
            "qubits": self.model.qubits if isinstance(self.model, CircuitFunction) else None,
            "seconds": self.seconds,
            "warnings": self.diagnostics.warnings,
            **({"constants": self.constants} if self.constants else {}),
        }

    def evaluate(self, points: Any = None, /, **at: Any) -> dict[str, Any]:
        """Every answer that the problem has: its value and, for a portfolio, the allocation and its parts."""
        return self._answer(
            Query(self.problem, points, at), lambda readout: readout(self.model), _POINTS_AT_ONCE, THREADS
        )

    def measure(self, backend: Backend, points: Any = None, /, **at: Any) -> dict[str, Any]:
        """As `evaluate`, from runs of the circuit on a backend. With shots, `standard_error` holds each error bar."""
        query = Query(self.problem, points, at)
        return self._answer(query, lambda readout: measure(readout, self.model, backend), _POINTS_MEASURED_AT_ONCE)

    def _answer(
        self, query: Query, read: Callable[[Readout[Answers]], Answers], at_once: int, threads: int = 1
    ) -> dict[str, Any]:
        def answer_from(start: int) -> Answers:
            columns = {name: column[start : start + at_once] for name, column in query.columns.items()}
            with np.errstate(all="ignore"):
                return read(self.problem.readout(columns))

        starts = range(0, max(len(query), 1), at_once)
        with ThreadPoolExecutor(threads) as pool:
            blocks = list((pool.map if threads > 1 and len(starts) > 1 else map)(answer_from, starts))
        return query.label(each_array(lambda *parts: np.concatenate(parts), *blocks))

    def circuit(self, point: Any = None, /, *, layout: str = "compact", gates: str = "cnot", **at: float) -> Circuit:
        """The model's circuit: at a point, with its `readout`, or else with the problem's variables left free.

        Args:
            layout: 'compact', or 'paper' for the circuit as the paper draws it.
            gates: 'cnot' for CNOTs and one-qubit gates, or 'native' for multi-controlled rotations.
        """
        problem, box = self.problem, self.model.box
        circuit = require_circuit(self.model).circuit(layout)
        if choose("gates", gates, ("cnot", "native")) == "cnot":
            circuit = circuit.in_cnots()
        inputs = [
            multiply(1 / float(radius), add(coordinate, -float(centre)))
            for coordinate, centre, radius in zip(problem.coordinates, box.centre, box.radius, strict=True)
        ]
        used = set().union(*map(names_in, inputs))
        circuit = replace(
            circuit.with_input_names(problem.inputs),
            variables=tuple(name for name in problem.ranges if name in used),
            encode=lambda values, xp: [evaluate(each, values, xp) for each in inputs],
        )
        if point is None and not at:
            return circuit
        where = self.point(point, **at)
        value = problem.value_formula(where, add(multiply(circuit.scale, "z"), circuit.shift))
        return replace(circuit.at(**{name: where[name] for name in circuit.variables}), readout=to_text(value))

    def point(self, point: Any = None, /, **at: float) -> dict[str, float]:
        """One point at which the solution has an answer, with its defaults filled in."""
        query = Query(self.problem, point, at)
        if len(query) != 1:
            raise InputError(f"This needs one point, not {len(query)}. Give a single number for each variable.")
        self.evaluate(query.columns)
        return {name: float(column[0]) for name, column in query.columns.items()}

    def value(self, points: Any = None, /, **at: Any) -> Any:
        return self.evaluate(points, **at)["value"]

    def allocation(self, points: Any = None, /, **at: Any) -> Any:
        """The fraction of wealth in each asset: a dict by asset, or a DataFrame for pandas input."""
        answers = self.evaluate(points, **at)
        if "allocation" not in answers:
            raise InputError("Only a portfolio problem has an allocation. Ask for the value instead.")
        return answers["allocation"]

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write `solution.json` in the folder, atomically, and return its path."""
        return write_solution(Path(folder), self.problem, self.model, self.diagnostics, self.seed)

    def __repr__(self) -> str:
        return f"<Solution {self.status}, error {self.error_estimate:.1e}, model {self.model.name}>"
