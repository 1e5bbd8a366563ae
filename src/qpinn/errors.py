"""The exception that users' mistakes raise, and functions that help to word its messages."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """The exception for any input that cannot be used, such as a bad argument, problem or data file.

    It is a `ValueError`. Its message says where the mistake is, what is wrong, and how to put it right.
    """


class UnknownKeywordError(InputError, TypeError):
    """An unknown keyword argument. It is also a TypeError, which is what Python itself raises for one."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix the message of any InputError with `place`, the file or option that it concerns, unless that is empty."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def suggest(name: str, known: Collection[str]) -> str:
    """Return a sentence that suggests the known name nearest to a mistyped one, or else lists the known names."""
    folded = {option.casefold(): option for option in known}
    abbreviations = [option for option in folded if len(option) > 2 and name.casefold().startswith(option)]
    if nearest := get_close_matches(name.casefold(), folded, n=1) or abbreviations:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {', '.join(list(known)[:20])}{', ...' if len(known) > 20 else ''}."


def choose(option: str, value: str, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{option}: {quoted(value)} is not known. {suggest(str(value), known)}")
    return value


def quoted(value: object) -> str:
    """Format a user's value for a message: quoted, on one line and of bounded length."""
    text = " ".join(repr(value).splitlines())
    return text if len(text) <= 80 else f"{text[:77]}..."
