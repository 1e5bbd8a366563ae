"""Checks the types of a public function's arguments before it runs."""

import inspect
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from difflib import get_close_matches
from functools import wraps
from numbers import Real
from typing import Any, NamedTuple, ParamSpec, TypeVar

from qpinn.errors import InputError, UnknownKeywordError, quoted, suggest

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Kind(NamedTuple):
    holds: Callable[[Any], bool]
    words: str


def instance(kinds: Any, words: str) -> Kind:
    return Kind(lambda value: isinstance(value, kinds), words)


def _is_number(value: Any) -> bool:
    """Whether the value is a real number. NumPy's and JAX's scalars count."""
    return isinstance(value, Real) or getattr(value, "shape", None) == ()


PATH = Kind(lambda value: isinstance(value, str | os.PathLike) and "\0" not in str(value), "a path")
FUNCTION = Kind(callable, "a function")
NUMBER = Kind(_is_number, "a number")
FLAG = Kind(lambda value: value is None or _is_number(value), "True or False")
TEXT = instance(str, "text")
NAMES = instance(Iterable, "a name, or a list of them")
LIST = Kind(lambda value: isinstance(value, Iterable) and not isinstance(value, str | Mapping), "a list")
BY_NAME = Kind(lambda value: hasattr(value, "items"), "a dict by name")


def keywords_of(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    named = (each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
    return [name for name in named if name != "self"]


def check_keywords(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise UnknownKeywordError(f"The keyword {quoted(name)} is not known. {suggest(name, known)}")


def checked(**kinds: Kind) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Return a decorator that checks each named argument against its `Kind`, and refuses unknown keywords. An argument
    whose default is None may also be None."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(function)
        takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
        known = keywords_of(function)
        required = [name for name in known if signature.parameters[name].default is inspect.Parameter.empty]

        @wraps(function)
        def call(*ordered: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
            missing = [name for name in required if name not in named]
            # A function with **keywords checks those itself, unless one looks like a misspelt required argument.
            check_keywords(
                (name for name in named if not takes_any or get_close_matches(name, missing, cutoff=0.7)), known
            )
            for name, value in signature.bind(*ordered, **named).arguments.items():
                is_unset = value is None and signature.parameters[name].default is None
                if name in kinds and not (is_unset or kinds[name].holds(value)):
                    raise InputError(f"{name}: {quoted(value)} is not {kinds[name].words}. Give that.")
            return function(*ordered, **named)

        return call

    return decorate
