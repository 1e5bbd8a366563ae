"""Reads a mandate file: a TOML file whose keys are the market files and the options of `calibrate` and `allocate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from qpinn.arguments import PATH
from qpinn.errors import InputError, located, quoted, suggest
from qpinn.files import read_text, toml_keys
from qpinn.values.lists import by_asset, split_groups, split_pairs

OF_READING = ("date_order", "decimal", "values", "sheet", "exclude")
OF_CALIBRATE = (
    *OF_READING,
    *("risk_aversion", "horizon", "rate", "assets", "start", "end", "careful", "expect", "predictor", "views"),
    *("stochastic_volatility", "regimes", "shrink_means", "shrink_covariance"),
    *("allow_short", "max_invested", "max_weight", "fully_invested", "groups", "limits", "benchmark"),
    *("max_tracking_error", "max_volatility"),
)
OF_ALLOCATE = ("backtest", "cost", "trading_cost", "max_turnover", "holdings", "tol", "model", "seed")
FLAGS = {"groups": "group", "limits": "limit", "views": "view"}
"""The options whose flag has a singular name, as it takes one entry at a time."""

_EXAMPLES = {"expect": "0.06", "benchmark": "0.6", "holdings": "0.4"}


class Arguments(NamedTuple):
    files: list[Path]
    of_calibrate: dict[str, Any]
    of_allocate: dict[str, Any]


def key_named(typed: str) -> str:
    """Return an option's name in Python, given that name or the option's flag."""
    name, known = typed.strip().lstrip("-").replace("-", "_").casefold(), ("files", *OF_CALIBRATE, *OF_ALLOCATE)
    if (name := {flag: option for option, flag in FLAGS.items()}.get(name, name)) not in known:
        raise InputError(f"{quoted(typed)} is not an option of an allocation. {suggest(name, known)}")
    return name


def from_entries(name: str, value: Any) -> Any:
    """Convert entries typed as for a flag, such as ['A=60%', 'B=40%'], to a dict, if the option takes one. Any other
    value is returned as it is."""
    entries = [value] if isinstance(value, str) else value
    if not isinstance(entries, list | tuple) or not all(isinstance(each, str) for each in entries):
        return value
    if name in _EXAMPLES:
        return by_asset(name, entries, _EXAMPLES[name])
    if name in ("values", "cost", "trading_cost"):
        return split_pairs(name.replace("_", "-"), entries)
    return split_groups(entries) if name == "groups" else value


def read_mandate(path: Path) -> dict[str, Any]:
    """Return the options in a mandate file. Paths in it are relative to its folder."""
    keys, options = toml_keys(read_text(path), path), dict[str, Any]()
    with located(path):
        for key, value in keys.items():
            if (name := key_named(key)) in options:
                raise InputError(f"{quoted(key)} is given twice, in two spellings. Keep one.")
            options[name] = from_entries(name, value)
    return with_paths_from(path, options)


def with_paths_from(path: Path, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of the file at `path`, with `files` and any file of rates resolved against its folder."""
    found = dict(options)
    files = files if isinstance(files := found.pop("files", []), list) else [files]
    if not all(map(PATH.holds, files)):
        raise InputError(f"{path}: files: {quoted(files)} is not a list of paths. Give one.")
    if isinstance(rate := found.get("rate"), str) and PATH.holds(rate) and (path.parent / rate).is_file():
        found["rate"] = path.parent / rate
    return found | ({"files": [path.parent / each for each in files]} if files else {})


def with_flags(options: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A file's options, overridden by flags. Limits and the like are added to the file's, so none is dropped unseen."""
    found = {**options, **flags}
    for name in options.keys() & flags.keys():
        old, new = options[name], flags[name]
        if name in ("limits", "views", "exclude"):
            found[name] = [*(old if isinstance(old, list) else [old]), *(new or ())]
        elif name in ("groups", "expect", "values") and isinstance(old, Mapping):
            found[name] = {**old, **new}
    return found


def arguments_of(options: Mapping[str, Any]) -> Arguments:
    """Split the options into the market files and the arguments of `calibrate` and of `allocate`.

    The risk aversion and the horizon are required here, as someone could act on weights for values that no one chose.
    """
    if not options.get("files"):
        raise InputError("files: no market file is given. Give one with prices or returns.")
    for name, example in (("risk_aversion", 5), ("horizon", 10)):
        if name not in options:
            raise InputError(f"--{name.replace('_', '-')} is missing. Give it, such as {example}.")
    own = ({name: options[name] for name in names if name in options} for names in (OF_CALIBRATE, OF_ALLOCATE))
    return Arguments(list(options["files"]), *own)
