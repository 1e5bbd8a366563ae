"""The class `Solution`, which answers queries on a solved problem and gives its circuits."""

import copy
import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qpinn.arguments import PATH, checked
from qpinn.arrays import Array
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import LAYOUTS
from qpinn.display import Tabular, frame
from qpinn.errors import InputError, choose, quoted
from qpinn.limits import THREADS
from qpinn.models.base import Function
from qpinn.problems.base import VALUE, Answers, Problem, Readout
from qpinn.problems.domain import labelled
from qpinn.solution.diagnostics import Diagnostics, Reason
from qpinn.solution.fields import Field
from qpinn.solution.queries import Query, each_array
from qpinn.solution.storage import file_in, solution_text
from qpinn.writing import write_files

if TYPE_CHECKING:
    import pandas as pd

    from qpinn.circuits.backends import Backend

_POINTS_AT_ONCE = 16384


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Tabular):
    """A solved problem, as `solve`, `compile` and `load` return it. Check its `status` before using its answers.

    The methods take points by variable name: as keywords, as in `solution.value(t=0, x=1)`, or as one mapping or
    DataFrame. A variable that has a default may be left out. Numbers give numbers, arrays broadcast and give arrays,
    and pandas objects give pandas objects with the same index. A value may also be text, such as `"20%"` or the name
    of a regime.

    Attributes:
        problem: The problem that was solved.
        seconds: How long the solve took. It is not saved, so it is None after `load`.
        fields: The problem's unknown functions, by name. Most problems have only `"value"`. A system has a field for
            each unknown, an income can add `"spending"` and others, and trading costs add the edges of each band, such
            as `"stock.low"`. A field consists of `pieces`: boxes that tile its domain, each with its own model.
    """

    problem: Problem
    model: Function
    """The model of the value's largest piece, which is usually its only piece."""
    diagnostics: Diagnostics
    seed: int
    seconds: float | None = None
    """How long the solve took. It is not saved, so that the same seed always gives the same file."""
    fields: Mapping[str, Field] = dataclasses.field(default_factory=dict)
    """The unknown functions by name. If `model` is not the value's largest piece, it becomes the only piece."""
    extension: Field | None = None
    """If the value's field was compressed on the ranges, the uncompressed field, which extends beyond them."""

    def __post_init__(self) -> None:
        if not (self.fields and self.field.largest is self.model):
            object.__setattr__(self, "fields", {self.problem.fields[0]: Field.of(self.model)})
            object.__setattr__(self, "extension", None)

    @classmethod
    def of(
        cls,
        problem: Problem,
        fields: Mapping[str, Field],
        diagnostics: Diagnostics,
        seed: int,
        seconds: float | None = None,
        extension: Field | None = None,
    ) -> Self:
        return cls(problem, fields[problem.fields[0]].largest, diagnostics, seed, seconds, fields, extension)

    @property
    def field(self) -> Field:
        """The field that gives the value."""
        return self.fields[self.problem.fields[0]]

    @property
    def wide_field(self) -> Field:
        """The value's field on the wider domain that simulated paths reach."""
        return self.extension or self.field

    @property
    def status(self) -> str:
        """`"converged"` if the estimated error is within the tolerance, and otherwise `"not_converged"`."""
        return self.diagnostics.status

    @property
    def reason(self) -> Reason | None:
        """Why the solve ended, as a string enumeration.

        It equals `"converged"`, `"time_limit"`, `"cancelled"`, `"too_large"` (more accuracy needs more memory, work or
        gates than are allowed), `"stagnated"` (refining stopped helping), `"blow_up"`, `"ill_posed"` or
        `"no_solution"`. It is None for an unconverged solution loaded from a file of format 1 or 2.
        """
        return self.diagnostics.reason

    @property
    def message(self) -> str:
        """The outcome of the solve in words, with what to try if it did not converge."""
        return self.diagnostics.message

    @property
    def error_estimate(self) -> float:
        """The estimated largest error in the answers, at the points that are checked. It is not a bound.

        For a portfolio, it is relative in the value, the certainty equivalent and consumption, and absolute in each
        weight. For a PDE, it is relative to the size of the solution.
        """
        return self.diagnostics.error_estimate

    @property
    def constants(self) -> dict[str, float]:
        """The fitted value of each constant under a PDE's `unknowns`, by name. Empty if there are none."""
        return dict(self.problem.constants)

    def summary(self) -> dict[str, Any]:
        """The outcome of the solve and the size of the model, as plain data.

        Returns:
            A dict with the keys below. An entry that does not apply to the model is None.

            - `status`, `reason`, `message`, `error_estimate`, `seconds`: as the attributes of those names.
            - `tolerance`: the error that the solve aimed at.
            - `unchecked`: the boxes in which the error is not known to be within the tolerance, each a dict of
              `[low, high]` by variable.
            - `model`, `format`: the model's name, and its form, such as `"cp"` (a sum of products), `"series"` or
              `"tensor_train"`.
            - `pieces`: the number of pieces of the value.
            - `rank`, `degrees`, `qubits`: those of the value's largest piece, with the degrees by input.
            - `parameters`: the number of parameters in all pieces of all fields.
            - `trained_on`: `"equations"`, or `"classical solution"` if any parameter was derived from that.
            - `warnings`: a list of messages.
            - `fields`, if there are several: the number of pieces of each.
            - `constants`, if any were fitted: their values.
            - `misfit`, `standard_errors`, if there are data: the root mean square distance from the data, and the
              standard error of each fitted constant.
        """
        shape = self.model.shape if self.model.shape.degrees else None
        return {
            "status": self.status,
            "reason": self.reason and self.reason.value,
            "message": self.message,
            "error_estimate": self.error_estimate,
            "tolerance": self.diagnostics.tolerance,
            "unchecked": [{name: list(ends) for name, ends in box.items()} for box in self.diagnostics.unchecked],
            "model": self.model.name,
            "format": self.model.format if shape else None,
            "pieces": len(self.field.pieces),
            "rank": shape.rank if shape else None,
            "degrees": dict(zip(self.problem.inputs, shape.degrees, strict=True)) if shape else None,
            "parameters": sum(each.size for each in self.fields.values()),
            "qubits": self.model.qubits,
            "trained_on": self.diagnostics.trained_on,
            "seconds": self.seconds,
            "warnings": self.diagnostics.warnings,
            **({"fields": {n: len(each.pieces) for n, each in self.fields.items()}} if len(self.fields) > 1 else {}),
            **({"constants": self.constants} if self.constants else {}),
            **(self.problem.quality._asdict() if self.problem.quality else {}),
        }

    def evaluate(self, points: Any = None, /, **at: Any) -> dict[str, Any]:
        """Compute every answer that the problem has, at one point or many.

        Args:
            points: The points, as a mapping or DataFrame with an entry for each variable.
            **at: Variables as keywords, which add to or override `points`.

        Returns:
            A dict whose entries have the shape of the points. Every problem has these keys:

            - `value`: the value function, or a PDE's first unknown.
            - `checked`: whether the error at the point is known to be within the tolerance.

            A PDE whose `unknown` is a list also has `values`, with each unknown by name. A portfolio also has:

            - `allocation`, `cash`: the fraction of wealth in each asset, by name, and in cash. With trading costs,
              these are after the best trade.
            - `certainty_equivalent`: the sure final wealth, or with consumption the steady yearly spending, that is
              worth as much as the policy.
            - `consumption`, if the investor consumes: spending a year, as a fraction of wealth.
            - `myopic`, `hedging`, without trading costs: by asset, the best weight if changes in the factors are
              ignored, and the rest of the weight.
            - `band`, with trading costs: by asset, the `[low, high]` weights between which it is not traded.
            - `trades`, `cost`, with trading costs: the amount of each asset to buy, negative for a sale, and the cost
              of doing so. Both are fractions of wealth before the trade.

        Raises:
            InputError: If a variable is missing, unknown or outside its range, or there is no answer at a point.
        """
        # Each piece has a fixed cost in every block, so use larger blocks when there are more pieces.
        at_once = _POINTS_AT_ONCE * min(1 + len(self.field.pieces) // 4, 16)
        return self._answer(Query(self.problem, points, at), lambda readout: readout.of(self.fields), at_once, THREADS)

    def measure(self, backend: "Backend", points: Any = None, /, **at: Any) -> dict[str, Any]:
        """Compute the answers of `evaluate` by running the solution's circuits on a backend.

        Args:
            backend: A backend from `qpinn.circuits`, such as `QiskitBackend(shots=4000)`. It sets the shots, the
                layout and any error mitigation.
            points, **at: The points, as for `evaluate`.

        Returns:
            The dict that `evaluate` returns. With shots it also has `standard_error`, a dict with the standard error
            of each measured answer under that answer's key. These cover shot noise, but not a device's bias.

        Raises:
            InputError: If the model is not a circuit, or the backend or a point cannot be used.
        """
        from qpinn.circuits.backends import require_backend
        from qpinn.models.experiment import points_at_once
        from qpinn.models.measured import require_circuit
        from qpinn.solution.error_bars import measure

        query, largest = Query(self.problem, points, at), [each.largest for each in self.fields.values()]
        at_once = min(
            points_at_once(require_circuit(model, require_backend(backend).layout), backend) for model in largest
        )
        return self._answer(query, lambda readout: measure(readout, self.fields, backend), at_once)

    def _answer(
        self, query: Query, read: Callable[[Readout[Answers]], Answers], at_once: int, threads: int = 1
    ) -> dict[str, Any]:
        def answer_from(start: int) -> Answers:
            columns = {name: column[start : start + at_once] for name, column in query.columns.items()}
            with np.errstate(all="ignore"):
                return read(self.problem.readout(columns))

        def store(start: int, block: Answers) -> None:
            each_array(lambda whole, part: np.copyto(whole[start : start + at_once], part), answers, block)

        self._refuse_unanswered(query.columns)
        # Copy each block straight into the result, so that the answers are never held twice.
        first, starts = answer_from(0), range(at_once, len(query), at_once)
        answers = each_array(lambda part: np.empty(len(query), part.dtype), first)
        store(0, first)
        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(lambda start: store(start, answer_from(start)), starts))
        is_checked = np.full(len(query), self.status == "converged")
        for box in self.diagnostics.unchecked:
            is_checked &= ~self.problem.lies_in(box, query.columns)
        return query.label(answers | {"checked": is_checked})

    def _refuse_unanswered(self, columns: Mapping[str, Array]) -> None:
        if (answered := self.diagnostics.answered) is None:
            raise InputError(f"The solve found no answer. {self.message}")
        for name, (low, high) in answered.items() if columns else ():
            if not (inside := self.problem.lies_in({name: (low, high)}, columns)).all():
                where = f"from {low:.4g} to {high:.4g}. {self.message}"
                if name in self.problem.wanted:
                    where = (
                        f"at {low:.4g}, which pde.wanted names. For other times, change or remove that and solve again."
                    )
                raise InputError(f"There is no answer at {name} = {columns[name][inside.argmin()]:g}, only {where}")

    def circuit(
        self,
        point: Any = None,
        /,
        *,
        layout: str = "compact",
        gates: str = "cnot",
        field: Any = VALUE,
        resets: Any = None,
        free_phases: bool = False,
        **at: float,
    ) -> Circuit:
        """Build the quantum circuit that computes the solution, at one point or with its variables left free.

        Args:
            point, **at: One point, as a mapping or as keywords. The circuit is that of the piece that contains it.
                With no point the variables stay free, which needs a field of one piece.
            layout: `"compact"`; `"paper"` for the circuit as the paper draws it; or, at a point, `"fused"`, whose size
                does not depend on the degree.
            gates: `"cnot"` for CNOTs and one-qubit gates, or `"native"` for multi-controlled rotations.
            field: One of `fields`, such as an unknown of a system, or `"stock.low"` for the lower edge of a band.
            resets: For a series or a tensor train, whether qubits are reset and used again. By default they are if
                there would otherwise be more than 24.
            free_phases: Whether the trained angles stay free, as the vector `phases` of an export. This needs the
                layout `"compact"` or `"paper"`.

        Returns:
            A `Circuit`. At a point, its `readout` is the formula that turns z, the expectation of Z on qubit 0, into
            the field's value there.

        Raises:
            InputError: If the model is not a circuit, a point is needed but missing, or an argument cannot be used.
        """
        if choose("layout", layout, LAYOUTS) == "split":
            raise InputError("layout: 'split' makes several circuits. Ask for them with the method `circuits`.")
        return self.circuits(
            point, layout=layout, gates=gates, field=field, resets=resets, free_phases=free_phases, **at
        )[0]

    def circuits(
        self,
        point: Any = None,
        /,
        *,
        layout: str = "split",
        gates: str = "cnot",
        field: Any = VALUE,
        resets: Any = None,
        free_phases: bool = False,
        **at: float,
    ) -> list[Circuit]:
        """Build the circuits that compute the solution in any layout, by default the many small ones of `"split"`.

        Args:
            point, **at: One point, as a mapping or as keywords. The layouts `"split"` and `"fused"` need one.
            layout: `"split"`, or any layout of `circuit`.
            gates, field, resets, free_phases: As for `circuit`.

        Returns:
            A list of `Circuit`. With `"split"`, the z in the `readout` is the sum of each circuit's `weight` times its
            expectation of Z on qubit 0. The other layouts give one circuit, whose `weight` is None.

        Raises:
            InputError: In the same cases as `circuit`, except that `"split"` is allowed.
        """
        from qpinn.models.measured import require_circuit
        from qpinn.solution.circuits import circuits_of

        self._refuse_unanswered({})
        field, at = self._named_field(field, at)
        if "resets" in self.problem.ranges and not isinstance(resets, bool | None):
            resets, at = None, at | {"resets": resets}
        for name, flag in {"resets": resets, "free_phases": free_phases}.items():
            if not isinstance(flag, bool | None):
                raise InputError(f"{name}: {quoted(flag)} is not True or False. Give one.")
        choose("gates", gates, ("cnot", "native"))
        where = None if point is None and not at else self.point(point, **at)
        model = self.fields[field].largest if where is None else self.model_at(where, field=field)
        if where is None and (pieces := len(self.fields[field].pieces)) > 1:
            raise InputError(f"This solution has {pieces} pieces, each with its own circuit. Give a point.")
        own = require_circuit(model, choose("layout", layout, LAYOUTS), resets)
        return circuits_of(self.problem, field, own, where, layout, gates == "cnot", free_phases)

    def model_at(self, point: Any = None, /, *, field: Any = VALUE, **at: float) -> Function:
        """The model of the field's piece that contains a point."""
        field, at = self._named_field(field, at)
        columns = {name: np.array([value]) for name, value in self.point(point, **at).items()}
        return next(self.fields[field].split(self.problem.model_points(columns, field)))[0]

    def _named_field(self, field: Any, at: dict[str, float]) -> tuple[str, dict[str, float]]:
        """The field's name and the point. If the problem has a variable called `field`, a number is its value."""
        if not isinstance(field, str) and "field" in self.problem.ranges:
            field, at = VALUE, at | {"field": field}
        is_first = isinstance(field, str) and field == VALUE
        return self.problem.fields[0] if is_first else choose("field", field, self.fields), at

    def point(self, point: Any = None, /, **at: float) -> dict[str, float]:
        """Check that the solution has an answer at a single point, and return the point with its defaults filled in."""
        query = Query(self.problem, point, at)
        if len(query) != 1:
            raise InputError(f"This needs one point, not {len(query)}. Give a single number for each variable.")
        self.evaluate(query.columns)
        return {name: float(column[0]) for name, column in query.columns.items()}

    def value(self, points: Any = None, /, **at: Any) -> Any:
        """Compute the value function, or a PDE's first unknown. This is the entry `value` of `evaluate`.

        Args:
            points, **at: The points, as for `evaluate`.

        Returns:
            A float for one point, an array for arrays, or a Series for pandas input.
        """
        return self.evaluate(points, **at)["value"]

    def allocation(self, points: Any = None, /, **at: Any) -> Any:
        """Compute the optimal fraction of wealth in each asset. This is the entry `allocation` of `evaluate`.

        Args:
            points, **at: The points, as for `evaluate`.

        Returns:
            A dict by asset, or for pandas input a DataFrame with a column for each asset.

        Raises:
            InputError: If the problem is not a portfolio, or a point cannot be used.
        """
        answers = self.evaluate(points, **at)
        if "allocation" not in answers:
            raise InputError("Only a portfolio problem has an allocation. Ask for the value instead.")
        return answers["allocation"]

    def binding(self, point: Any = None, /, **at: Any) -> list[dict[str, Any]]:
        """List the limits on a portfolio that bind at one point, with what each costs.

        Args:
            point, **at: One point, as a mapping or as keywords. By default, today.

        Returns:
            A dict for each limit that binds, the costliest first. `limit` states it in words. `cost` is the sure
            yearly return on wealth that removing it would gain at that point, and `cost_of_a_point` is the gain from
            loosening it by one percentage point.

        Raises:
            InputError: If the problem is not a portfolio or has trading costs, or the point cannot be used.
        """
        where = self.point(self.problem.typical_point if point is None and not at else point, **at)
        with np.errstate(all="ignore"):
            found = self.problem.binding({name: np.array([value]) for name, value in where.items()}, self.fields)
        if found is None:
            raise InputError("Limits are priced only in a portfolio without trading costs.")
        return found

    def to_frame(self, points: Any = None, /, **at: Any) -> "pd.DataFrame":
        """Give the answers of `evaluate` as a pandas DataFrame, with a row for each point.

        Args:
            points, **at: The points, as for `evaluate`. By default one typical point, which for a portfolio is today.

        Returns:
            A DataFrame whose columns have two levels, such as `("at", "t")`, `("value", "")` and
            `("allocation", "stock")`. Pandas input keeps its index.
        """
        asked = (answered_part(self) or self).problem.typical_point if points is None and not at else points
        query = Query(self.problem, asked, at)
        table = {"at": labelled(query.columns, self.problem.labels), **self.evaluate(query.columns)}
        found = frame(dict(_columns(table)), "point")
        return found if query.index is None else found.set_axis(query.index)

    def _remarks(self) -> list[str]:
        return [self.message, *self.diagnostics.warnings]

    def _tables(self) -> list["pd.DataFrame"]:
        return [] if self.diagnostics.answered is None else [self.to_frame().T.set_axis([""], axis=1)]

    def file_text(self) -> str:
        """The text of `solution.json`."""
        return solution_text(self.problem, self.fields, self.diagnostics, self.seed, self.extension)

    @checked(folder=PATH)
    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the solution atomically to `solution.json` in a folder, from which `load` reads it back.

        An earlier result there is replaced. A file that was edited, or that qpinn did not write, is kept under another
        name.

        Args:
            folder: The folder, which is created if needed. A path that ends in `.json` names the file itself.

        Returns:
            The path of the file.

        Raises:
            InputError: If the file cannot be written.
        """
        write_files({(path := file_in(Path(folder))): self.file_text()})
        return path

    def __repr__(self) -> str:
        return f"<Solution {self.status}, error {self.error_estimate:.1e}, model {self.model.name}>"


def _columns(answers: Answers) -> Iterator[tuple[tuple[str, str], Array]]:
    for name, answer in answers.items():
        for part, own in answer.items() if isinstance(answer, dict) else [("", answer)]:
            ends = zip((" low", " high"), own, strict=True) if isinstance(own, list) else [("", own)]
            yield from (((name, part + end), values) for end, values in ends)


def answered_part(solution: Solution) -> Solution | None:
    """The solution with its problem's ranges cut to where it has answers, for display. None if it has no answers."""
    if not (answered := solution.diagnostics.answered):
        return None if answered is None else solution
    problem = copy.copy(solution.problem)
    problem.ranges = {**problem.ranges, **answered}
    return dataclasses.replace(solution, problem=problem)
