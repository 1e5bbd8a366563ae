"""Reads and writes a household file: a TOML file whose keys are the options of `plan`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qpinn.allocation.mandate_file import with_paths_from
from qpinn.arguments import PATH, checked
from qpinn.errors import InputError, located, quoted
from qpinn.files import as_toml, read_text, toml_keys
from qpinn.planning.bills import Bill
from qpinn.planning.household import FIGURES, LISTS, OPTIONS
from qpinn.planning.options import OF_THE_MARKET, option_named
from qpinn.planning.real_market import is_left_out

if TYPE_CHECKING:
    from qpinn.planning.case import Case

# The options of `calibrate` that `plan` takes only from Python. They are saved, and so must be read back.
_OF_THE_ESTIMATES = ("views", "benchmark", "stochastic_volatility", "shrink_covariance")
_KEYS = (*OPTIONS, *OF_THE_MARKET, *_OF_THE_ESTIMATES, "files", "what_ifs")


def household_key(typed: str) -> str:
    return option_named(typed, _KEYS)


def missing_figures(options: Mapping[str, Any]) -> list[str]:
    """Return the names of the required options that are missing."""
    return [name for name in ("age", "wealth") if name not in options]


@checked(path=PATH)
def read_household(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a household file, for use as `qpinn.plan(**qpinn.read_household(path))`.

    Args:
        path: A TOML file whose keys are options of `plan`, such as `Plan.save_household` writes. Paths of market files
            in it are relative to its folder.

    Returns:
        A dict of the options. Their values are checked by `plan`, not here.

    Raises:
        InputError: If the file cannot be read, or if a key is unknown or is given twice.
    """
    keys, options = toml_keys(read_text(path := Path(path)), path), dict[str, Any]()
    with located(path):
        for key, value in keys.items():
            if (name := household_key(key)) in options:
                raise InputError(f"{quoted(key)} is given twice, in two spellings. Keep one.")
            options[name] = value
    return with_paths_from(path, options)


def household_text(
    case: "Case", what_ifs: Sequence[Mapping[str, Any]], defaults: Mapping[str, Any], folder: Path
) -> str:
    """Return the text of a household file to be saved in `folder`. Figures that equal their `defaults` are left out."""
    household, keys = case.household, dict[str, Any]()
    for name in (*FIGURES, "pension_follows_income"):
        given = case.options[name]
        # Write the income risk as it was given, since a plan with a predictor may have set it to zero.
        value = given if name == "income_risk" else getattr(household, name)
        keys |= {name: value} if given is not None and value != defaults[name] else {}
    keys |= {name: value for name, value in case.options.items() if name not in OPTIONS and not is_left_out(value)}
    if isinstance(rate := keys.get("rate"), str) and PATH.holds(rate) and Path(rate).is_file():
        keys["rate"] = Path(rate)
    files = [Path(each) for each in case.sources if PATH.holds(each)]
    lists = {name: getattr(household, name) for name in LISTS} | {"files": files, "what_ifs": what_ifs}
    comments = ["A household. Plan it again with: qpinn plan --household FILE"]
    if len(files) < len(case.sources):
        comments.append("Its market came from a table in Python, which this file cannot name.")
    return as_toml(_plain(keys | {name: each for name, each in lists.items() if each}, folder), comments)


def _plain(value: Any, folder: Path) -> Any:
    """Convert a value to the types that TOML has. Paths become relative to `folder` where possible."""
    if isinstance(value, Bill):
        return _plain(value.table(), folder)
    if isinstance(value, Mapping):
        return {str(key): _plain(each, folder) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return [_plain(each, folder) for each in value]
    if isinstance(value, os.PathLike):
        is_near = Path(value).resolve().anchor == folder.resolve().anchor
        return os.path.relpath(Path(value).resolve(), folder.resolve()) if is_near else str(Path(value).resolve())
    if isinstance(value, float):
        return int(value) if value.is_integer() else float(value)
    return value if isinstance(value, int) else str(value).encode(errors="replace").decode()
