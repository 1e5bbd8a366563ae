"""A PDE's walls: their formulas, their normals, and the domain that they enclose."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, add, differentiate, evaluate, multiply, names_in, power
from qpinn.formulas.parser import parse
from qpinn.pde.specification import PDESpec
from qpinn.problems.domain import Axis, box_of, describe_point, draw_test_points
from qpinn.problems.geometry import Geometry, within


class Walls:
    def __init__(self, spec: PDESpec, names: Mapping[str, Node], axes: Sequence[Axis]) -> None:
        self._axes, self._variables = axes, list(spec.domain)
        self.formulas = {name: parse(text, names, f"walls.{name}") for name, text in spec.walls.items()}
        for name, formula in self.formulas.items():
            if name == "boundary":
                raise InputError("walls.boundary: that name stands for the faces of the box. Choose another.")
            if fitted := sorted(names_in(formula) & spec.unknowns.keys()):
                raise InputError(
                    f"walls.{name}: a wall cannot move with '{fitted[0]}', which is fitted. Fix its value."
                )
        levels = [partial(self._level, formula) for formula in self.formulas.values()]
        used = frozenset(place for place, axis in enumerate(axes) if axis.name in self.variables)
        self.geometry = Geometry(box_of(list(axes)), list(self.formulas), levels, used)
        if self.formulas:
            self._check()

    def _at(self, points: Array) -> dict[str, Array]:
        return {axis.name: axis.value(column) for axis, column in zip(self._axes, points.T, strict=True)}

    def _level(self, formula: Node, points: Array) -> Array:
        return np.broadcast_to(evaluate(formula, self._at(points)), len(points))

    def _check(self) -> None:
        geometry = self.geometry
        points = draw_test_points(geometry.box, 4096, np.random.default_rng(0))
        for name, level in zip(geometry.names, levels := geometry.levels(points), strict=True):
            # A wall's formula need not be defined beyond another wall.
            if (undefined := np.isnan(level) & ~(levels >= 0).any(axis=0)).any():
                raise InputError(
                    f"walls.{name}: it is not a number at {describe_point(self._at(points), int(undefined.argmax()))}. "
                    "Write a formula that is defined on the whole box."
                )
        if not len(geometry.survey.inside):
            alone = [name for name, level in zip(geometry.names, levels, strict=True) if not (level < 0).any()]
            cause = f"'{alone[0]}' is nowhere negative" if alone else "the walls are nowhere all negative"
            raise InputError(
                f"walls: the domain is empty, as {cause} in the box. The domain is where every wall is negative; "
                "check the signs."
            )
        for number, name in enumerate(geometry.names):
            # A wall that touches the box only at isolated points bounds nothing either.
            if len(np.unique(geometry.box.to_unit(geometry.survey.on(number)).round(7), axis=0)) < min(
                len(self._axes), 2
            ):
                raise InputError(
                    f"walls.{name}: it bounds nothing, as it is negative wherever the box and the other walls leave "
                    "room. Correct it, or remove it."
                )

    def normal(self, name: str, time: int | None) -> list[Node]:
        """A wall's outward unit normal, as formulas in the domain's variables, with no component along `time`."""
        slopes = [
            differentiate(self.formulas[name], each) if k != time else 0.0 for k, each in enumerate(self._variables)
        ]
        per_length = (
            power(add(*(power(slope, 2.0) for slope in slopes)), -0.5) if any(s != 0 for s in slopes) else np.nan
        )
        return [0.0 if slope == 0 else multiply(slope, per_length) for slope in slopes]

    @property
    def variables(self) -> list[str]:
        """The variables on which some wall depends."""
        used = set().union(*map(names_in, self.formulas.values()))
        return [axis.name for axis in self._axes if axis.name in used]

    def level(self, at: Mapping[str, Any]) -> Array:
        """The largest of the walls' levels, which is negative inside the domain. The arrays in `at` broadcast."""
        with np.errstate(all="ignore"):
            levels = [evaluate(formula, at) for formula in self.formulas.values()]
        return np.asarray(np.fmax.reduce(np.broadcast_arrays(*levels, *at.values())[: len(levels)]))

    def inside_only(self, function: Callable[[dict[str, Any]], Array], at: Mapping[str, Any]) -> Array:
        """Evaluate a function of the variables inside the domain, and give NaN outside it."""
        inside = self.level(at) < 0
        found = np.full(inside.shape, np.nan)
        found[inside] = function({name: np.broadcast_to(own, inside.shape)[inside] for name, own in at.items()})
        return found

    def refuse_outside(self, points: Array) -> None:
        if self.formulas and (beyond := self.geometry.past(points)).any():
            row = int(beyond.any(axis=0).argmax())
            raise InputError(
                f"{describe_point(self._at(points), row)} is outside the domain, past the wall "
                f"'{self.geometry.names[int(beyond[:, row].argmax())]}'. Give a point at which no wall is positive."
            )

    def test_points(self, box: Box, count: int, rng: np.random.Generator) -> Array:
        survey = self.geometry.survey
        points = np.vstack([self.geometry.draw(box, None, count, rng), rng.permutation(survey.ends)[: count // 2]])
        return points[within(box, points)]

    def well_inside(self, point: dict[str, float]) -> dict[str, float]:
        """The point itself if it is inside the domain. Otherwise a point far from the walls, rounded to few digits."""
        if not self.formulas or self._is_inside(point):
            return point
        survey, box = self.geometry.survey, self.geometry.box
        inside, ends, axes = box.to_unit(survey.inside), box.to_unit(survey.ends), sorted(self.geometry.axes)
        # The ends of a variable that no wall depends on, such as time, do not count as edges of the shape.
        ends = ends[(survey.walls >= 0) | (np.abs(ends[:, axes]) > 1 - 1e-9).any(axis=1)]
        inside, ends = (each[:: 1 + len(each) // 500] for each in (inside, ends))
        deepest = inside[np.linalg.norm((inside[:, None] - ends)[..., axes], axis=2).min(axis=1).argmax()]
        found = {name: float(own[0]) for name, own in self._at(box.from_unit(deepest[None])).items()}
        rounded = ({k: float(f"{v:.{digits}g}") for k, v in found.items()} for digits in range(2, 18))
        own = next(each for each in rounded if self._is_inside(each))
        return point | {name: own[name] for name in self.variables}

    def _is_inside(self, point: Mapping[str, float]) -> bool:
        points = np.array([[axis.coordinate(np.float64(point[axis.name])) for axis in self._axes]])
        return bool(self.geometry.is_inside(points)[0] and within(self.geometry.box, points)[0])
