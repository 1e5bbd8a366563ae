"""The one exception that users' mistakes raise, and help in wording it."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message gives the place, the cause and the remedy."""


class UnknownKeywordError(InputError, TypeError):
    """Also a TypeError, which is what Python raises for a keyword that a function does not take."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Start the message of any InputError with the file or option that it concerns, if there is one."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def suggest(name: str, known: Collection[str]) -> str:
    """A sentence that points from a mistyped name to the nearest known one, or lists them."""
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
    """A user's value for a message: quoted, on one line and of bounded length."""
    text = " ".join(repr(value).splitlines())
    return text if len(text) <= 80 else f"{text[:77]}..."
