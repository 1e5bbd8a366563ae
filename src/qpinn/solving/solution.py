"""A solved problem."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qpinn.errors import InputError
from qpinn.models import InspiredModel, MLPModel, TrainableModel
from qpinn.problems.base import Answers, Problem
from qpinn.problems.domain import describe_point
from qpinn.solving.queries import Query
from qpinn.solving.storage import Diagnostics, write_solution

_POINTS_AT_ONCE = 16384


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A trained model with its problem and the evidence for its accuracy.

    The methods that answer take a point by name, as keywords or as one mapping or DataFrame. Arrays broadcast, and
    pandas objects come back with their labels.
    """

    problem: Problem
    model: TrainableModel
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

    def summary(self) -> dict[str, Any]:
        """The verdict and the model's size, as plain data. What does not apply to the model is None."""
        shape = None if isinstance(self.model, MLPModel) else self.model.shape
        return {
            "status": self.status,
            "message": self.message,
            "error_estimate": self.error_estimate,
            "tolerance": self.diagnostics.tolerance,
            "model": self.model.name,
            "rank": shape.rank if shape else None,
            "degrees": dict(zip(self.problem.inputs, shape.degrees, strict=True)) if shape else None,
            "parameters": self.model.size,
            "qubits": self.model.qubits if isinstance(self.model, InspiredModel) else None,
            "seconds": self.seconds,
        }

    def evaluate(self, points: Any = None, /, **at: Any) -> dict[str, Any]:
        """Every answer that the problem has: its value and, for a portfolio, the allocation and its parts."""
        query = Query(self.problem, points, at)
        blocks = []
        for start in range(0, max(len(query), 1), _POINTS_AT_ONCE):
            columns = {name: column[start : start + _POINTS_AT_ONCE] for name, column in query.columns.items()}
            with np.errstate(all="ignore"):
                blocks.append(self.problem.readout(columns)(self.model))
        answers = _joined(blocks)
        refuse_non_finite(answers, query)
        return {name: query.label(name, answer) for name, answer in answers.items()}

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


def _joined(blocks: list[Any]) -> Any:
    if isinstance(blocks[0], dict):
        return {name: _joined([block[name] for block in blocks]) for name in blocks[0]}
    return np.concatenate(blocks)


def refuse_non_finite(answers: Answers, query: Query) -> None:
    for name, answer in answers.items():
        for part in answer.values() if isinstance(answer, dict) else [answer]:
            if not (finite := np.isfinite(part)).all():
                where = describe_point(query.columns, int(finite.argmin()))
                raise InputError(f"The {name} at {where} is not a finite number. Ask at a less extreme point.")
