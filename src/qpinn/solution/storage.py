"""Read and write `solution.json`, which is self-contained plain data with a checksum."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from qpinn.arrays import Box, order_of
from qpinn.errors import InputError
from qpinn.files import read_text
from qpinn.models import MODELS
from qpinn.models.base import Function
from qpinn.models.compressed import SeriesCircuit, SeriesCounterpart, TrainCircuit, TrainCounterpart
from qpinn.models.kinds import RIVALS
from qpinn.models.monomials import MonomialCircuit
from qpinn.models.shared import SharedCircuit, SharedCounterpart
from qpinn.models.variational import VariationalModel
from qpinn.problems.base import VALUE, Problem
from qpinn.solution.diagnostics import Diagnostics, Reason, unchecked_boxes
from qpinn.solution.fields import Field, Piece
from qpinn.writing import finish_writing

FORMAT_VERSION = 3
FILE_NAME = "solution.json"
# The length in characters above which the file is not indented. Nobody reads such a file, and indenting takes seconds.
_READABLE = 1_000_000


@dataclass(frozen=True)
class Stored:
    """The contents of a solution file. The problem is still plain data, as its classes belong to higher layers."""

    kind: str
    problem: dict[str, Any]
    frame: dict[str, Any]
    fields: dict[str, Field]
    diagnostics: Diagnostics
    seed: int
    version: int
    extension: Field | None = None

    def diagnostics_for(self, problem: Problem) -> Diagnostics:
        """The stored diagnostics. Formats 1 and 2 lack the reason and the unchecked boxes, so those are inferred."""
        if self.version >= 3:
            return self.diagnostics
        converged = self.diagnostics.status == "converged"
        reason = Reason.CONVERGED if converged else Reason.CANCELLED if self.diagnostics.interrupted else None
        return replace(self.diagnostics, reason=reason, unchecked=unchecked_boxes(problem, converged=converged))


def solution_text(
    problem: Problem, fields: Mapping[str, Field], diagnostics: Diagnostics, seed: int, extension: Field | None = None
) -> str:
    content = {
        "format_version": FORMAT_VERSION,
        "kind": problem.kind,
        "problem": problem.to_dict(),
        "inputs": problem.inputs,
        "frame": problem.frame(),
        "fields": {name: _pieces(own) for name, own in fields.items()},
        **({"extension": _pieces(extension)} if extension else {}),
        "seed": seed,
        "diagnostics": asdict(diagnostics),
    }
    text = json.dumps(content, allow_nan=False)
    checksum = hashlib.sha256(text.encode()).hexdigest()
    if len(text) > _READABLE:
        return f'{text[:-1]}, "checksum": "{checksum}"}}\n'
    return json.dumps(content | {"checksum": checksum}, indent=1, allow_nan=False) + "\n"


def read_solution(folder: Path) -> Stored:
    path = file_in(folder)
    finish_writing(path.parent)
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        raise InputError(f"{path}: there is no such file. Give the folder that a solve wrote.")
    text = read_text(path)
    try:
        content = json.loads(text)
        if (version := content["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path}: it has format version {version}, and this qpinn reads up to {FORMAT_VERSION}. Upgrade qpinn."
            )
        if content.pop("checksum") != _checksum(content):
            raise InputError(
                f"{path}: it was changed after it was saved, so its verdict is void. Restore it, or solve again."
            )
        diagnostics = TypeAdapter(Diagnostics).validate_python(content["diagnostics"])
        if version == 1:
            frame, fields = content["model"]["frame"], {VALUE: Field.of(model_from_dict(content["model"]))}
        else:
            frame, fields = content["frame"], {name: _field(pieces) for name, pieces in content["fields"].items()}
        extension = _field(content["extension"]) if "extension" in content else None
        kind, seed = content["kind"], content["seed"]
        return Stored(kind, content["problem"], frame, fields, diagnostics, seed, version, extension)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: it is cut short, damaged, or not a qpinn solution. Restore it, or solve again."
        ) from None


def _pieces(field: Field) -> list[dict[str, Any]]:
    return [{"box": asdict(piece.box), "model": model_to_dict(piece.model)} for piece in field.pieces]


def _field(pieces: list[dict[str, Any]]) -> Field:
    return Field(tuple(Piece(Box.of(**piece["box"]), model_from_dict(piece["model"])) for piece in pieces))


def file_in(folder: Path) -> Path:
    """The path of the solution file, given either its folder or the file itself."""
    return folder if folder.suffix == ".json" and not folder.is_dir() else folder / FILE_NAME


def model_to_dict(model: Function) -> dict[str, Any]:
    return {
        "name": model.name,
        "box": asdict(model.box),
        "scale": model.scale,
        "shift": model.shift,
        "settings": model.settings(),
        "parameters": {name: np.asarray(group).tolist() for name, group in model.parameters.items()},
    }


def model_from_dict(data: dict[str, Any]) -> Function:
    box = Box.of(data["box"]["low"], data["box"]["high"])
    parameters = {name: np.array(group, float) for name, group in data["parameters"].items()}
    kinds: dict[str, type[Function]] = {**MODELS, **RIVALS} | {k.name: k for k in (MonomialCircuit, VariationalModel)}
    settings = dict(data["settings"])
    if own := settings.pop("format", None):
        compressed = (SeriesCircuit, SeriesCounterpart, TrainCircuit, TrainCounterpart)
        kinds = {kind.name: kind for kind in compressed if kind.format == own}
    elif "terms" in settings:
        kinds = {kind.name: kind for kind in (SharedCircuit, SharedCounterpart)}
    model = kinds[data["name"]](
        box=box, parameters=parameters, scale=float(data["scale"]), shift=float(data["shift"]), **settings
    )
    # Evaluate once, so that parameters of the wrong shape fail here and not in a later query.
    model(box.centre[None], (order_of(len(box)),))
    return model


def _checksum(content: dict[str, Any]) -> str:
    """The SHA-256 of the data, not of the file's bytes. Whitespace may change, but not the order of keys."""
    return hashlib.sha256(json.dumps(content, allow_nan=False).encode()).hexdigest()
